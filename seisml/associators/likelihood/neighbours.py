"""Noise that neighbours share: what triggers one station may trigger another that stands beside it.

Stations are beside each other when a wave passes between them within the error of a pick. So a tight array in a wide
network counts for little more than one station, while the same array by itself, picked more finely, counts in full.
"""

import numpy as np

from seisml.associators.parameters import BELL_AREA, NOISE
from seisml.earth.geodesy import EARTH_RADIUS_KM


def shared_per_s(place: np.ndarray, station: np.ndarray, time_s: np.ndarray, variance_s2: np.ndarray) -> np.ndarray:
    """At each arrival, the rate that an earlier one at another station leads one to expect. ``time_s`` is in order."""
    per_s = np.zeros(len(time_s))
    for back in range(1, min(NOISE.shared_parents + 1, len(time_s))):
        now, before = slice(back, None), slice(-back)
        apart_km = EARTH_RADIUS_KM * np.linalg.norm(place[station[now]] - place[station[before]], axis=1)
        spread_s2 = variance_s2[now] + variance_s2[before]
        off_s2 = (time_s[now] - time_s[before]) ** 2 + (apart_km / NOISE.shared_km_s) ** 2
        density = 2 * np.exp(-off_s2 / spread_s2 / 2) / (BELL_AREA * np.sqrt(spread_s2))
        per_s[now] = np.maximum(per_s[now], NOISE.shared_chance * density * (station[now] != station[before]))
    return per_s
