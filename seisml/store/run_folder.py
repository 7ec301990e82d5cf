"""The run folder: who may write to it, what it remembers of its run, and its files."""

import glob
import json
import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from seisml import __version__
from seisml.earth.velocity import VelocityModel
from seisml.errors import InputError, Notes, ReadError, first_line, log
from seisml.io.archive import find_files
from seisml.io.csv_table import table_text
from seisml.io.files import atomic, read_bytes, write_text
from seisml.io.inputs import as_path
from seisml.settings import Output, config_of, given_paths, identity_of
from seisml.store.folder_layout import (
    COMPARISON,
    CONFIG,
    EVENT_LOGS,
    LOG,
    MANIFEST,
    RESULTS,
    comparison_files,
    run_files,
    working_files,
)
from seisml.store.reviews import REVIEWS_FILE

FORMAT_VERSION = 2
METADATA_KEYS = ("stations", "ground_m", "instrument responses")  # of a run's identity
WAY_OUT = "choose another folder, or add overwrite=true"


def read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / MANIFEST
    if not path.is_file():
        return None
    try:
        manifest = json.loads(read_bytes(path))
        version = int(manifest["format_version"])
    except ReadError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: damaged: {first_line(error)}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: written in format {version} by a newer seisml; upgrade to open it")
    return manifest


def is_format_1(folder: Path) -> bool:
    return (read_manifest(folder) or {}).get("format_version") == 1


class RunFolder:
    """``identity`` is all that the results depend on. A folder only ever holds the results of one.

    Making one changes nothing; ``begin`` does.
    """

    def __init__(self, path: Path, identity: dict[str, Any], settings: Output) -> None:
        self.path, self.work, self.files = path, path / "work", run_files(path)
        self.comparison = comparison_files(path / "comparison")
        self._identity, self._settings = json.loads(json.dumps(identity)), settings
        self._results, self._working = RESULTS[identity["command"]], working_files(identity["command"])
        is_a_run = path / MANIFEST in self.files.paths(MANIFEST)
        self.earlier = read_manifest(path) if is_a_run and not settings.overwrite else None
        if (refusal := self._refusal()) is not None:
            self._refuse_others_files()  # first, so that overwrite=true is advised only where it will do
            raise InputError(f"{path}: {refusal}; {WAY_OUT}")

    def _refusal(self) -> str | None:
        if self.earlier is None:
            left = not self._settings.overwrite and self.files.paths(*self._results, *self._working)
            return f"holds {left[0].name} of an earlier run" if left else None
        if (command := self.earlier.get("identity", {}).get("command")) != self._identity["command"]:
            return f"was written by seisml {re.sub(r'(?<=.)(?=[A-Z])', ' ', str(command)).lower()}"
        changed = [name for name, value in self._identity.items() if self._differs(name, value)]
        return f"holds a run that differs in {', '.join(changed)}" if changed else None

    def _refuse_others_files(self) -> None:
        own = self.files.paths()
        at_risk = {path.resolve() for path in (*own, *(self.path / name for name in self._results))}
        for option, value in given_paths(self._settings).items():
            given = Path(value).expanduser().resolve()
            # A run folder or a checkpoint stands for the files in it, but waveforms are never among those.
            is_the_folder = own and given == self.path.resolve() and option not in ("out", "waveforms")
            matches = [] if option in ("out", "waveforms") else glob.glob(str(given), recursive=True)  # noqa: PTH207
            if is_the_folder or at_risk & {given, *(Path(match).resolve() for match in matches)}:
                raise InputError(
                    f"{value}: this input is in out={self.path}, where it would be replaced; choose another folder"
                )
        self.files.refuse_clashes((*self._results, CONFIG, *self._working))
        if getattr(self._settings, "reference", None) is not None:
            self.comparison.refuse_clashes(COMPARISON)

    def begin(self, config: dict[str, Any], **state: Any) -> None:
        """``state`` is for the manifest. An earlier run's results stay until new ones take their place."""
        self._refuse_others_files()
        self.files.clear_scratch()
        if self._settings.overwrite:
            self.forget_scores()
            # The manifest first, so that a kill on the way leaves no finished run with parts missing.
            self.files.remove(sorted(self.files.names(), key=lambda name: name != MANIFEST))
            if (self.path / REVIEWS_FILE).exists():
                log.warning("%s stays, and its reviews apply to the new run too", self.path / REVIEWS_FILE)
        self.files.claim(self._working)
        if self.earlier is None:
            self.write_manifest(finished=False, **state)
        with self.files.replacing() as new:
            write_text(new / CONFIG, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))

    @contextmanager
    def new_results(self) -> Iterator[Path]:
        """Yields the folder to write them in. They replace all earlier ones, and the run is then to be finished."""
        with self.files.replacing(self._results, last="events.csv") as new:
            yield new
            self.write_manifest(**(read_manifest(self.path) or {}) | {"finished": False})

    def _differs(self, name: str, value: Any) -> bool:
        assert self.earlier is not None
        # A setting that an older version did not have cannot have been changed since.
        old = self.earlier["identity"].get(name, value)
        if old != value and name in METADATA_KEYS and self._has_the_same_station_files():
            return False
        if old != value and isinstance(old, str) and isinstance(value, str):  # one path can be spelt in two ways
            return Path(self.earlier.get("directory", Path.cwd()), old) != Path.cwd() / value
        return old != value

    def _has_the_same_station_files(self) -> bool:
        """As a finished run of another version had. Versions may read them differently, so their digests cannot say."""
        given = given_paths(self._settings).get("stations")
        if not (self.earlier and self.earlier.get("finished") and self.earlier["seisml"] != __version__ and given):
            return False
        had = (self.path / CONFIG).is_file() and yaml.safe_load(read_bytes(self.path / CONFIG)).get("stations")
        if not had or Path(had).expanduser().resolve() != Path(given).expanduser().resolve():
            return False
        changed_s = max(path.stat().st_mtime for path in find_files(given, Notes()))
        return changed_s < (self.path / CONFIG).stat().st_mtime

    def write_manifest(self, **state: Any) -> None:
        manifest = {"format_version": FORMAT_VERSION, "seisml": __version__, "identity": self._identity}
        manifest |= {"directory": str(Path.cwd()), **state}
        write_text(self.path / MANIFEST, json.dumps(manifest, indent=2, ensure_ascii=False) + "\n")

    def forget_scores(self) -> None:
        """They are of the bulletin that is about to be replaced."""
        self.comparison.remove()
        self.files.remove(name for name in self.files.names() if Path(name).match(EVENT_LOGS))

    @contextmanager
    def logging(self) -> Iterator[None]:
        handler = logging.FileHandler(self.path / LOG, encoding="utf-8")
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


@dataclass
class Outcome:
    folder: Path  # where the results are written, until they are all there
    summary: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@contextmanager
def fresh_folder(settings: Output, **digests: str) -> Iterator[Outcome]:
    """For work that is done once. ``digests`` stand for the inputs, so that it never goes on with other data."""
    path = as_path(settings.out, "out")
    with sole_writer(path):
        folder = RunFolder(path, identity_of(settings) | digests, settings)
        if folder.earlier and folder.earlier.get("finished"):
            raise InputError(f"{path}: already holds this result; {WAY_OUT}")
        if folder.earlier and folder.earlier["format_version"] == 1:
            raise InputError(f"{path}: was begun by seisml {folder.earlier['seisml']}, with other models; {WAY_OUT}")
        folder.begin(config_of(settings))
        with folder.logging(), folder.new_results() as new:
            yield (outcome := Outcome(new))
        folder.files.settle(EVENT_LOGS)
        folder.write_manifest(finished=True, summary=outcome.summary, notes=outcome.notes)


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
