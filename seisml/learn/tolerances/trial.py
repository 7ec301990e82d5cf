"""Running the associator on held-out history: to calibrate its probabilities, and to show what learning bought."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, logit

from seisml.evaluate.compare import Comparison, compare_bulletins
from seisml.pipeline.association import AssociationStage
from seisml.pipeline.loop import Gatherer, joined, stitched
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.spans import Range, arrival_spans, between, spans_with_data
from seisml.settings import Association
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

_FEWEST_OF_EACH = 10  # real and false candidates, for a calibration


@dataclass(frozen=True)
class Trial:
    found: Bulletin
    comparison: Comparison


def stretch_from(history: Bulletin, start_s: float, block_s: float, most_arrivals: int, most_blocks: int) -> Range:
    """As long a stretch as is affordable."""
    time_s = epoch_s(history.arrivals["time"])
    time_s = time_s[time_s >= start_s]
    n_blocks = np.cumsum(np.diff(time_s // block_s, prepend=-np.inf) > 0)
    within = np.flatnonzero((np.arange(len(time_s)) < most_arrivals) & (n_blocks <= most_blocks))
    return start_s, float(time_s[within[-1]]) + 1e-3 if len(within) else start_s


def try_on(history: Bulletin, space: SearchSpace, range_s: Range, min_probability: float) -> Trial:
    stage = AssociationStage(space, Association(min_probability=min_probability), frame_hz=0)
    needed_s = space.timing.needed_s(range_s)
    arrivals = between(history.arrivals, needed_s)
    time_s = epoch_s(arrivals["time"])
    spans = arrival_spans(arrivals, spans_with_data(time_s, time_s, space.timing.block_s, needed_s))
    parts, before = [], None
    for block in Gatherer(space.timing, range_s).blocks(spans):
        # The block before the stretch would only settle its border, which a score does not need.
        if block.index >= space.timing.block_at(range_s[0]):
            result = stage(block)
            parts.append(stitched(result, before).during(range_s))
            before = result
    found = joined(parts)
    reference = history.during(range_s)
    return Trial(
        found,
        compare_bulletins(
            Bulletin(found.events, found.associations), Bulletin(reference.events, reference.associations), "ecs"
        ),
    )


def with_verdicts(found: pd.DataFrame, reviewed: Bulletin) -> pd.DataFrame:
    """Those that match a reviewed event. One that matches a rejected event is left with no match."""
    ids = reviewed.events["event_id"]
    found = found[found["match"].isin(ids[reviewed.is_accepted | reviewed.is_rejected])]
    return found.assign(match=found["match"].mask(found["match"].isin(ids[reviewed.is_rejected]), ""))


def fit_calibration(events: pd.DataFrame) -> tuple[float, float] | None:
    """Logistic regression of being real on the raw log odds, held toward no change.

    Analysts leave out real events too: all those at two stations, which are not used here, and some of the next
    smallest. How many is fitted alongside, so that their absence is not blamed on the odds.
    """
    events = events[events["n_stations"] >= 3]
    is_listed, is_small = (events["match"] != "").to_numpy(), (events["n_stations"] == 3).to_numpy(bool)
    if min(is_listed.sum(), (~is_listed).sum()) < _FEWEST_OF_EACH:
        return None
    raw = logit(events["probability"].clip(1e-4, 1 - 5e-5).to_numpy())  # stored to four places

    def cost(weights: np.ndarray) -> float:
        slope, offset, listed_share = weights
        chance = 0.002 + np.where(is_small, listed_share, 0.985) * expit(slope * raw + offset)
        return float(
            -np.log(np.where(is_listed, chance, 1 - chance)).sum() + ((slope - 1) / 0.15) ** 2 / 2 + offset**2 / 2
        )

    slope, offset, _ = minimize(cost, np.array([1.0, 0.0, 0.9]), bounds=[(0.2, 3), (-10, 10), (0.3, 0.985)]).x
    return round(float(slope), 3), round(float(offset), 3)
