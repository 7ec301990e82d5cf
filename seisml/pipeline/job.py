"""A command's inputs, read and checked, and the stages that they call for."""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.associators.registry import ASSOCIATORS
from seisml.detectors.detector import FRAME_HZ
from seisml.device import choose_device, is_large_association, is_large_detection
from seisml.earth.attenuation import MB_COLUMNS
from seisml.errors import InputError, Notes, listing
from seisml.io.inputs import load_arrivals, load_stations, load_velocity, load_waveforms, raw_table
from seisml.pipeline.association import AssociationStage, refuse_floods
from seisml.pipeline.bulletins import open_reference
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.delays import with_known_delays
from seisml.pipeline.detection import DetectionStage, detection_stage
from seisml.pipeline.input_warnings import note_far_stations
from seisml.pipeline.magnitudes import build_sizer
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.sites import usable_extents
from seisml.pipeline.spans import Range, spans_with_data
from seisml.pipeline.tiles import TILE_S
from seisml.settings import (
    AssociateSettings,
    Association,
    Calibrated,
    Detection,
    DetectSettings,
    RunSettings,
    flat_config,
    identity_of,
)
from seisml.source.size.sizer import SIZING_REACH_S
from seisml.store.checkpoints import checkpoint_digest
from seisml.store.run_folder import read_manifest
from seisml.store.tolerances import load_learned
from seisml.store.work import digest
from seisml.tables.arrivals import at_known_stations
from seisml.tables.bulletin import Bulletin
from seisml.tables.colocated import Colocated
from seisml.tables.delays import DELAY_COLUMNS
from seisml.tables.stations import sites, spread_subset, station_ids
from seisml.tables.times import epoch_s, iso, period_s
from seisml.tables.waveforms import Channel, Instruments, described

AnyRun = RunSettings | DetectSettings | AssociateSettings
SPAN_S = 3600.0
_FEW_SPANS = 3  # so few are cut into tiles, to give several cores work


@dataclass(frozen=True)
class Job:
    settings: AnyRun
    notes: Notes
    period_s: Range
    stations: pd.DataFrame | None
    arrivals: pd.DataFrame | None  # given, in place of a detection stage
    detection: DetectionStage | None
    association: AssociationStage | None
    reference: Bulletin | None
    data_s: Range  # from the first of the data to the last
    spans_s: list[Range]
    identity: dict[str, Any]
    earlier_work: Path | None
    instruments: Instruments
    clocks: Clocks
    large: tuple[str, ...]  # the stages that are worth a GPU
    setup_digest: str  # of what was concluded from the inputs as a whole

    @property
    def n_pieces(self) -> dict[str, int]:
        """About how many spans there are to detect in, and blocks to associate."""
        block_s = self.association.space.timing.block_s if self.association else math.inf
        n_blocks = len({start_s // block_s for span_s in self.spans_s for start_s in np.arange(*span_s, TILE_S)})
        return {"detect": len(self.spans_s), "associate": n_blocks}

    @property
    def reported_s(self) -> Range:
        return max(self.period_s[0], self.data_s[0]), min(self.period_s[1], self.data_s[1])

    @property
    def origins_s(self) -> Range | None:
        """The origin times that the data could have shown."""
        if self.association is None or not self.spans_s:
            return None
        return max(self.period_s[0], self.data_s[0] - self.association.space.timing.first_s), self.reported_s[1]

    def recorded_s(self, until_s: float) -> dict[str, int]:
        """The length of each channel's waveforms in the period up to then."""
        if self.detection is None:
            return {}
        extents = self.detection.waveforms.extents
        start_s, end_s = (extents[edge].clip(self.period_s[0], until_s) for edge in ("start_s", "end_s"))
        lengths_s = (end_s - start_s).groupby([extents[code] for code in Channel._fields]).sum()
        return {str(Channel(*codes)): round(length_s) for codes, length_s in lengths_s.items()}

    @property
    def digested_s(self) -> Range | None:
        """The time of the waveforms that the run depends on."""
        if self.detection is None or not self.spans_s:
            return None
        first_s, last_s = self.spans_s[0][0], self.spans_s[-1][1]
        start_s, end_s = self.detection.needed_for((first_s // SPAN_S * SPAN_S, -(-last_s // SPAN_S) * SPAN_S))
        before_s, after_s = SIZING_REACH_S if self.association else (0.0, 0.0)
        return start_s - before_s, end_s + after_s

    def samples_digest(self, range_s: Range | None) -> str:
        return self.detection.samples_digest(range_s) if self.detection and range_s else ""


def prepare(settings: AnyRun, span_s: float | None = None) -> Job:
    """All that can be refused is refused here, before any long work or any writing."""
    choose_device(settings, is_large=False)  # refuses a missing GPU before any reading
    notes, period = Notes(settings.fetch_notes), period_s(settings.start, settings.end)
    identity = identity_of(settings) | {"start": period[0] if settings.start else None}
    stations, instruments = (None, {}) if settings.stations is None else load_stations(settings.stations, notes)
    identity |= content_digests(settings, stations, instruments)
    keeps_onsets = isinstance(settings, Association) and ASSOCIATORS[settings.associator.name].needs_onsets
    listed = stations
    clocks = Clocks.of(getattr(settings, "corrections", None), listed, notes, getattr(settings, "arrivals", None))
    identity |= clocks.identity
    arrivals = detection = association = reference = None
    is_large: dict[str, bool] = {}
    if isinstance(settings, Detection):
        waveforms = clocks.waveforms(load_waveforms(settings.waveforms, notes, clocks.recorded_s(period)))
        start_s, end_s = (waveforms.extents[edge].to_numpy() for edge in ("start_s", "end_s"))
        hours = (end_s.clip(*period) - start_s.clip(*period)).sum() / 3600
        is_large["detect"] = is_large_detection(station_ids(waveforms.extents).nunique(), hours)
        device = choose_device(settings, is_large["detect"], "detect")
        if listed is not None:
            stations = _used(Colocated.of(listed, usable_extents(waveforms.extents), notes), settings, notes)
        detection = detection_stage(
            waveforms,
            stations,
            instruments,
            settings.detector,
            device,
            notes,
            keeps_onsets,
            listed,
            settings.waveform_unit,
        )
        identity |= detection.identity
        given = settings.waveforms
        identity["waveforms"] = os.path.realpath(given) if isinstance(given, str) else digest(waveforms.extents)
    else:
        arrivals = clocks.arrivals(_given_arrivals(settings, listed, notes))
        stations = _used(colocated := Colocated.of(listed, arrivals, notes), settings, notes)
        arrivals = at_known_stations(colocated.arrivals(arrivals), sites(stations), Notes())
        start_s = end_s = epoch_s(arrivals["time"])
        identity |= arrival_digests("arrivals", arrivals)
    data_s = (float(start_s.min()), float(end_s.max())) if len(start_s) else (math.nan, math.nan)
    if data_s[0] >= period[1] or data_s[1] < period[0]:
        raise InputError(f"no data between start and end: the data run from {iso(data_s[0])} to {iso(data_s[1])}")

    needed_s = period
    if isinstance(settings, Association):
        n_sites = len(detection.sites) if detection else 0
        is_large["associate"] = is_large_association(n_sites, None if detection else start_s)
        device = choose_device(settings, is_large["associate"], "associate")
        association = association_stage(settings, stations, detection, device, identity, notes)
        space = association.space
        if arrivals is not None:
            refuse_floods(arrivals, space.timing.first_s, len(space.predictor.network))
        needed_s = space.timing.needed_s(period)
    # The notes on the inputs stand in the report. Paths are left out, as one can be spelt in two ways.
    setup = digest(detection and detection.setup_digest(), [re.sub(r".*[/\\]", "", note) for note in notes])
    if isinstance(settings, Association) and settings.reference is not None:
        reference = open_reference(settings.reference, notes)
    earlier = _earlier_scan(settings.associator.scan, identity) if isinstance(settings, Association) else None
    spans_s = spans_with_data(start_s, end_s, span_s or SPAN_S, needed_s)
    if detection and not span_s and len(spans_s) <= _FEW_SPANS and torch.get_num_threads() > 1:
        spans_s = spans_with_data(start_s, end_s, TILE_S, needed_s)
    return Job(
        settings,
        notes,
        period,
        stations,
        arrivals,
        detection,
        association,
        reference,
        data_s,
        spans_s,
        identity,
        earlier,
        instruments,
        clocks,
        tuple(stage for stage in is_large if is_large[stage]),
        setup,
    )


def _used(colocated: Colocated, settings: AnyRun, notes: Notes) -> pd.DataFrame:
    """One station for each site, and no more than were asked for."""
    stations = colocated.stations
    if isinstance(settings, Association) and settings.max_stations:
        stations = spread_subset(stations, settings.max_stations)
        notes.add(f"max_stations={settings.max_stations} keeps {listing(station_ids(sites(stations)), 40)}")
    return stations


def association_stage(
    settings: Association,
    stations: pd.DataFrame,
    detection: DetectionStage | None,
    device: torch.device,
    identity: dict[str, Any],
    notes: Notes,
) -> AssociationStage:
    """Adds the velocity model to ``identity``."""
    if detection is None and ASSOCIATORS[name := settings.associator.name].needs_onsets:
        raise InputError(f"associator={name} stacks waveforms, not arrivals; use seisml run, or live on waveforms")
    note_far_stations(stations, notes)
    model = load_velocity(settings.velocity, Notes() if settings.associator.stack else notes, settings.vp_vs)
    identity["velocity"] = model.fingerprint
    if settings.associator.stack:
        model = replace(model, volume=None)
        if settings.tolerances is not None:
            raise InputError(
                "tolerances are corrections to a velocity model, which associator.stack replaces; use one or the other"
            )
    space = corrected_space(
        SearchSpace.of(stations, model, settings.grid, device, settings.associator), settings, notes
    )
    sizer = build_sizer(settings, space, *((detection.waveforms, detection.sites) if detection else (None, [])))
    return AssociationStage(space, settings, FRAME_HZ * (detection.speed if detection else 1), sizer)


def corrected_space(space: SearchSpace, settings: Calibrated, notes: Notes) -> SearchSpace:
    """With the learned tolerances and the known delays, where they are given."""
    network, model, lateral = space.predictor.network, space.predictor.table.model, space.predictor.lateral
    if lateral and (is_outside := lateral.station_beyond_km > 0).any():
        notes.add(
            f"{model.name}: beyond its edge, times go on smoothly in its 1-D mean; these stations lie there: "
            f"{listing(network.ids[is_outside])}"
        )
    if settings.tolerances is not None:
        learned = load_learned(settings.tolerances, network, model, space.grid.kind, notes)
        if learned.holds_ellipticity:
            space = replace(space, predictor=space.predictor.without_ellipticity())
        space = space.calibrated(learned)
    if settings.corrections is not None:
        space = replace(space, predictor=with_known_delays(space.predictor, settings.corrections, notes))
        if settings.tolerances is not None:
            notes.add("where corrections give a delay, it takes the place of the one that the tolerances learned")
    return space


def content_digests(settings: Any, stations: pd.DataFrame | None, instruments: Instruments) -> dict[str, str]:
    """For a run's identity, in place of paths: a file can be edited and keep its name."""
    names = ("detector.checkpoint", "associator.stack", "tolerances")
    digests = {name: checkpoint_digest(value) for name, value in flat_config(settings) if name in names and value}
    for name, columns in (("mb_table", MB_COLUMNS), ("corrections", DELAY_COLUMNS)):
        if (table := getattr(settings, name, None)) is not None:
            digests[name] = digest(raw_table(table, name, columns).cells)
    if stations is not None:  # apart, so that the stations of a run from before this column are still the same
        digests["ground_m"], stations = digest(stations[["ground_m"]]), stations.drop(columns="ground_m")
    return digests | {"stations": digest(stations), "instrument responses": digest(described(instruments))}


def arrival_digests(name: str, arrivals: pd.DataFrame) -> dict[str, str]:
    """The columns of each release go apart, so that the arrivals of an earlier one's runs are still the same."""
    later = {
        "the arrivals' channels or marks": ["location", "channel", "second_look"],
        "the arrivals' polarities or evaluations": list(
            arrivals.columns[arrivals.columns.get_loc("second_look") + 1 :]
        ),
    }
    first = arrivals.drop(columns=[column for columns in later.values() for column in columns])
    return {name: digest(first)} | {what: digest(arrivals[columns]) for what, columns in later.items()}


def _earlier_scan(folder: str | None, identity: dict[str, Any]) -> Path | None:
    if folder is None:
        return None
    path = Path(folder).expanduser()
    old = (read_manifest(path) or {}).get("identity")
    if old is None:
        raise InputError(f"associator.scan={folder}: not a run folder")
    free = ("associator.threshold", "min_probability", "start")
    if changed := [name for name, value in identity.items() if name not in free and old.get(name, value) != value]:
        raise InputError(
            f"associator.scan={folder}: that run had another {', '.join(changed)}, so its scan does not apply"
        )
    return path / "work"


def _given_arrivals(settings: AssociateSettings, stations: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    given = load_arrivals(settings.arrivals, notes)
    arrivals = at_known_stations(given, sites(stations), notes)
    if arrivals.empty and len(given):
        raise InputError(f"no arrival is at a listed station: {list(notes)[-1]}")
    return arrivals
