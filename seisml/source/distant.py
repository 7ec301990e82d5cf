"""Telling a wave from far outside a regional grid from an event inside it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from seisml.batching import sum_by
from seisml.source.observations import Associations

_FEWEST_ARRIVALS = 5
_ONE_PHASE_SHARE = 0.75


def is_plane_wave(
    associations: Associations,
    n_events: int,
    offset_km: Float[Tensor, "association 2"],  # of the station
    time_s: Float[Tensor, " association"],
    residual_s: Float[Tensor, " association"],
    variance_s2: Float[Tensor, " association"],
) -> Bool[Tensor, " event"]:
    """Events that are nearly all one phase, whose times a flat front explains as well as their own curved one."""
    n_s, n_associations = (
        sum_by(associations.event, (associations.phase == 1).double(), n_events),
        torch.bincount(associations.event, minlength=n_events),
    )
    used = ((associations.phase == 1) == (n_s > n_associations / 2)[associations.event]).double()
    n_used = sum_by(associations.event, used, n_events)
    since_s = time_s - (sum_by(associations.event, time_s, n_events) / n_associations)[associations.event]
    design, weight = torch.cat((offset_km, torch.ones_like(offset_km[:, :1])), 1), used / variance_s2
    for _ in range(3):
        normal = sum_by(associations.event, weight[:, None, None] * design[:, :, None] * design[:, None], n_events)
        plane = torch.linalg.solve_ex(
            normal, sum_by(associations.event, (weight * since_s)[:, None] * design, n_events)
        )[0]
        off_s = since_s - (design * plane[associations.event]).sum(1)
        weight = used / (variance_s2 + off_s**2 / 4)
    flat, curved = (
        sum_by(associations.event, used * torch.log1p(r**2 / variance_s2 / 4), n_events) for r in (off_s, residual_s)
    )
    return (n_used >= _FEWEST_ARRIVALS) & (n_used >= _ONE_PHASE_SHARE * n_associations) & (flat < curved + 0.5)
