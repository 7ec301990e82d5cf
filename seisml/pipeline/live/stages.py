"""All of a live run that follows from its station metadata, and is built again when they change."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from seisml.associators.registry import ASSOCIATORS
from seisml.detectors.detector import FRAME_HZ
from seisml.device import choose_device, is_large_detection
from seisml.errors import InputError, Notes, listing
from seisml.pipeline.association import AssociationStage
from seisml.pipeline.detection import DetectionStage, detection_stage
from seisml.pipeline.job import association_stage, content_digests
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.sites import usable_extents
from seisml.pipeline.tasks import Tasks
from seisml.settings import LiveSettings
from seisml.store.packets import StoredWaveforms
from seisml.store.run_folder import METADATA_KEYS
from seisml.tables.colocated import Colocated
from seisml.tables.stations import station_ids
from seisml.tables.waveforms import Instruments, Waveforms

_WAY_OUT = "another network needs another folder"


@dataclass(frozen=True)
class Past:
    """What a run that has begun must keep to."""

    stations: pd.DataFrame | None  # not known of the first release's runs
    block_s: float  # completed blocks are counted in it


@dataclass(frozen=True)
class Stages:
    stations: pd.DataFrame  # with the retired ones, at which published events have picks
    retired: frozenset[tuple[str, str]]
    instruments: Instruments
    stored: StoredWaveforms | None
    detection: DetectionStage | None
    association: AssociationStage
    identity: dict[str, Any]

    @classmethod
    def of(
        cls,
        settings: LiveSettings,
        listed: pd.DataFrame,
        instruments: Instruments,
        data: Waveforms | pd.DataFrame | None,
        past: Past | None,
        notes: Notes,
    ) -> "Stages":
        """``data`` are those of a replay."""
        stations, gone = listed, listed[:0]
        identity: dict[str, Any] = dict(content_digests(settings, listed, instruments))
        if past is not None and past.stations is not None:
            gone = past.stations[~station_ids(past.stations).isin(station_ids(listed))]
            if len(gone) == len(past.stations):
                raise InputError(f"none of the run's stations is listed ({listing(station_ids(gone), 4)}); {_WAY_OUT}")
            if len(gone):
                stations = pd.concat([listed, gone]).sort_values(["network", "station"], ignore_index=True)
        stored = detection = None
        if isinstance(data, pd.DataFrame):
            stations = Colocated.of(stations, data, notes).stations
        else:
            usual = stations.assign(location="", channel="HHZ", rate_hz=100.0, stamp=0)
            expected = (usual if data is None else data.extents).assign(start_s=-math.inf, end_s=math.inf)
            stored = StoredWaveforms(expected.drop_duplicates(["network", "station", "channel"]))
            keeps_onsets = ASSOCIATORS[settings.associator.name].needs_onsets
            device = choose_device(settings, is_large_detection(len(stations), math.inf), "detect")
            every, stations = stations, Colocated.of(stations, usable_extents(stored.extents), notes).stations
            detection = detection_stage(
                stored,
                stations,
                instruments,
                settings.detector,
                device,
                notes,
                keeps_onsets,
                every,
                settings.waveform_unit,
                data,
            )
            identity |= detection.identity
        # A cycle searches only the last moments.
        device = choose_device(settings, is_large=False)
        stage = association_stage(settings, stations, detection, device, identity, notes)
        if past is not None and (timing := stage.space.timing).block_s != past.block_s:
            if 2 * timing.duration_s > past.block_s:
                raise InputError(f"the stations span far more than those that the run began with; {_WAY_OUT}")
            space = replace(stage.space, timing=replace(timing, block_s=past.block_s))
            stage = AssociationStage(space, settings, FRAME_HZ * (detection.speed if detection else 1), stage.sizer)
        return cls(stations, frozenset(_codes(gone)), instruments, stored, detection, stage, identity)

    @property
    def past(self) -> Past:
        return Past(self.stations, self.association.space.timing.block_s)

    @property
    def metadata(self) -> list[str]:
        return [self.identity[key] for key in METADATA_KEYS]

    @property
    def heard(self) -> list[tuple[str, str]]:
        sites = self.detection.sites if self.detection else []
        also = [codes for site in sites if not site.is_array for codes in site.recorded_as[1:]]
        return [codes for codes in (*_codes(self.stations), *also) if codes not in self.retired]

    def changes_since(self, old: "Stages") -> str:
        """The end of a note."""
        added, removed = (
            sorted(map(".".join, set(one.heard) - set(other.heard))) for one, other in ((self, old), (old, self))
        )
        parts = [f"{word} {listing(names, 30)}" for word, names in (("added", added), ("removed", removed)) if names]
        return "".join(f"; {part}" for part in parts)

    def within(self, cycle: Cycle) -> Cycle:
        tasks = Tasks(cycle.tasks.work, self.detection, self.association)
        return replace(cycle, tasks=tasks, stage=self.association, stored=self.stored, retired=self.retired)


def _codes(stations: pd.DataFrame) -> list[tuple[str, str]]:
    return list(dict.fromkeys(zip(stations["network"], stations["station"], strict=True)))
