"""Events of a bulletin as the likelihood sees them: the inverse of ``describe``."""

from dataclasses import replace

import pandas as pd
import torch

from seisml.associators.likelihood import Judge, Past
from seisml.batching import tensor
from seisml.earth.network import places
from seisml.earth.phases import phase_index
from seisml.source.observations import Hypocentres, Links
from seisml.tables.bulletin import Bulletin
from seisml.tables.times import epoch_s


def recall(judge: Judge, bulletin: Bulletin, before_s: float) -> Past:
    """The events stay where they are, with their own odds. No arrival from before ``before_s`` is free, either."""
    evidence, device, events = judge.evidence, judge.predictor.network.device, bulletin.events
    time_s = epoch_s(events["time"]) - evidence.zero_s
    at = Hypocentres(places(events, device), tensor(events["depth_km"], device), tensor(time_s, device))
    picks = bulletin.associations
    columns = (
        pd.Index(events["event_id"]).get_indexer(picks["event_id"]),
        pd.Index(evidence.arrivals["arrival_id"]).get_indexer(picks["arrival_id"]),
        [
            phase_index(judge.predictor.phases, *pick)
            for pick in zip(picks["phase"], picks["distance_deg"], strict=True)
        ],
    )
    links = Links(*(tensor(column, device, torch.long) for column in columns))
    links = links[(links.arrival >= 0) & (links.phase >= 0)]  # a pick may have been made again, or be too old
    found = judge.fit(at, links[links.event.argsort(stable=True)], n_steps=0)
    is_whole = found.events.log_odds.isfinite()
    log_odds = tensor(events["probability"], device).logit(1e-6).nan_to_num()
    taken = (evidence.observed.time_s < before_s - evidence.zero_s).index_fill(0, links.arrival, True)
    return Past(replace(found, events=replace(found.events, log_odds=log_odds)).select(is_whole), taken)
