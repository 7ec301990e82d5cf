"""The two places where the loop has memory, both bounded: spans gathered into blocks, and blocks joined up."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from seisml.associators.blocks import Timing
from seisml.associators.convert import with_totals
from seisml.associators.parameters import BLOCKS
from seisml.pipeline.association import Block, BlockResult
from seisml.pipeline.spans import Range, Span, available_between, between
from seisml.source.screening import annotated
from seisml.tables.arrivals import ARRIVAL_COLUMNS, AVAILABILITY_COLUMNS
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import concat_rows
from seisml.tables.onsets import Onsets
from seisml.tables.times import epoch_s


class Gatherer:
    """Takes spans in time order, cut anywhere, and gives each block once all that it depends on has come."""

    def __init__(self, timing: Timing, period_s: Range = (-math.inf, math.inf)) -> None:
        self._timing = timing
        self._first, self._last = timing.blocks_for(period_s)
        self._spans: list[Span] = []
        self._waiting: set[int] = set()

    def hold(self, span: Span) -> None:
        self._spans.append(span)

    def feed(self, span: Span) -> list[Block]:
        timing = self._timing
        self.hold(span)
        time_s = epoch_s(span.arrivals["time"])
        # An event may lie before its first arrival's block, or in the early part that the next block reports too.
        for shift_s in (-timing.longest_s, 0, timing.first_s / BLOCKS.early_parts):
            indices = np.unique((time_s + shift_s) // timing.block_s).astype(int).tolist()
            self._waiting |= {index for index in indices if self._first <= index <= self._last}
        return self.ready(span.range_s[1])

    def ready(self, complete_to_s: float) -> list[Block]:
        """Infinity says that no more will come."""
        timing = self._timing
        indices = sorted(index for index in self._waiting if timing.context_s(index)[1] <= complete_to_s)
        blocks = [Block(index, self.gathered(timing.used_s(index))) for index in indices]
        self._waiting -= set(indices)
        self._spans = [span for span in self._spans if span.range_s[1] > complete_to_s - timing.memory_s]
        return blocks

    def gathered(self, used_s: Range) -> Span:
        """The data of this range, after the earlier arrivals that are its context."""
        range_s = (used_s[0] - self._timing.history_s, used_s[1])
        spans = [span for span in self._spans if span.range_s[0] < range_s[1] and span.range_s[1] > range_s[0]]
        arrivals = between(concat_rows([span.arrivals for span in spans], ARRIVAL_COLUMNS), range_s).reset_index(
            drop=True
        )
        known = [span.availability for span in spans if span.availability is not None]
        availability = available_between(concat_rows(known, AVAILABILITY_COLUMNS), range_s) if known else None
        onsets = None
        if parts := [span.onsets for span in spans if span.onsets]:
            names = sorted({name for part in parts for name in part.stations if part.has_data(name, used_s)})
            onsets = Onsets.blank(names, parts[0].rate_hz, used_s)
            for part in parts:
                onsets.paste(part)
        faint = between(concat_rows([span.faint for span in spans if span.faint is not None], ARRIVAL_COLUMNS), used_s)
        return Span(range_s, arrivals, availability, onsets=onsets, faint=faint.reset_index(drop=True))

    def blocks(self, spans: Iterable[Span]) -> Iterator[Block]:
        for span in spans:
            yield from self.feed(span)
        yield from self.ready(math.inf)


def stitched(result: BlockResult, before: BlockResult | None) -> Bulletin:
    """A block's events, less what the block before it has claimed.

    Both blocks see the events near their border. The earlier one has the say, and it is asked for its own result,
    not its stitched one, so that no chain reaches further back.
    """
    bulletin = result.bulletin
    if before is not None and before.index == result.index - 1:
        claimed = bulletin.associations["arrival_id"].isin(before.bulletin.associations["arrival_id"])
        share_claimed = bulletin.events["event_id"].map(claimed.groupby(bulletin.associations["event_id"]).mean())
        is_new = (share_claimed < BLOCKS.most_claimed) & ~bulletin.events["event_id"].isin(
            before.bulletin.events["event_id"]
        )
        bulletin = bulletin.with_associations(~claimed).select(is_new).associated_only()
    return bulletin


def joined(parts: list[Bulletin]) -> Bulletin:
    """Stitched blocks as one bulletin, whose events have their totals, regions and flags."""
    whole = Bulletin.join(parts)
    whole = replace(whole, arrivals=whole.arrivals.drop_duplicates("arrival_id", ignore_index=True))
    return annotated(with_totals(whole)) if len(whole.events) else whole
