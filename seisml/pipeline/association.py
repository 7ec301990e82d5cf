"""The association stage: one block's data in, its events out."""

import math
from dataclasses import dataclass

import pandas as pd
import torch

from seisml.associate.decide import decide
from seisml.associate.describe import describe
from seisml.associate.evidence import gather_evidence
from seisml.associate.likelihood import Judge
from seisml.associate.pedal.associator import Pedal
from seisml.pipeline.setting import Setting
from seisml.pipeline.spans import Span, between
from seisml.settings import Association
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s


@dataclass(frozen=True)
class Block:
    index: int
    context: Span  # all that the block's events may depend on


@dataclass(frozen=True)
class BlockResult:
    index: int
    bulletin: Bulletin  # with the associated arrivals only


class AssociationStage:
    def __init__(self, setting: Setting, settings: Association) -> None:
        self.setting = setting
        self._least_log_odds = math.log(settings.min_probability / (1 - settings.min_probability))
        self._associator = Pedal(setting.predictor, setting.grid, setting.schedule)

    @torch.inference_mode()
    def __call__(self, block: Block) -> BlockResult:
        grid, predictor, schedule = self.setting.grid, self.setting.predictor, self.setting.schedule
        context, used_s = block.context, schedule.used_s(block.index)
        if len(between(context.arrivals, used_s)) < 2:
            return BlockResult(block.index, Bulletin())
        evidence = gather_evidence(context.arrivals, context.availability, predictor, used_s, schedule.duration_s)
        judge = Judge(predictor, grid, evidence)
        candidates = self._associator.candidates(judge, schedule.searched_s(block.index))
        bulletin = describe(decide(judge, candidates, self._least_log_odds), evidence, predictor, grid)
        owned = pd.Series(epoch_s(bulletin.events["time"])).between(*schedule.owned_s(block.index), inclusive="left")
        return BlockResult(block.index, bulletin.select(owned).associated_only())
