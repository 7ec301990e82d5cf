"""The run folder: who may write to it, what it remembers of its run, and its files."""

import json
import logging
import re
import shutil
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from seisml import __version__
from seisml.earth.velocity import VelocityModel
from seisml.errors import InputError, first_line, log
from seisml.io.csv_table import table_text
from seisml.io.files import atomic, read_bytes, write_text
from seisml.io.inputs import as_path
from seisml.settings import Output, config_of, identity_of, input_paths
from seisml.store.reviews import REVIEWS_FILE
from seisml.tables.sizes import SIZE_TABLES

FORMAT_VERSION = 2
MANIFEST = "run.json"
_SINCE_FORMAT_2 = ("corrections.csv", "shifts.csv", "station_health.csv", "clock_corrections.csv")
_FILES = (
    *("live.sqlite", "live.sqlite-wal", "live.sqlite-shm", "review-token"),
    *("screened.csv", "screened_associations.csv", *(f"{name}.csv" for name in SIZE_TABLES)),
    *("events.csv", "associations.csv", "arrivals.csv", "availability.csv", "stations.csv", "velocity.csv"),
    *_SINCE_FORMAT_2,
    *("bulletin.xml", "report.html", "config.yaml", "run.log", MANIFEST),
    *(
        "card.json",
        "weights.safetensors",
        "reference_events.csv",
        "reference_associations.csv",
        "stack.png",
        "stack.csv",
    ),
)
_FOLDERS = ("work", "comparison", "tensorboard")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / MANIFEST
    if not path.is_file():
        return None
    try:
        manifest = json.loads(read_bytes(path))
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged: {first_line(error)}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: written in format {version} by a newer seisml; upgrade to open it")
    return manifest


def is_format_1(folder: Path) -> bool:
    try:
        return (read_manifest(folder) or {}).get("format_version") == 1
    except InputError:  # overwrite=true must get past a damaged one
        return False


class RunFolder:
    """``identity`` is all that the results depend on. A folder only ever holds the results of one."""

    def __init__(
        self, path: Path, identity: dict[str, Any], overwrite: bool, inputs: list[Path], unchecked: Container[str] = ()
    ) -> None:
        self.path, self.work = path, path / "work"
        self._identity = json.loads(json.dumps(identity))
        ours = [path / name for name in (*_FILES, *_FOLDERS) if (path / name).exists()]
        if at_risk := [given for given in inputs for own in ours if given.resolve().is_relative_to(own.resolve())]:
            raise InputError(
                f"{at_risk[0]}: this input is in out={path}, where it would be replaced; choose another folder"
            )
        self.earlier = None if overwrite else read_manifest(path)
        self._users_files = [own for own in ours if own.name in _SINCE_FORMAT_2] if is_format_1(path) else []
        if overwrite:
            for own in set(ours) - set(self._users_files):
                shutil.rmtree(own) if own.is_dir() else own.unlink()
            if (path / REVIEWS_FILE).exists():
                log.warning("%s stays, and its reviews apply to the new run too", path / REVIEWS_FILE)
        elif self.earlier is None and ours:
            raise InputError(f"{path}: already holds {ours[0].name}; choose another folder, or add overwrite=true")
        elif self.earlier is not None:
            old = self.earlier.get("identity", {})
            if (command := old.get("command")) != self._identity["command"]:
                theirs = re.sub(r"(?<=.)(?=[A-Z])", " ", str(command)).lower()
                raise InputError(
                    f"{path}: was written by seisml {theirs}; choose another folder, or add overwrite=true"
                )
            checked = {name: value for name, value in self._identity.items() if name not in unchecked}
            if changed := [name for name, value in checked.items() if self._differs(name, value)]:
                raise InputError(
                    f"{path}: holds a run that differs in {', '.join(changed)}; choose "
                    "another folder, or add overwrite=true"
                )
        for left_behind in (*path.glob(".*.part"), *self.work.glob(".*.part")):
            left_behind.unlink()

    def _differs(self, name: str, value: Any) -> bool:
        assert self.earlier is not None
        # A setting that an older version did not have cannot have been changed since.
        old = self.earlier["identity"].get(name, value)
        if old != value and isinstance(old, str) and isinstance(value, str):  # one path can be spelt in two ways
            return Path(self.earlier.get("directory", Path.cwd()), old) != Path.cwd() / value
        return old != value

    def write_manifest(self, **state: Any) -> None:
        manifest = {"format_version": FORMAT_VERSION, "seisml": __version__, "identity": self._identity}
        manifest |= {"directory": str(Path.cwd()), **state}
        write_text(self.path / MANIFEST, json.dumps(manifest, indent=2, ensure_ascii=False) + "\n")

    def write_config(self, config: dict[str, Any]) -> None:
        """Work begins here, so this is also when a file of the user's that has one of our names makes way."""
        while self._users_files:
            theirs = self._users_files.pop()
            log.warning("seisml now writes a %s of its own; yours is kept as %s", theirs.name, _set_aside(theirs))
        write_text(self.path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    def forget_scores(self) -> None:
        """They are of the bulletin that is about to be replaced."""
        for name in ("comparison", "tensorboard"):
            shutil.rmtree(self.path / name, ignore_errors=True)

    @contextmanager
    def logging(self) -> Iterator[None]:
        handler = logging.FileHandler(self.path / "run.log", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        level = log.level
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            log.setLevel(level)
            log.removeHandler(handler)
            handler.close()


def _set_aside(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-kept{number or ''}") for number in count())
    return path.rename(next(name for name in names if not name.exists()))


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """The system lets go of the lock when its process ends, however that happens."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"{folder}: another seisml is writing to this folder") from error
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as the output folder: {error.strerror}") from error
    with lock:
        yield


@contextmanager
def fresh_folder(settings: Output, **digests: str) -> Iterator[dict[str, list[str]]]:
    """For work that is done once. ``digests`` stand for the inputs, so that it never goes on with other data."""
    path = as_path(settings.out, "out")
    with sole_writer(path):
        # Format 1 has other digests, and half a training of other models.
        is_older, identity = is_format_1(path), identity_of(settings) | digests
        folder = RunFolder(path, identity, settings.overwrite, input_paths(settings), digests if is_older else ())
        if folder.earlier and folder.earlier.get("finished"):
            raise InputError(f"{path}: already holds this result; choose another folder, or add overwrite=true")
        if is_older and folder.work.exists():
            kept = _set_aside(folder.work)
            log.warning("An older seisml began this training, so it starts again; its state is kept in %s", kept)
            folder.forget_scores()
        folder.write_manifest(finished=False)
        folder.write_config(config_of(settings))
        outcome: dict[str, list[str]] = {"summary": [], "notes": []}
        with folder.logging():
            yield outcome
        folder.write_manifest(finished=True, **outcome)


class GrowingFiles(ExitStack):
    """Files written a piece at a time, which all appear when the ``with`` block ends well."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._files: dict[str, TextIO] = {}

    def add_text(self, name: str, text: str) -> None:
        if name not in self._files:
            scratch = self.enter_context(atomic(self._folder / name))
            self._files[name] = self.enter_context(scratch.open("w", encoding="utf-8", newline="\n"))
        self._files[name].write(text)

    def add_rows(self, name: str, table: pd.DataFrame) -> None:
        if name not in self._files:
            self.add_text(name, table_text(table))
        elif len(table):
            self.add_text(name, table_text(table).split("\n", 1)[1])

    def add_earth(self, stations: pd.DataFrame, model: VelocityModel | None) -> None:
        """So that the page can draw a run wherever its inputs have gone."""
        self.add_rows("stations.csv", stations)
        if model is not None and not model.is_standard:
            self.add_rows("velocity.csv", model.table())
