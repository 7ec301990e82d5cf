"""The times for which each command reads waveforms, so that a centre is asked for those and no others."""

import math
from typing import Any

import numpy as np
import pandas as pd

from seisml.device import choose_device
from seisml.errors import InputError, Notes
from seisml.io.bulletins import load_picks
from seisml.io.fdsn.address import Centre
from seisml.io.fdsn.stretches import Stretch, widened
from seisml.io.inputs import load_velocity
from seisml.pipeline.bulletins import open_bulletin
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.tiles import AFTER_S, BEFORE_S, TILE_S
from seisml.settings import DetectSettings, SizeSettings, TrainDetectorSettings, TrainStackSettings
from seisml.source.size.spectra import LONGEST_RUPTURE_S
from seisml.tables.times import epoch_s, period_s

_STEP_S = 60.0
_SETTLING_S = 600.0  # budget: before an event, for the filters of long periods and the noise
_AROUND_PICK_S = 300.0  # budget: a training record, with the noise before it, at the slowest rate
_MARGIN_S = 5 * max(BEFORE_S, AFTER_S)  # budget: a tile's reach, also for a SeisBench model with a long window


def period_of(settings: Any, archive: Centre | None) -> Stretch:
    """That of the options, or of the events that are to be measured."""
    if isinstance(settings, SizeSettings | TrainStackSettings):
        time_s = _origins_s(settings)
        return float(time_s.min()) - _SETTLING_S, float(time_s.max()) + 3600
    period = period_s(getattr(settings, "start", None), getattr(settings, "end", None))
    if archive and hasattr(settings, "start") and math.inf in map(abs, period):
        raise InputError(f"{archive.label} is a data centre, so start= and end= must say which time to fetch")
    return period


def wanted_of_period(settings: Any, stations: pd.DataFrame, listed: pd.DataFrame, period: Stretch) -> list[Stretch]:
    """With all the context that the period's events depend on, so that they are those of the whole archive."""
    if not isinstance(settings, DetectSettings):
        period = _space(settings, stations).timing.needed_s(period)
    clocks = Clocks.of(getattr(settings, "corrections", None), listed, Notes())
    start_s, end_s = clocks.recorded_s(widened([period], TILE_S)[0])
    return widened([(start_s - _MARGIN_S, end_s + _MARGIN_S)], _STEP_S)


def wanted_of_events(settings: SizeSettings | TrainStackSettings, stations: pd.DataFrame) -> list[Stretch]:
    after_s = 2 * _space(settings, stations).timing.longest_s + 3 * LONGEST_RUPTURE_S
    return widened([(time_s - _SETTLING_S, time_s + after_s) for time_s in _origins_s(settings).tolist()], _STEP_S)


def wanted_of_picks(settings: TrainDetectorSettings) -> dict[tuple[str, str], list[Stretch]]:
    from seisml.learn.detector.own_labels import own_labels  # inference never imports the trainings

    labels = own_labels(settings.picks, Notes())
    picks = pd.concat([labels.picks, labels.false]) if labels else load_picks(settings.picks, Notes())
    if picks.empty:
        raise InputError("picks= holds no picks, so there are no waveforms to fetch")
    return {
        codes: widened([(s - _AROUND_PICK_S, s + _AROUND_PICK_S) for s in epoch_s(own["time"]).tolist()], _STEP_S)
        for codes, own in picks.groupby(["network", "station"])
    }


def _origins_s(settings: SizeSettings | TrainStackSettings) -> np.ndarray:
    if isinstance(settings, SizeSettings):
        option, bulletin = "events", open_bulletin(settings.events, Notes(), "events")
    else:
        option, bulletin = "bulletin", open_bulletin(settings.bulletin, Notes())
        bulletin = bulletin.during(period_s(settings.start, settings.end))
    if bulletin.events.empty:
        raise InputError(f"{option}= holds no events to fetch data for")
    return epoch_s(bulletin.events["time"])


def _space(settings: Any, stations: pd.DataFrame) -> SearchSpace:
    """Building it also refuses a bad model or grid before the long wait."""
    model, associator = load_velocity(settings.velocity, Notes(), settings.vp_vs), getattr(settings, "associator", None)
    return SearchSpace.of(stations, model, settings.grid, choose_device(settings, is_large=False), associator)
