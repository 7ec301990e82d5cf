"""Telling by its content whether a file is what it was."""

import math
import zlib
from pathlib import Path

_SEAL = b"\n<!-- crc32 %08x -->\n"  # a comment, so that XML can carry it too
SEAL_BYTES = len(_SEAL % 0)


def checksum(path: Path, n_bytes: float = math.inf) -> int:
    """CRC-32 of the file, or of its first ``n_bytes``."""
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(int(min(1 << 20, n_bytes - file.tell()))):
            total = zlib.crc32(chunk, total)
    return total


def seal(path: Path) -> None:
    """Append the file's own checksum, so that the two are always written and replaced together."""
    ending = _SEAL % checksum(path)
    with path.open("ab") as file:
        file.write(ending)


def is_intact(path: Path) -> bool:
    """Whether a sealed file is there, can be read, and is unchanged."""
    try:
        n_bytes = max(path.stat().st_size - SEAL_BYTES, 0)
        with path.open("rb") as file:
            file.seek(n_bytes)
            return file.read() == _SEAL % checksum(path, n_bytes)
    except OSError:
        return False
