"""What a run over waveforms will cost, from a trial on a few tiles of them."""

import time
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from seisml.errors import Notes
from seisml.parcel import Parcel
from seisml.pipeline.association import AssociationStage
from seisml.pipeline.cores import WORTH_STARTING_S, n_workers
from seisml.pipeline.job import Job
from seisml.pipeline.spans import Range, Span
from seisml.pipeline.tiles import TILE_S
from seisml.process import may_fork

_MOST_TILES, _LONGEST_TRIAL_S = 3, 10.0
# Rough figures from profiles of the development sets; the benchmark `check` tries them.
_START_AND_REPORT_S = 4.5
_WRITING_SHARE = 0.25  # of the time of association; only the run's own process writes
_LIBRARIES_BYTES, _WORKING_BYTES = 450e6, 150e6
_STATION_BYTES, _ARRIVAL_BYTES = 3e5, 5e3  # the second for each one in a block
_ONSET_COPIES = 12  # of the bytes of a block's onset functions


@dataclass(frozen=True)
class Estimate:
    time_s: float
    memory_bytes: float  # of all processes together
    n_workers: int


def estimate(job: Job) -> Estimate:
    assert job.detection is not None and job.association is not None
    if not job.spans_s:
        return Estimate(_START_AND_REPORT_S, _LIBRARIES_BYTES, 1)
    tiles_s, recorded_s = _recorded_by_tile(job)
    trials: list[tuple[float, ...]] = []
    # Evenly through the data, the middle first. A short run is hardly longer than its trial, and gets one tile.
    for share in (1 / 2, 1 / 6, 5 / 6)[: min(max(len(tiles_s) // 6, 1), _MOST_TILES)]:
        tile = int(np.searchsorted(recorded_s.cumsum(), share * recorded_s.sum()))
        began_s, tile_s = time.perf_counter(), (tiles_s[tile], tiles_s[tile] + TILE_S)
        span = job.detection(tile_s)
        detection_s = time.perf_counter() - began_s
        # A search costs much the same for one event as for a few, and a run pays that once a block.
        whole_s, least_s = (_search_s(job.association, span, (tile_s[0], tile_s[0] + n)) for n in (TILE_S, TILE_S / 10))
        onset_bytes = span.onsets.levels.nbytes if span.onsets else 0
        trials.append((recorded_s[tile], detection_s, whole_s, min(least_s, whole_s), len(span.arrivals), onset_bytes))
        if sum(trial[1] + trial[2] for trial in trials) > _LONGEST_TRIAL_S:
            break
    tried_s, detection_s, whole_s, least_s, n_arrivals, onset_bytes = np.mean(trials, axis=0)

    n_tiles, n_pieces = recorded_s.sum() / max(tried_s, 1), job.n_pieces
    association_s = n_tiles * (whole_s - least_s) + min(n_pieces["associate"], n_tiles) * least_s
    executor = job.settings.executor
    shared_s = {"detect": n_tiles * detection_s, "associate": association_s}
    are_started = may_fork() or sum(shared_s.values()) > WORTH_STARTING_S
    cores = (
        n_workers(max(n_pieces.values()) if are_started else 1) if executor.name == "local" else executor.workers or 1
    )
    working_s = sum(seconds / min(cores, n_pieces[stage]) for stage, seconds in shared_s.items())
    writing_s = _WRITING_SHARE * association_s
    time_s = _START_AND_REPORT_S + max(working_s + writing_s / cores, writing_s)

    block_tiles = job.association.space.timing.block_s / TILE_S
    piece_bytes = _WORKING_BYTES + _STATION_BYTES * len(job.detection.sites)
    piece_bytes += _ARRIVAL_BYTES * n_arrivals * min(block_tiles, n_tiles) + _ONSET_COPIES * onset_bytes * block_tiles
    tables = Parcel.of(job.association.associator).parts
    table_bytes = sum(part.nbytes for part in tables if isinstance(part, Tensor))
    return Estimate(float(time_s), float(_LIBRARIES_BYTES + table_bytes + cores * piece_bytes), cores)


def _recorded_by_tile(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The start of each tile that the run reads and that has data, and the seconds of all channels in it."""
    assert job.detection is not None
    starts_s = np.concatenate([np.arange(*span_s, TILE_S) for span_s in job.spans_s])

    def before_s(time_s: np.ndarray, edge: str) -> np.ndarray:
        """The sum of how long before each time these edges lie."""
        assert job.detection is not None
        edges_s = np.sort(job.detection.waveforms.extents[edge].to_numpy() - starts_s[0])
        count = np.searchsorted(edges_s, time_s - starts_s[0])
        return count * (time_s - starts_s[0]) - np.append(0, edges_s.cumsum())[count]

    first_s, last_s = (
        before_s(time_s, "start_s") - before_s(time_s, "end_s") for time_s in (starts_s, starts_s + TILE_S)
    )
    has_data = last_s - first_s >= min(1, (last_s - first_s).max())
    return starts_s[has_data], (last_s - first_s)[has_data]


def _search_s(stage: AssociationStage, span: Span, searched_s: Range) -> float:
    began_s = time.perf_counter()
    found = stage.events(span, searched_s, stage.scan(span))
    stage.sized(found.associated_only(), Notes(), found)
    return time.perf_counter() - began_s
