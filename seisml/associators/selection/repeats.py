"""Candidates at the places of known events, where a search in time alone is cheap and as sharp as the picks."""

from dataclasses import replace

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from seisml.associators.candidates import Candidates, Events
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.parameters import REPEATS, SEARCH
from seisml.batching import affordable, least_between, sum_by, unroll, where
from seisml.earth import geodesy
from seisml.earth.scale import blend
from seisml.source.observations import Associations, Hypocentres
from seisml.source.parameters import LOCATOR


def repeats(likelihood: Likelihood, known: Events, free: Bool[Tensor, " arrival"]) -> Candidates:
    """Origin times at which several free arrivals agree, for sources where ``known`` events were."""
    predictor, evidence = likelihood.predictor, likelihood.evidence
    places = known[_representatives(known, round(blend(REPEATS.most_places, likelihood.remoteness)))]
    predicted = predictor.everywhere(places.place, places.depth_km)
    trust = evidence.label_likelihood / evidence.label_likelihood.amax(1, keepdim=True)
    phases = where(predictor.is_first | (torch.arange(len(predictor.phases), device=free.device) == 1))
    arrival, which = (
        (free[:, None] & (trust[:, predictor.is_s[phases].long()] > SEARCH.least_label_trust)).nonzero().unbind(1)
    )
    place = torch.arange(len(places), device=free.device).repeat_interleave(len(arrival))
    associations = Associations(place, arrival.repeat(len(places)), phases[which].repeat(len(places)))
    observed = evidence.observed[associations.arrival]
    expected = predicted[place, observed.station, associations.phase]
    origin_s = observed.time_s - expected.time_s
    variance_s2 = 2 * (observed.variance[:, 0] + expected.sigma_s**2)
    turn_deg = geodesy.wrapped_deg(observed.azimuth_deg - expected.azimuth_deg)
    miss = (turn_deg**2 / observed.variance[:, 1]).nan_to_num() + (
        (observed.slowness_s_deg - expected.slowness_s_deg) ** 2 / observed.variance[:, 2]
    ).nan_to_num()
    usable = where((expected.detection_probability > 0) & (miss < REPEATS.most_direction_miss))
    key_s, order = (origin_s + place * 1e6)[usable].sort(stable=True)
    kept = usable[order]
    associations, station, origin_s, variance_s2 = (
        associations[kept],
        observed.station[kept],
        origin_s[kept],
        variance_s2[kept],
    )

    reach_s = REPEATS.reach_sigmas * variance_s2.median().nan_to_num().sqrt()
    first = torch.searchsorted(key_s, key_s - reach_s)
    count = torch.searchsorted(key_s, key_s + reach_s) - first

    def fits(trials: Int[Tensor, " trial"]) -> tuple[Tensor, Tensor, Tensor]:
        """Each with the origin times within its reach: which trial, the other, and how well they agree."""
        which, other = unroll(first[trials], count[trials])
        off_s, both_s2 = key_s[other] - key_s[trials][which], variance_s2[other] + variance_s2[trials][which]
        return which, other, torch.exp(-(off_s**2) / both_s2)

    parts = []
    for trials in affordable(count):
        which, other, fit = fits(trials)
        parts.append(sum_by(which, fit * (station[other] != station[trials][which]), len(trials)))
    chosen = _peaks_in_time(origin_s, torch.cat(parts), reach_s * blend(REPEATS.peak_reach, likelihood.remoteness))

    event, other, fit = fits(chosen)
    near = where(fit > REPEATS.least_seed_fit)
    seeds = replace(associations[other[near]], event=event[near])
    seeds = likelihood.assign(seeds, fit[near], len(chosen), compete=False)
    at = places[associations.event[chosen]]
    return likelihood.from_seeds(Hypocentres(at.place, at.depth_km, origin_s[chosen]), seeds, free, LOCATOR.steps)


def _peaks_in_time(origin_s: Tensor, agreeing: Tensor, reach_s: Tensor) -> Int[Tensor, " peak"]:
    """The trials that no trial within reach beats, at any place."""
    good = where(agreeing > REPEATS.fewest_agreeing)
    time_s, order = origin_s[good].sort(stable=True)
    good = good[order]
    first = torch.searchsorted(time_s, time_s - reach_s)
    # Ranks settle ties, for the earlier.
    rank = agreeing[good].argsort(descending=True, stable=True).argsort()
    return good[rank == least_between(rank, first, torch.searchsorted(time_s, time_s + reach_s))]


def _representatives(known: Events, most: int) -> Int[Tensor, " place"]:
    """A few events that stand for all: each in turn the one that brings the most events nearer to a chosen one."""
    points_km = torch.cat((known.place * geodesy.EARTH_RADIUS_KM, known.depth_km[:, None] / 2), dim=1)
    apart_km = torch.cdist(points_km, points_km).sqrt()  # the root, so that a cluster outweighs one far event
    nearest, chosen = apart_km.amax(1) + 1, []
    for _ in range(min(most, len(known))):
        chosen.append(torch.minimum(apart_km, nearest).sum(1).argmin())
        nearest = torch.minimum(nearest, apart_km[chosen[-1]])
    return torch.stack(chosen).unique()
