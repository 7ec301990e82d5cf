"""Three-dimensional velocity models."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from torch import Tensor

from seisml.earth.projection import Projection

_FADE_SHARE = 0.25  # physics: of the longer side; rays from farther off pass mostly beneath the model


@dataclass(frozen=True)
class Volume:
    """Slownesses at the centres of equal cells, along a map's x and y and then down from sea level."""

    slowness_s_km: Float[np.ndarray, "wave x y z"]  # P, and S unless it follows from ``vp_vs``
    vp_vs: float | None
    corner_km: np.ndarray
    cell_km: np.ndarray
    projection: Projection

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slowness_s_km.shape[1:]

    @property
    def size_km(self) -> np.ndarray:
        return self.cell_km * self.shape

    @property
    def fade_km(self) -> float:
        """Beyond the edge, what sets the model apart from its mean fades over this distance."""
        return _FADE_SHARE * float(self.size_km[:2].max())

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(np.ascontiguousarray(self.slowness_s_km).data)
        digest.update(repr((self.shape, self.corner_km.tolist(), self.cell_km.tolist(), self.projection)).encode())
        return digest.hexdigest()[:16]

    @cached_property
    def mean_slowness_s_km(self) -> Float[np.ndarray, "wave z"]:
        return self.slowness_s_km.mean(axis=(1, 2), dtype=float)

    def position_km(self, place: Float[Tensor, "*n 3"], depth_km: Float[Tensor, "*n"]) -> Float[Tensor, "*n 3"]:
        """From the corner."""
        xy_km = self.projection.xy_km(place)
        position_km = xy_km.new_empty((*np.broadcast_shapes(place.shape[:-1], depth_km.shape), 3))
        position_km[..., :2], position_km[..., 2] = xy_km, depth_km
        return position_km - position_km.new_tensor(self.corner_km)

    def beyond_km(self, position_km: Float[Tensor, "*n 3"]) -> Float[Tensor, "*n 3"]:
        """From the nearest point of the model. The top has no edge: its cells reach up to any ground above."""
        low_km = position_km.new_tensor([0, 0, -np.inf])
        return position_km - position_km.clamp(low_km, position_km.new_tensor(self.size_km))
