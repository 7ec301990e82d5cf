"""Taking up changed station metadata, while a live run goes on or when it is started again."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from seisml.associators.parameters import BLOCKS
from seisml.errors import InputError, Notes, log
from seisml.io.inputs import load_stations
from seisml.io.seedlink import check_words
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.stages import Past, Stages
from seisml.settings import LiveSettings
from seisml.store.database import FILE_NAME, Database
from seisml.store.folder_layout import pieces_in
from seisml.store.run_folder import METADATA_KEYS, GrowingFiles, RunFolder, read_manifest
from seisml.tables.stations import spread_subset
from seisml.tables.times import iso
from seisml.tables.waveforms import Waveforms


def past_in(out: Path) -> Past | None:
    """None for a new folder, and for one of the first release that has completed no block."""
    manifest = read_manifest(out) or {}
    if "block_s" in manifest:
        has_stations = (out / "stations.csv").is_file()
        return Past(load_stations(out / "stations.csv", Notes())[0] if has_stations else None, manifest["block_s"])
    if not manifest or not (out / FILE_NAME).is_file():
        return None
    block = ticks_s = None
    with suppress(InputError), Database(out / FILE_NAME) as database:  # the run itself says what is wrong with it
        block, ticks_s = database.state("block"), database.state("ticks_s")
    if block is None or ticks_s is None:
        return None
    # That release did not record their length. But blocks are counted from 1970, and the last one ended lately.
    return Past(None, min(BLOCKS.lengths_s, key=lambda length_s: abs((block + 1) * length_s - ticks_s[0])))


class LiveMetadata:
    """What the run folder says of them. They join its identity only when the run ends, as nothing is redone then."""

    def __init__(self, folder: RunFolder, identity: dict[str, Any], stages: Stages, config: dict[str, Any]) -> None:
        self._folder, self.stages = folder, stages
        self._identity = {name: value for name, value in identity.items() if name not in METADATA_KEYS}
        folder.begin(config, **self._state())
        if (folder.earlier or {}).get("metadata", stages.metadata) != stages.metadata:
            log.warning("The station metadata have changed since this run stopped, and are taken up")
            self._forget_work()
        self._record()

    def take_up(self, stages: Stages) -> None:
        self.stages = stages
        self._forget_work()
        self._record()

    def finish(self, summary: list[str], notes: list[str]) -> None:
        self._identity |= dict(zip(METADATA_KEYS, self.stages.metadata, strict=True))
        self._write(finished=True, summary=summary, notes=notes)

    def _forget_work(self) -> None:
        """A piece's name says which data it was made from, but not with which metadata."""
        for path in pieces_in(self._folder.path):
            path.unlink()

    def _record(self) -> None:
        with self._folder.files.replacing() as new, GrowingFiles(new) as files:
            files.add_earth(self.stages.stations, self.stages.association.space.predictor.table.model)
        self._write(finished=False)

    def _write(self, **state: Any) -> None:
        self._folder.write_manifest(**self._state(), **state)

    def _state(self) -> dict[str, Any]:
        return {"identity": self._identity, "metadata": self.stages.metadata, "block_s": self.stages.past.block_s}


def read_again(
    settings: LiveSettings, data: Waveforms | pd.DataFrame | None, old: Stages, cycle: Cycle
) -> Stages | None:
    """None if nothing that matters has changed, or the new metadata cannot be used, which must not end the watch."""
    notes, ticks_s = Notes(), cycle.database.state("ticks_s")
    when = f"at {iso(ticks_s[0])}" if ticks_s else "at the start"
    try:
        stations, instruments = load_stations(settings.stations, notes)
        stations = spread_subset(stations, settings.max_stations) if settings.max_stations else stations
        new = Stages.of(settings, stations, instruments, data, old.past, notes)
        if settings.webhook:
            check_for_magnitudes(data, new)
        check_words([code for codes in new.heard for code in codes] if data is None else [])
    except InputError as error:
        cycle.note(f"{when}, changed station metadata were not taken up: {error}")
        return None
    if new.metadata == old.metadata:
        return None
    if new.stored is not None:
        new.stored.database = cycle.database
    for note in (f"{when}, changed station metadata were taken up{new.changes_since(old)}", *notes):
        cycle.note(note)
    return new


def check_for_magnitudes(data: Waveforms | pd.DataFrame | None, stages: Stages) -> None:
    if isinstance(data, pd.DataFrame):
        if data["amplitude_nm"].isna().all():
            raise InputError("webhook= alerts by magnitude, and the arrivals have no amplitude_nm to give one")
    elif not ((sizer := stages.association.sizer) and sizer.reads_waveforms):
        raise InputError(
            "webhook= alerts by magnitude, which needs responses and a known unit: give stations= as StationXML with "
            "them, and waveform_unit= if the samples are not whole counts"
        )
