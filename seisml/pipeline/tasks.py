"""The stages as an executor runs them: each piece is looked for on disk before it is computed.

A piece that another version of seisml made, or edited code or parameters, is never taken, so that one
bulletin does not mix two methods.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from seisml.detectors.own import OwnScanner
from seisml.parcel import moved
from seisml.pipeline.association import AssociationStage, Block, BlockResult
from seisml.pipeline.detection import DetectionStage
from seisml.pipeline.spans import Range, Span
from seisml.source.size.sizer import SIZING_REACH_S
from seisml.store.work import Tables, digest, load_tables, method_digest, save_tables
from seisml.tables.arrivals import is_second_look
from seisml.tables.bulletin import Bulletin
from seisml.tables.onsets import Onsets

_READING_CODE = (
    "detectors/conditioning.py",
    "io/archive.py",
    "io/miniseed.py",
    "io/miniseed_damage.py",
    "io/responses.py",
    "io/waveform_file.py",
    "pipeline/ground_motion.py",
    "pipeline/metadata.py",
    "pipeline/rotation.py",
    "tables/channels.py",
    "tables/timing.py",
    "tables/waveforms.py",
)
DETECTION_CODE = (*_READING_CODE, "detectors", "pipeline/detection.py", "pipeline/scales.py", "pipeline/tiles.py")
ASSOCIATION_CODE = (
    *_READING_CODE,  # magnitudes are measured on the waveforms
    "associators",
    "earth",
    "source",
    "pipeline/association.py",
    "pipeline/search_space.py",
    "pipeline/second_look.py",
)


@dataclass(frozen=True)
class Tasks:
    work: Path
    detection: DetectionStage | None
    association: AssociationStage | None
    earlier_work: Path | None = None  # of another run with the same spans and scans
    large: tuple[str, ...] = ()  # the stages that are worth a GPU, by the names of their methods

    def placed(self, device_for: Callable[[bool, str], torch.device]) -> "Tasks":
        """From the CPU, with each stage on the device for its size."""

        def placed(stage: Any, name: str) -> Any:
            device = device_for(name in self.large, name)
            return stage if device.type == "cpu" else moved(stage, device)

        return replace(
            self, detection=placed(self.detection, "detect"), association=placed(self.association, "associate")
        )

    def can_be_shared(self, stage: str) -> bool:
        """With other processes. A user's own detector may hold anything, and so stays where it was made."""
        if stage == "associate":
            return self.association is not None and self.association.space.predictor.network.device.type == "cpu"
        detection = self.detection
        return (
            detection is not None and detection.device.type == "cpu" and not isinstance(detection.detector, OwnScanner)
        )

    def only(self, stages: Container[str]) -> "Tasks":
        return replace(
            self,
            detection=self.detection if "detect" in stages else None,
            association=self.association if "associate" in stages else None,
        )

    def detect(self, range_s: Range) -> Span:
        assert self.detection is not None
        waveforms = self.detection.digest_within(self.detection.needed_for(range_s))
        inputs = digest(method_digest(*DETECTION_CODE), range_s, waveforms)
        name = f"span-{range_s[0]:.0f}-{inputs}.npz"
        if kept := self._kept(name):
            arrivals, is_faint = kept["arrivals"], is_second_look(kept["arrivals"])
            notes, onsets = tuple(kept["notes"].tolist()), _onsets_of(kept)
            faint, states = arrivals[is_faint], kept["channel_states"]
            return Span(range_s, arrivals[~is_faint], kept["availability"], notes, onsets, faint, states)
        self.detection.waveforms.take_notes()  # those of other times, which must not be kept with this piece
        span = replace(self.detection(range_s), notes=self.detection.waveforms.take_notes())
        pieces = {
            "arrivals": pd.concat([span.arrivals, span.faint]),
            "availability": span.availability,
            "channel_states": span.channel_states,
            "notes": np.array(span.notes, str),
        }
        if onsets := span.onsets:
            pieces |= {
                "levels": onsets.levels,
                "names": np.array(onsets.stations, str),
                "frames": np.array([onsets.first_frame, onsets.rate_hz]),
            }
        save_tables(self.work / name, pieces)
        return span

    def associate(self, block: Block) -> BlockResult:
        assert self.association is not None
        context = block.context
        inputs = digest(method_digest(*ASSOCIATION_CODE), context.arrivals, context.availability, context.faint)
        key = f"{block.index}-{digest(inputs, block.waveforms_digest)}.npz"
        if kept := load_tables(self.work / f"block-{key}"):
            return BlockResult(
                block.index, Bulletin.of_tables(kept), kept["stack"], tuple(kept["notes"].tolist()), kept["loud"]
            )
        scan = self._kept(f"scan-{key}")
        if scan is None and (scan := self.association.scan(block.context)):
            save_tables(self.work / f"scan-{key}", scan)
        result = self.association(block, scan)
        save_tables(
            self.work / f"block-{key}",
            {
                "stack": result.stack,
                "loud": result.loud,
                "notes": np.array(result.notes, str),
                **result.bulletin.tables(),
            },
        )
        return result

    def stamped(self, block: Block) -> Block:
        """Done here, since a worker that associates may hold no detection stage."""
        if self.detection is None:
            return block
        (start_s, end_s), (before_s, after_s) = self.detection.needed_for(block.context.range_s), SIZING_REACH_S
        return replace(block, waveforms_digest=self.detection.digest_within((start_s - before_s, end_s + after_s)))

    def _kept(self, name: str) -> Tables | None:
        return load_tables(self.work / name) or (load_tables(self.earlier_work / name) if self.earlier_work else None)


def _onsets_of(kept: Tables) -> Onsets | None:
    if "levels" not in kept:
        return None
    return Onsets(tuple(kept["names"].tolist()), int(kept["frames"][0]), float(kept["frames"][1]), kept["levels"])
