"""A medium whose speed grows along a tilted direction, as NonLinLoc grids and as travel times in closed form.

Nothing here uses seisml. Places are km east, north and down in NonLinLoc's SIMPLE map.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

KM_PER_DEG, VP_VS, START = 6371.0087714 * np.pi / 180, 1.75, pd.Timestamp("2021-03-01", tz="UTC")


@dataclass(frozen=True)
class Tilted:
    shape: tuple[int, int, int] = (81, 81, 31)
    step_km: float = 1.0
    top_km: float = -2.0
    vp_km_s: float = 4.8  # at the origin
    gradient: tuple[float, float, float] = (0.015, -0.008, 0.06)  # per s
    latitude: float = 46.0
    longitude: float = 8.0

    @property
    def corner_km(self) -> np.ndarray:
        return np.array([*(-(n - 1) * self.step_km / 2 for n in self.shape[:2]), self.top_km])

    def vp(self, at_km: np.ndarray) -> np.ndarray:
        return self.vp_km_s + at_km @ self.gradient

    def p_time_s(self, one_km: np.ndarray, other_km: np.ndarray) -> np.ndarray:
        slope, apart_km2 = np.linalg.norm(self.gradient), ((one_km - other_km) ** 2).sum(-1)
        return np.arccosh(1 + slope**2 * apart_km2 / (2 * self.vp(one_km) * self.vp(other_km))) / slope

    def write(self, folder: Path, waves: str = "PS") -> Path:
        """As SLOW_LEN, sampled in the middle of each cell as Vel2Grid does. Returns P's header."""
        middles_km = self.corner_km + self.step_km * (np.moveaxis(np.indices(self.shape), 0, -1) + 0.5)
        numbers = " ".join(map(str, (*self.shape, *self.corner_km, *[self.step_km] * 3)))
        folder.mkdir(parents=True, exist_ok=True)
        for wave in waves:
            values = self.step_km / self.vp(middles_km) * (VP_VS if wave == "S" else 1)
            values.astype("<f4").tofile(folder / f"model.{wave}.mod.buf")
            (folder / f"model.{wave}.mod.hdr").write_text(
                f"{numbers} SLOW_LEN FLOAT\n"
                f"TRANSFORM  SIMPLE LatOrig {self.latitude}  LongOrig {self.longitude}  RotCW 0.0\n"
            )
        return folder / "model.P.mod.hdr"

    def profile(self) -> pd.DataFrame:
        """The 1-D model that holds under the origin."""
        depth_km = np.array([self.top_km, self.top_km + self.shape[2] * self.step_km])
        vp = self.vp_km_s + self.gradient[2] * depth_km
        return pd.DataFrame({"depth_km": depth_km, "vp": vp, "vs": vp / VP_VS})

    def degrees(self, at_km: np.ndarray) -> pd.DataFrame:
        latitude = self.latitude + at_km[:, 1] / KM_PER_DEG
        east_deg = at_km[:, 0] / KM_PER_DEG / np.cos(np.radians(latitude))
        return pd.DataFrame({"latitude": latitude, "longitude": (self.longitude + east_deg + 180) % 360 - 180})

    def scene(
        self, n_stations: int, n_events: int, pick_sigma_s: float, seed: int = 0
    ) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Stations up to 1.5 km high, events 2 to 15 km deep, and every P and S with Gaussian errors."""
        random, reach_km = np.random.default_rng(seed), -0.8 * self.corner_km[:2]
        station_km = random.uniform([*-reach_km, -1.5], [*reach_km, 0], (n_stations, 3))
        event_km = random.uniform([*-0.7 * reach_km, 2], [*0.7 * reach_km, 15], (n_events, 3))
        codes = [f"S{number:02}" for number in range(n_stations)]
        stations = self.degrees(station_km).assign(network="XX", station=codes, elevation_m=-1000 * station_km[:, 2])
        origin_s = 90 * np.arange(n_events) + random.uniform(0, 30, n_events)
        events = self.degrees(event_km).assign(depth_km=event_km[:, 2], event_id=[f"e{n}" for n in range(n_events)])
        time_s = self.p_time_s(event_km[:, None], station_km)[..., None] * [1, VP_VS] + origin_s[:, None, None]
        time_s += random.normal(0, pick_sigma_s, time_s.shape)
        picks = pd.MultiIndex.from_product([events["event_id"], codes, ["P", "S"]])
        picks = picks.to_frame(index=False, name=["event_id", "station", "phase"])
        picks = picks.assign(network="XX", time=_times(time_s.ravel())).sort_values("time", ignore_index=True)
        return stations, events.assign(time=_times(origin_s)), picks


def _times(seconds: np.ndarray) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(seconds, unit="s").round("ms")
