"""Completing events, by the stages of an archive run, once all their data are in."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from seisml.associators.parameters import BLOCKS
from seisml.associators.unexplained import loud_notes
from seisml.pipeline.association import Block, BlockResult, Flood
from seisml.pipeline.health.channels import ChannelTally
from seisml.pipeline.live.cycle import Cycle
from seisml.pipeline.live.publishing import Revision, publish, same_events
from seisml.pipeline.live.resizing import under_verdict
from seisml.pipeline.loop import Gatherer, joined, stitched
from seisml.pipeline.spans import between
from seisml.pipeline.tiles import AFTER_S, BEFORE_S, TILE_S
from seisml.store.database import PUBLISHED
from seisml.store.folder_layout import pieces_in
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s

KEPT_S = 86400.0  # of waveforms, for the event pages


def settle(cycle: Cycle, complete_to_s: float, clock_s: Callable[[], float]) -> None:
    """The archive's own stages, on each tile and block that no more data can reach."""
    database, timing = cycle.database, cycle.stage.space.timing
    while cycle.tasks.detection is not None:
        settled_s = database.state("settled_s", -math.inf)
        first_s = database.one("SELECT min(start_s) FROM packets WHERE end_s > ?", max(settled_s, -1e18))
        start_s = math.inf if first_s is None else max(first_s // TILE_S * TILE_S, settled_s)
        if start_s + TILE_S + cycle.tasks.detection.reach_s[1] > complete_to_s or start_s == math.inf:
            break
        span, channels = (
            cycle.tasks.detect((start_s, start_s + TILE_S)),
            ChannelTally(database.state("channel_states", {})),
        )
        cycle.replace_picks(span, [(s.network, s.station) for s in cycle.tasks.detection.sites])
        channels.add(span.channel_states, cycle.period_s)
        database.set_state(settled_s=start_s + TILE_S, channel_states=channels.seen)
    while (index := _next_block(cycle)) is not None and _last_needed_s(cycle, index) <= complete_to_s:
        try:
            result = cycle.tasks.associate(_block(cycle, index))
            before = cycle.tasks.associate(_block(cycle, index - 1)) if database.state("block") == index - 1 else None
        except Flood as error:
            cycle.note(str(error))
            result, before = BlockResult(index, Bulletin()), None
        for note in loud_notes(between(result.loud, cycle.period_s)):
            cycle.note(note)
        for note in result.notes:
            cycle.notes.add(note)
        found, (start_s, end_s) = joined([stitched(result, before)]).during(cycle.period_s), timing.owned_s(index)
        old = database.bulletin(
            "status != 'completed' AND time >= ? AND time < ?", start_s - timing.block_s, end_s + timing.first_s
        )
        # The next block has the last word on events at its border.
        is_answerable = pd.Series(epoch_s(old.events["time"]) < end_s - timing.first_s / BLOCKS.late_parts)
        found = replace(found, events=found.events.assign(status="completed"))
        revision = Revision(found, old, same_events(found, old), is_answerable)
        publish(database, revision, lambda news, _: under_verdict(cycle, news), clock_s, cycle.alerts)
        database.set_state(block=index)
        _forget(cycle, timing.context_s(index - 1)[0] - TILE_S - BEFORE_S)


def _next_block(cycle: Cycle) -> int | None:
    """The first after the last completed one that has arrivals near it, or an event still open."""
    timing = cycle.stage.space.timing
    first, last = timing.blocks_for(cycle.period_s)
    following = max(cycle.database.state("block", -1e9) + 1, first)
    time_s = cycle.database.one(
        "SELECT min(time) FROM arrivals WHERE time >= ?",
        following * timing.block_s - timing.first_s / BLOCKS.early_parts,
    )
    open_s = cycle.database.one(
        f"SELECT min(time) FROM origins WHERE {PUBLISHED} AND status != 'completed' AND time >= ?",
        (following - 1) * timing.block_s,
    )
    times_s = [each for each in (time_s, open_s) if each is not None]
    index = int(max(following, timing.block_at(min(times_s) - timing.duration_s))) if times_s else None
    return index if index is not None and index <= last else None


def _last_needed_s(cycle: Cycle, index: int) -> float:
    after_s = cycle.tasks.detection.reach_s[1] if cycle.tasks.detection else AFTER_S
    return cycle.stage.space.timing.context_s(index)[1] // TILE_S * TILE_S + TILE_S + after_s


def _block(cycle: Cycle, index: int) -> Block:
    timing = cycle.stage.space.timing
    start_s, end_s = timing.context_s(index)
    gatherer = Gatherer(timing)
    if cycle.tasks.detection is None:
        gatherer.hold(cycle.stored_span((start_s, end_s)))
    else:
        for tile_s in np.arange(start_s // TILE_S * TILE_S, end_s, TILE_S).tolist():
            gatherer.hold(cycle.tasks.detect((tile_s, tile_s + TILE_S)))
    return Block(index, gatherer.gathered(timing.used_s(index)))


def _forget(cycle: Cycle, before_s: float) -> None:
    """Pieces of work and waveforms that no open block can need."""
    cycle.database.sql.execute("DELETE FROM packets WHERE end_s < ?", (before_s - KEPT_S,))
    block_s = cycle.stage.space.timing.block_s
    for path in pieces_in(cycle.tasks.work.parent):
        kind, _, rest = path.stem.partition("-")
        if float(rest.rpartition("-")[0]) * (1 if kind == "span" else block_s) < before_s - block_s:
            path.unlink()
