"""How fast the detector's clock runs. At speed 5 it takes 500 samples a second for 100, and so reads five times the
frequencies in a fifth of the time."""

import math
from dataclasses import dataclass, field

import pandas as pd
import torch

from seisml.detectors.detector import RATE_HZ
from seisml.earth import geodesy
from seisml.earth.network import Network
from seisml.tables.channels import sensor_merit
from seisml.tables.stations import station_ids

USUAL_APERTURE_KM = 100.0  # what speed 1 suits, and what is assumed with no station list
# The usual rates over 100 Hz. Each cuts ten minutes into equal tiles of whole frames.
_SPEEDS = (1.0, 2.0, 2.5, 4.0, 5.0, 8.0, 10.0, 20.0, 25.0, 40.0, 50.0, 100.0)
_MOST_SLOWING = 4.0  # of measurement against detection: a tile's margins hold no more
_TINY_APERTURE_KM, _TINY_SPEED = 3.0, 4.0


@dataclass(frozen=True)
class Scales:
    usual: float  # of the network as a whole, and of its onset functions
    measuring: float  # amplitudes are compared between stations, so all are read in one band
    follows_rate: bool = False
    fastest: dict[str, float] = field(default_factory=dict)  # by station

    @classmethod
    def by_rate(cls, extents: pd.DataFrame, network: Network | None) -> "Scales":
        """Each sensor is read at its own rate, but for frequencies that would die on the way to the next station."""
        fastest = {} if network is None else _fastest(network)
        speeds = sorted(station_speeds(extents, fastest).values())
        usual = speeds[(len(speeds) - 1) // 2]
        by_size = math.inf if network is None else USUAL_APERTURE_KM / (network.aperture_km or USUAL_APERTURE_KM)
        return cls(usual, _nearest(min(usual, by_size)), True, fastest)

    @classmethod
    def by_aperture(cls, extents: pd.DataFrame, aperture_km: float) -> "Scales":
        """For the detectors that read few bands, and for users' own."""
        is_tiny = aperture_km < _TINY_APERTURE_KM and extents["rate_hz"].median() >= 2.5 * RATE_HZ
        return cls(_TINY_SPEED, _TINY_SPEED) if is_tiny else cls(1.0, 1.0)

    def speed(self, station: str, rate_hz: float) -> float:
        return (
            _nearest(min(rate_hz / RATE_HZ, self.fastest.get(station, math.inf))) if self.follows_rate else self.usual
        )

    def slowing(self, speed: float) -> float:
        """How much slower than a record of this speed its picks are measured."""
        return min(max(speed / self.measuring, 1.0), _MOST_SLOWING)


def station_speeds(extents: pd.DataFrame, fastest: dict[str, float]) -> dict[str, float]:
    """By the rate of each station's best kind of sensor."""
    channels = extents.drop_duplicates(["network", "station", "channel", "rate_hz"])
    rows = zip(station_ids(channels), channels["channel"], channels["rate_hz"], strict=True)
    best_last = sorted(rows, key=lambda row: (sensor_merit(row[1], 3, row[2]), row[2]))
    return {name: _nearest(min(rate_hz / RATE_HZ, fastest.get(name, math.inf))) for name, _, rate_hz in best_last}


def _fastest(network: Network) -> dict[str, float]:
    """At a Q of 200 and 6 km/s, a wave of 10 Hz keeps 7% of its amplitude over 100 km, and one of 100 Hz over 10."""
    if len(network) < 2:
        return {}
    chords = torch.cat([torch.cdist(part, network.place).kthvalue(2).values for part in network.place.split(1024)])
    spacing_km = (geodesy.EARTH_RADIUS_KM * chords).clamp(min=1e-3)
    return dict(zip(network.ids, (USUAL_APERTURE_KM / spacing_km).tolist(), strict=True))


def _nearest(speed: float) -> float:
    """
    >>> [_nearest(rate_hz / 100) for rate_hz in (40, 125, 199.99, 250, 512, 48000)]
    [1.0, 1.0, 2.0, 2.5, 5.0, 100.0]
    """
    return min(_SPEEDS, key=lambda usual: abs(math.log(usual / speed)))
