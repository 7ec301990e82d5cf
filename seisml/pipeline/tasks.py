"""The stages as an executor runs them: each piece is looked for on disk before it is computed."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import pandas as pd

from seisml.pipeline.association import AssociationStage, Block, BlockResult
from seisml.pipeline.detection import AFTER_S, BEFORE_S, TILE_S, DetectionStage
from seisml.pipeline.spans import Range, Span
from seisml.store.work import digest, load_tables, save_tables
from seisml.tables.bulletin import Bulletin
from seisml.tables.waveforms import EXTENT_FIELDS


@dataclass(frozen=True)
class Tasks:
    work: Path
    detection: DetectionStage | None
    association: AssociationStage | None

    def detect(self, range_s: Range) -> Span:
        assert self.detection is not None
        reach_s = (range_s[0] // TILE_S * TILE_S - BEFORE_S, -(-range_s[1] // TILE_S) * TILE_S + AFTER_S)
        extents = self.detection.waveforms.extents[list(EXTENT_FIELDS)]
        extents = extents[(extents["start_s"] < reach_s[1]) & (extents["end_s"] > reach_s[0])]
        held = extents.assign(start_s=extents["start_s"].clip(*reach_s), end_s=extents["end_s"].clip(*reach_s))
        path = self.work / f"span-{range_s[0]:.0f}-{digest(range_s, held)}.npz"
        if kept := load_tables(path):
            return Span(range_s, kept["arrivals"], kept["availability"], tuple(kept["notes"]["note"]))
        span = replace(self.detection(range_s), notes=self.detection.waveforms.take_notes())
        notes = pd.DataFrame({"note": pd.Series(span.notes, dtype=str)})
        save_tables(path, {"arrivals": span.arrivals, "availability": span.availability, "notes": notes})
        return span

    def associate(self, block: Block) -> BlockResult:
        assert self.association is not None
        path = self.work / f"block-{block.index}-{digest(block.context.arrivals, block.context.availability)}.npz"
        if kept := load_tables(path):
            return BlockResult(block.index, Bulletin(**kept))
        result = self.association(block)
        save_tables(path, {table.name: getattr(result.bulletin, table.name) for table in fields(Bulletin)})
        return result
