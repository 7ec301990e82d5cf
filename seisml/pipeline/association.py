"""The association stage: one block's data in, its events out."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

from seisml.associators.convert import from_bulletin, to_bulletin
from seisml.associators.likelihood.evidence import Evidence, gather_evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import BLOCKS
from seisml.associators.protocol import STACK_COLUMNS, Scan, Setup
from seisml.associators.registry import ASSOCIATORS
from seisml.associators.unexplained import LOUD_COLUMNS, loud_unexplained
from seisml.batching import tensor
from seisml.errors import InputError, Notes
from seisml.pipeline.search_space import SearchSpace
from seisml.pipeline.second_look import with_second_look
from seisml.pipeline.spans import Range, Span, between
from seisml.settings import Association
from seisml.source.parameters import RESIDUALS
from seisml.source.size.sizer import Sizer
from seisml.tables.arrivals import is_evidence
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import empty
from seisml.tables.times import duration_text, epoch_s, iso


class Flood(InputError):
    """More arrivals than can be associated."""


@dataclass(frozen=True)
class Block:
    index: int
    context: Span  # all that the block's events may depend on
    waveforms_digest: str = ""  # of those that its onset functions and magnitudes come from


@dataclass(frozen=True)
class BlockResult:
    index: int
    bulletin: Bulletin  # with the associated arrivals only
    stack: pd.DataFrame = field(default_factory=lambda: empty(STACK_COLUMNS))
    notes: tuple[str, ...] = ()
    loud: pd.DataFrame = field(default_factory=lambda: empty(LOUD_COLUMNS))  # arrivals that no event explains


@dataclass(frozen=True)
class Present:
    """What a search in a live feed knows beside its arrivals."""

    heard_until_s: np.ndarray  # by station
    resting: Bulletin  # the events of the context that are no longer searched for


class AssociationStage:
    def __init__(self, space: SearchSpace, settings: Association, frame_hz: float, sizer: Sizer | None = None) -> None:
        self.space, self.sizer = space, sizer
        # Our own detector labels as noise only what the SNR screen has ruled out; in a given table N is just a hint.
        self._drops_noise = sizer is not None and sizer.waveforms is not None
        self.least_log_odds = math.log(settings.min_probability / (1 - settings.min_probability))
        setup = Setup(space.predictor, space.grid, space.timing, settings.associator, self.least_log_odds, frame_hz)
        self.associator = ASSOCIATORS[settings.associator.name](setup)

    @torch.inference_mode()
    def scan(self, context: Span) -> Scan:
        return self.associator.scan(context.onsets) if context.onsets else {}

    def __call__(self, block: Block, scan: Scan | None = None) -> BlockResult:
        timing, scan, notes = self.space.timing, scan or self.scan(block.context), Notes()
        found, evidence = self._search(block.context, timing.searched_s(block.index), scan)
        bulletin = found.during(timing.owned_s(block.index)).associated_only()
        around = replace(found, arrivals=pd.concat([found.arrivals, block.context.arrivals]))
        bulletin = self.sized(bulletin, notes, around)
        if block.context.faint is not None:
            bulletin = with_second_look(bulletin, block.context.faint, self.space.predictor)
        if (is_unweighted := block.context.arrivals["prior_weight"] == 0).any():  # these too join without a say
            unweighted = block.context.arrivals[is_unweighted].reset_index(drop=True)
            bulletin = with_second_look(bulletin, unweighted, self.space.predictor, RESIDUALS.defining_sigmas)
        result = BlockResult(block.index, bulletin, notes=tuple(notes))
        own_s = (block.index * timing.block_s, (block.index + 1) * timing.block_s)
        if evidence is not None:
            loud = loud_unexplained(evidence, found.associations["arrival_id"], timing.duration_s)
            result = replace(result, loud=between(loud, own_s))
        return replace(result, stack=self.associator.stack_rows(scan, own_s)) if scan else result

    @torch.inference_mode()
    def sized(self, bulletin: Bulletin, notes: Notes, around: Bulletin) -> Bulletin:
        """A wave from outside has no place to be sized from."""
        if self.sizer is None:
            return bulletin
        is_wave = bulletin.events["depth_km"].isna()
        sized = self.sizer(bulletin.select(~is_wave), notes, around.select(around.events["depth_km"].notna()))
        if not is_wave.any():
            return sized
        events = pd.concat([sized.events, bulletin.events[is_wave]]).sort_values(
            "time", kind="stable", ignore_index=True
        )
        return replace(bulletin, events=events, sizes=sized.sizes)

    def events(self, context: Span, searched_s: Range, scan: Scan, present: Present | None = None) -> Bulletin:
        return self._search(context, searched_s, scan, present)[0]

    @torch.inference_mode()
    def _search(
        self, context: Span, searched_s: Range, scan: Scan, present: Present | None = None
    ) -> tuple[Bulletin, Evidence | None]:
        grid, predictor, timing = self.space.grid, self.space.predictor, self.space.timing
        used_s = (searched_s[0], searched_s[1] + timing.longest_s)
        context = replace(context, arrivals=context.arrivals[is_evidence(context.arrivals)])
        if self._drops_noise:
            context = replace(context, arrivals=context.arrivals[context.arrivals["phase"] != "N"])
        if len(between(context.arrivals, used_s)) < 2:
            return Bulletin(), None
        refuse_floods(context.arrivals, timing.first_s, len(predictor.network))
        range_s = used_s if present is None else (context.range_s[0], used_s[1])
        evidence = gather_evidence(
            context.arrivals, context.availability, predictor, range_s, timing.usual_s, self.space.calibration
        )
        if present is not None:
            heard_until_s = tensor(present.heard_until_s - evidence.zero_s, predictor.network.device)
            evidence = replace(evidence, heard_until_s=heard_until_s)
        likelihood = Likelihood(predictor, grid, evidence)
        if present is not None:
            likelihood.past = from_bulletin(likelihood, present.resting, searched_s[0])
        found = self.associator.events(likelihood, searched_s, context.onsets, scan)
        return to_bulletin(found, evidence, predictor, grid), evidence


def refuse_floods(arrivals: pd.DataFrame, first_s: float, n_stations: int) -> None:
    """So many fit any event anywhere: they would take very long, and mean nothing."""
    time_s, most = epoch_s(arrivals["time"]), min(BLOCKS.flood_per_station * n_stations, BLOCKS.flood_in_all)
    counts = np.searchsorted(time_s, time_s + first_s) - np.arange(len(time_s))
    if len(counts) and counts.max() > most:
        raise Flood(
            f"{counts.max():,} arrivals in the {duration_text(first_s)} from "
            f"{iso(time_s[counts.argmax()])}, over the limit of "
            f"{most:,} for this network; check their times, or keep only the better picks"
        )
