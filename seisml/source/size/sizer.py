"""Sizing a bulletin: which measurements each event gets, from what there is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from seisml.batching import host, tensor
from seisml.earth.geodesy import KM_PER_DEG
from seisml.earth.predictions import Predictor
from seisml.earth.travel_times import global_travel_times
from seisml.earth.velocity import standard_model
from seisml.errors import Notes
from seisml.source.size import long_period, overlap
from seisml.source.size.inversion import RANGE_DEG, Solution, invert
from seisml.source.size.long_period import PWave
from seisml.source.size.motion import IN_NOISE, UNFINISHED, Range, Sensors, traces_by_sensor
from seisml.source.size.network import IMPOSSIBLE, least_sizes, with_magnitudes
from seisml.source.size.paths import LONG_RUPTURE_FROM, READING, paths_of, rupture_s, s_window_end_s
from seisml.source.size.rays import metres_per_moment_rate
from seisml.source.size.scales import ML_FARTHEST_KM, Scales
from seisml.source.size.short_period import from_arrivals, from_waveforms
from seisml.source.size.site_terms import kept_site_terms, site_terms
from seisml.source.size.spectra import LONGEST_RUPTURE_S, moment_magnitudes
from seisml.source.size.tensor_rows import fit_rows, tensor_row
from seisml.store.fits import veith_clawson
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import conform, empty
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.waveforms import Instruments, Waveforms

LARGE = 5.3  # from this mb or ML on, the long periods are measured too
_LONG_RANGE_DEG = (8.0, 95.0)
_BEFORE_P_S, _AFTER_P_S = 300.0, 620.0
_LONGEST_ML_RUPTURE_S = 60.0
SIZING_REACH_S = (600.0, 1800.0)  # no record is read from further before an origin, or after it
_ROUNDED = {"magnitude": 2, "period_s": 3, "duration_s": 1, "distance_km": 2, "snr": 2, "site_term": 2}


@dataclass(frozen=True)
class Sizer:
    predictor: Predictor
    scales: Scales
    waveforms: Waveforms | None
    codes: dict[str, tuple[str, str]]  # under which each station's waveforms are recorded
    instruments: Instruments
    least_for_mw: float = 4.0  # budget: just below where Mw is preferred, so that few events pay for spectra

    @cached_property
    def _globe(self) -> Predictor:
        if self.predictor.table.has_teleseismic_phases:
            return self.predictor
        return Predictor(self.predictor.network, global_travel_times(standard_model("iasp91"), veith_clawson()))

    @property
    def reads_waveforms(self) -> bool:
        return self.waveforms is not None and any(
            epoch.counts_per_m_s for epochs in self.instruments.values() for epoch in epochs
        )

    def __call__(
        self, bulletin: Bulletin, notes: Notes, around: Bulletin | None = None, earlier: pd.DataFrame | None = None
    ) -> Bulletin:
        """``around`` holds the other events and arrivals of that time, whose waves must not be taken for these.

        ``earlier`` are the readings of an event that is sized again by itself, and so keeps its site terms.
        """
        if bulletin.events.empty:
            return bulletin
        if not self.reads_waveforms and bulletin.arrivals["amplitude_nm"].isna().all():
            notes.add(f"not every event has a magnitude, because {self._why_empty(bulletin)}")
            return replace(bulletin, sizes={name: empty(columns) for name, columns in SIZE_TABLES.items()})
        own, every = bulletin.events["event_id"], overlap.with_neighbours(bulletin, around or Bulletin())
        tensors, fits = [], []
        if self.reads_waveforms:
            paths = self._paths(every)
            paths = paths[paths["name"].isin(self.codes)]
            stations = self._short_period(paths)
            sizes = least_sizes(stations)
            with_p = self._with_p(stations, paths, own).reset_index(drop=True)
            with_p["site_term"] = site_terms(with_p) if earlier is None else kept_site_terms(with_p, earlier)
            paths = overlap.clear_paths(paths, stations, sizes)
            paths = paths[paths["event_id"].isin(own)]
            rows = self._spectra(paths, sizes)
            # With no short-period reading, only the long periods can tell whether it is large.
            is_hidden = own.isin(stations["event_id"][stations["excluded"] == overlap.OTHERS_WAVES])
            for event_id in own[(own.map(sizes) >= LARGE) | (own.map(sizes).isna() & ~is_hidden)]:
                found, solution = self._long_period(paths[paths["event_id"] == event_id])
                rows += found
                if solution:
                    tensors.append(tensor_row(event_id, solution))
                    fits.append(fit_rows(event_id, solution))
            stations = pd.concat([with_p[with_p["excluded"] != UNFINISHED], pd.DataFrame(rows)])
        else:
            paths = self._paths(every)
            picks = every.picks().merge(paths[[*READING, "mb_depth_km", "hypocentral_km"]])
            stations = overlap.marked_in_arrivals(from_arrivals(picks, self.scales), paths, every, self.scales)

        stations = conform(stations[stations["event_id"].isin(own)], SIZE_TABLES["station_magnitudes"])
        tables = {
            "magnitudes": pd.DataFrame(),
            "station_magnitudes": stations.sort_values(["event_id", "magnitude_type", "distance_km"]),
            "tensors": pd.DataFrame(tensors),
            "waveform_fits": pd.concat(fits) if fits else pd.DataFrame(),
        }
        tables = {name: conform(table, SIZE_TABLES[name]) for name, table in tables.items()}
        stations = tables["station_magnitudes"].round(_ROUNDED)
        stations["amplitude_nm"] = np.array([float(f"{value:.6g}") for value in stations["amplitude_nm"]])
        tables["station_magnitudes"] = stations
        sized = with_magnitudes(replace(bulletin, sizes=tables))
        if sized.events["magnitude"].isna().any():
            notes.add(f"not every event has a magnitude, because {self._why_empty(sized)}")
        return sized

    def last_window_s(self, events: pd.DataFrame) -> np.ndarray:
        """From each origin to the end of its last window, if its rupture is half as long again as it seems."""
        paths = self._paths(Bulletin(events))
        length_s = np.minimum(
            rupture_s(paths["event_id"].map(events.set_index("event_id")["magnitude"])), LONGEST_RUPTURE_S
        )
        end_s = s_window_end_s(paths["origin_s"], paths["s_s"]).where(
            paths["distance_km"] <= ML_FARTHEST_KM, paths["p_s"]
        )
        last_s = (end_s + 3 * length_s - paths["origin_s"]).groupby(paths["event_id"]).max()
        return events["event_id"].map(last_s).to_numpy(float)

    def _why_empty(self, sized: Bulletin) -> str:
        stations = sized.sizes.get("station_magnitudes", empty(SIZE_TABLES["station_magnitudes"]))
        unsized = sized.events[sized.events["magnitude"].isna()]
        reasons = set(stations["excluded"][stations["event_id"].isin(unsized["event_id"])])
        if IMPOSSIBLE in reasons:
            return "the amplitudes give impossible sizes. Check their units (nm), waveform_unit and the gains"
        if self.reads_waveforms:
            return (
                "no record with a known response spans the event, unclipped and clear of noise and other events; "
                "station_magnitudes.csv lists any tried"
            )
        if self.waveforms is not None:
            if any(epoch.is_bypassed for epochs in self.instruments.values() for epoch in epochs):
                return "the records are not counts, and their unit is unknown"
            return "no instrument responses are known for these records; they come from stations= as StationXML"
        if sized.arrivals["amplitude_nm"].isna().all():
            return "the arrivals have no amplitude_nm"
        return (
            f"ML needs an amplitude on an S within {ML_FARTHEST_KM:,.0f} km, and "
            "mb an amplitude and period on a P at 20 to 100°, clear of other events' waves"
        )

    def _paths(self, bulletin: Bulletin) -> pd.DataFrame:
        return paths_of(bulletin, self.predictor, lambda: self._globe)

    def _sensors(self, name: str, ranges_s: list[Range]) -> Iterator[Sensors]:
        """For each range, from one reading of the station's waveforms."""
        assert self.waveforms is not None
        segments = self.waveforms.read(*self.codes[name], min(ranges_s)[0], max(end_s for _, end_s in ranges_s))
        return (traces_by_sensor(segments, range_s, self.instruments, 9.0) for range_s in ranges_s)

    def _short_period(self, paths: pd.DataFrame) -> pd.DataFrame:
        readings = from_waveforms(paths.assign(rupture_s=0.0), self._sensors, self.scales)
        # A large rupture is still radiating when the usual window closes.
        sizes = paths["event_id"].map(least_sizes(readings))
        again = paths.assign(rupture_s=np.minimum(rupture_s(sizes), _LONGEST_ML_RUPTURE_S))
        again = again[(sizes > LONG_RUPTURE_FROM) & (again["distance_km"] <= ML_FARTHEST_KM)]
        if len(again):
            stands = ~readings["event_id"].isin(again["event_id"]) | (readings["magnitude_type"] == "mb")
            readings = pd.concat([readings[stands], from_waveforms(again, self._sensors, self.scales)])
        return overlap.marked_in_waveforms(readings)

    def _with_p(self, readings: pd.DataFrame, paths: pd.DataFrame, event_ids: pd.Series) -> pd.DataFrame:
        """Where an event's S is hidden at most of the stations that picked it, its P is read there instead."""
        paths = paths.sort_values("p_s", kind="stable")
        paths = paths.assign(next_p_s=paths.groupby("name")["p_s"].shift(-1), rupture_s=0.0)
        picked = paths[paths["is_picked"] & paths["event_id"].isin(event_ids)]
        picked = picked.merge(readings.loc[readings["magnitude_type"] == "ML", [*READING, "excluded"]].astype(str))
        is_hidden = picked["excluded"].isin([IN_NOISE, overlap.OTHERS_WAVES])
        wanted = picked[is_hidden & (is_hidden.groupby(picked["event_id"]).transform("mean") > 0.5)]
        if wanted.empty:
            return readings
        of_p = from_waveforms(wanted.drop(columns="excluded"), self._sensors, self.scales, from_p=True)
        return pd.concat([readings, of_p]).drop_duplicates([*READING, "magnitude_type"], keep="last")

    def _spectra(self, paths: pd.DataFrame, sizes: pd.Series) -> list[dict]:
        paths = paths.assign(size=paths["event_id"].map(sizes))
        paths = paths[(paths["size"] >= self.least_for_mw) & (paths["distance_km"] <= ML_FARTHEST_KM)]
        return moment_magnitudes(paths.dropna(subset="s_s"), self._sensors, self.predictor.table.model)

    def _long_period(self, paths: pd.DataFrame) -> tuple[list[dict], Solution | None]:
        waves = self._p_waves(paths[(paths["distance_km"] / KM_PER_DEG).between(*_LONG_RANGE_DEG)])
        if not waves:
            return [], None
        event_id, depth_km, model = (
            paths["event_id"].iloc[0],
            max(paths["depth_km"].iloc[0], 0),
            self._globe.table.model,
        )
        far = [wave for wave in waves if RANGE_DEG[0] - 0.5 <= wave.distance_km / KM_PER_DEG <= RANGE_DEG[1]]
        durations_s = [long_period.rupture_duration_s(wave) for wave in far or waves]
        duration_s, rows = float(np.median(durations_s)), []
        for wave in waves:
            magnitude, peak_m, noise_m = long_period.mwp(wave, duration_s)
            is_clipped = wave.trace.is_clipped(wave.p_s, wave.p_s + min(duration_s, wave.until_s))
            row = {
                "event_id": event_id,
                "network": wave.network,
                "station": wave.station,
                "channel": wave.trace.channel.channel,
                "distance_km": wave.distance_km,
            }
            row |= {
                "amplitude_nm": 1e9 * peak_m,
                "excluded": "clipped" if is_clipped else "below the noise" if peak_m < 3 * noise_m else "",
            }
            rows.append(row | {"magnitude_type": "Mwp", "magnitude": magnitude})
            if (index := next((i for i, other in enumerate(far) if other is wave), None)) is not None:
                gain = metres_per_moment_rate(
                    model, depth_km, *np.array([[wave.distance_km], [wave.slowness_s_km], [wave.bend]])
                )[0]
                row |= {
                    "excluded": row["excluded"] or ("record too short" if wave.until_s < 0.8 * duration_s else ""),
                    "duration_s": durations_s[index],
                }
                rows.append(row | {"magnitude_type": "Mwpd", "magnitude": long_period.mwpd(wave, duration_s, gain)})
        size = least_sizes(pd.DataFrame(rows)).max()
        if not size >= LARGE:
            return rows, None
        sound = {(row["network"], row["station"]) for row in rows if not row["excluded"]}
        return rows, invert(model, [wave for wave in far if (wave.network, wave.station) in sound], depth_km, size)

    def _p_waves(self, paths: pd.DataFrame) -> list[PWave]:
        assert self.waveforms is not None
        if paths.empty:
            return []
        globe, device = self._globe.uncorrected, self.predictor.network.device
        # Slowness is differenced over 10°, as the long periods do not feel the model's small kinks.
        distance_km = tensor(paths["distance_km"], device)[:, None] + tensor([-5, 0, 5, 0], device) * KM_PER_DEG
        phase = tensor([0, 0, 0, [each.name for each in globe.phases].index("PP")], device, torch.long)
        predicted = globe.along(distance_km, distance_km, tensor(paths["depth_km"], device)[:, None], phase[:1], phase)
        slowness, time_s, waves = host(predicted.slowness_s_km), host(predicted.time_s), []
        for path, p, times in zip(paths.itertuples(), slowness, time_s, strict=True):
            if path.rival_s < path.p_s + 25:
                continue
            range_s = (path.p_s - _BEFORE_P_S, path.p_s + _AFTER_P_S)
            sensors = traces_by_sensor(
                self.waveforms.read(*self.codes[path.name], *range_s), range_s, self.instruments, 0.9
            )
            traces = (
                t
                for vertical, *_ in sensors
                for t in vertical
                if t.is_broadband
                and t.segment.start_s <= path.p_s - long_period.QUIET_S
                and t.segment.end_s > path.p_s + 20
            )
            if trace := next(traces, None):
                until_s, pp_s = (
                    np.nanmin([trace.segment.end_s, path.s_s - 5, path.rival_s - 5]) - path.p_s,
                    times[3] - times[1],
                )
                bend = (p[2] - p[0]) / (10 * KM_PER_DEG)
                waves.append(
                    PWave(
                        path.network,
                        path.station,
                        trace,
                        path.origin_s,
                        path.p_s,
                        until_s,
                        pp_s,
                        path.distance_km,
                        path.azimuth_deg,
                        p[1],
                        bend,
                    )
                )
        return waves
