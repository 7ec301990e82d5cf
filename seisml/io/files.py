"""Opening users' files, and writing ours so that they appear whole or not at all."""

import bz2
import codecs
import gzip
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from seisml.errors import InputError, NotThisKind, ReadError, first_line

LARGEST_TABLE_BYTES = 2 << 30
_GZIP, _BZIP2 = b"\x1f\x8b", b"BZh9"
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Makes a ReadError of the system's errors. Decoders raise OSError too, but with no errno."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise ReadError(f"{path}: cannot be read: {error.strerror}") from error


def is_compressed(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return file.read(4).startswith((_GZIP, _BZIP2))


def read_bytes(path: Path, most_bytes: float = math.inf, limit_bytes: float = LARGEST_TABLE_BYTES) -> bytes:
    """The file's content, unpacked if it is gzip or bzip2, or its first ``most_bytes``."""
    too_large = InputError(f"{path}: larger than the limit of {LARGEST_TABLE_BYTES >> 30} GiB; split it by time")
    try:
        with reading(path):
            if not path.exists():
                raise ReadError(f"{path}: no such file")
            if path.is_dir():
                raise InputError(f"{path}: this is a folder, and a file is needed")
            if min(path.stat().st_size, most_bytes) > limit_bytes:
                raise too_large
            with path.open("rb") as file:
                start, content = file.peek(4), bytearray()
                stream = gzip.open(file) if start[:2] == _GZIP else bz2.open(file) if start[:4] == _BZIP2 else file  # noqa: SIM115
                while chunk := stream.read(int(min(1 << 24, most_bytes - len(content)))):
                    content += chunk
                    if stream is not file and len(content) > LARGEST_TABLE_BYTES:
                        raise too_large
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {first_line(error)}") from error
    return bytes(content)


def first_content(path: Path) -> bytes:
    return read_bytes(path, 4096)


def first_character(path: Path) -> bytes:
    """In any of the encodings that are read."""
    return first_content(path).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")[:1]


def read_text(path: Path, content: bytes | None = None) -> str:
    """UTF-8, or UTF-16 as spreadsheets save it. A legacy code page cannot be told from another, and is refused."""
    content = read_bytes(path) if content is None else content
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(content) > 3 and content[:4].count(0) == 2:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in content[:4096] and encoding == "utf-8-sig":
            raise NotThisKind(f"{path}: not a text file") from error
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise NotThisKind(f"{path}: not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def looks_like_xml(path: Path) -> bool:
    return first_character(path) == b"<"


def read_xml(path: Path) -> bytes:
    """No format of ours has a DOCTYPE, and refusing one means that no entity is ever expanded."""
    content = read_bytes(path)
    if b"<!DOCTYPE" in content.replace(b"\0", b""):
        raise InputError(f"{path}: XML with a DOCTYPE is refused, since its entities could pull in other files")
    return content


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or first_line(error)}") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path to write to, which takes the place of ``path`` only if all went well."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(path)
    finally:
        if scratch.exists():
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
