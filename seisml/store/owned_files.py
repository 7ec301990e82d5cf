"""Which files of a folder a command wrote. Only those are ever replaced or removed."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import mkdtemp

from seisml.checksums import checksum
from seisml.errors import InputError, listing, log
from seisml.io.files import reading, write_text, writing

# By path within the folder: the checksums that the file may have, which are two while it is being replaced.
# None stands for a file that changes as the work goes on, and its path may then be a glob.
# With no checksum at all, the file may hold somebody's work, and so it counts as edited.
Record = dict[str, list[int] | None]
_SCRATCH_PREFIX = ".seisml-new-"


class OwnedFiles:
    """A file that was edited after we wrote it holds somebody's work, so it is renamed and never removed."""

    def __init__(self, folder: Path, record_name: str, unrecorded: Callable[[], Record] = dict) -> None:
        """``unrecorded`` tells what is ours in a folder whose record is missing or damaged."""
        self.folder, self._path = folder, folder / record_name
        with reading(self._path), suppress(FileNotFoundError, NotADirectoryError):
            try:
                self._record: Record = dict(json.loads(self._path.read_bytes()))
                return
            except (ValueError, TypeError):
                log.warning("%s is damaged, and is not used", self._path)
        self._record = unrecorded()

    def paths(self, *patterns: str) -> list[Path]:
        """Those of our files that are there; with ``patterns``, only the ones that match."""
        found = (path for name in self._record for path in self._at(name))
        return [path for path in found if not patterns or any(map(path.match, patterns))]

    def is_whole(self) -> bool:
        """Whether every finished file is still as it was written."""
        return all(not sums or self._checksum(self.folder / name) in sums for name, sums in self._record.items())

    def refuse_clashes(self, names: Iterable[str]) -> None:
        own = set(self.paths())
        if theirs := [path for name in names for path in self._at(name) if path not in own]:
            others = listing((path.relative_to(self.folder) for path in theirs[1:]), 4)
            raise InputError(
                f"{theirs[0]}: this command did not write it{f' or {others}' if others else ''}, and never replaces "
                "such a file; choose another out=, or move it away"
            )

    def claim(self, patterns: Iterable[str]) -> None:
        """Before writing files that change as the work goes on."""
        claims: Record = dict.fromkeys(patterns)
        self.refuse_clashes(claims)
        self._save(self._record | claims)

    def settle(self, pattern: str) -> None:
        """The files of a claim are finished, so whatever matches it later is not ours."""
        if pattern in self._record:
            finished = {self._name(path): [self._checksum(path)] for path in self._at(pattern)}
            self._save({name: sums for name, sums in self._record.items() if name != pattern} | finished)

    @contextmanager
    def replacing(self, instead_of: Iterable[str] = (), last: str = "") -> Iterator[Path]:
        """Yields an empty folder, whose files become ours if all goes well. Earlier ones of ``instead_of`` then go.

        The file that is named ``last`` is the last to appear, for those who watch it.
        """
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch = Path(mkdtemp(prefix=_SCRATCH_PREFIX, dir=self.folder))
        try:
            yield scratch
            files = (path for path in scratch.rglob("*") if path.is_file())
            new = {path.relative_to(scratch).as_posix(): self._checksum(path) for path in files}
            self._take(scratch, dict(sorted(new.items(), key=lambda item: item[0] == last)))
            self.remove([name for name in instead_of if name not in new])
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def remove(self, names: Iterable[str] | None = None) -> None:
        """By default all of them."""
        gone = [name for name in (self._record if names is None else names) if name in self._record]
        for name in gone:
            for path in self._at(name):
                with writing(path):
                    self._set_aside(path) if self._is_edited(name) else path.unlink()
                if path.parent != self.folder:
                    with suppress(OSError):  # unless it holds more
                        path.parent.rmdir()
        if gone:
            self._save({name: sums for name, sums in self._record.items() if name not in gone})

    def names(self) -> list[str]:
        return list(self._record)

    def clear_scratch(self) -> None:
        """What a kill has left. Only the folder's sole writer may ask for this."""
        for scratch in self.folder.glob(f"{_SCRATCH_PREFIX}*"):
            shutil.rmtree(scratch, ignore_errors=True)
        for path in map(Path, (self._path.name, *self._record)):
            for part in self.folder.glob(str(path.with_name(f".{path.name}.[0-9]*.part"))):
                part.unlink()

    def _take(self, scratch: Path, new: dict[str, int]) -> None:
        """The record comes first and knows both contents, so that a kill on the way leaves no file unaccounted for."""
        old = {name: self._checksum(self.folder / name) for name in new if os.path.lexists(self.folder / name)}
        differing = [name for name in old if old[name] != new[name]]
        self.refuse_clashes(name for name in differing if old[name] != 0)  # an empty file has nothing to lose
        for name in differing:
            if name in self._record and self._is_edited(name):
                self._set_aside(self.folder / name)
        self._save(self._record | {name: [new[name], old.get(name, new[name])] for name in new})
        for name in new:
            with writing(path := self.folder / name):
                path.parent.mkdir(exist_ok=True)
                (scratch / name).replace(path)
        self._save(self._record | {name: [value] for name, value in new.items()})

    def _at(self, name: str) -> list[Path]:
        """A record that was tampered with still names nothing outside the folder."""
        if Path(name).is_absolute() or ".." in Path(name).parts:
            return []
        if "*" in name and not self._record.get(name):
            return sorted(self.folder.glob(name))
        return [self.folder / name] if os.path.lexists(self.folder / name) else []

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def _is_edited(self, name: str) -> bool:
        return (sums := self._record[name]) is not None and self._checksum(self.folder / name) not in sums

    @staticmethod
    def _checksum(path: Path) -> int:
        """Negative for what is no file."""
        with reading(path):
            return checksum(path) if path.is_file() else -1

    @staticmethod
    def _set_aside(path: Path) -> None:
        names = (path.with_stem(f"{path.stem}-kept{number or ''}") for number in count())
        with writing(path):
            kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        log.warning("%s is not as seisml wrote it, so it is kept as %s", path, kept.name)

    def _save(self, record: Record) -> None:
        self._record = record
        if record:
            write_text(self._path, json.dumps(record, indent=0) + "\n")
        else:
            self._path.unlink(missing_ok=True)
            with suppress(OSError):  # unless it holds more
                self.folder.rmdir()
