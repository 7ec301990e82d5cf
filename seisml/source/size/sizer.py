"""Sizing a bulletin: which measurements each event gets, from what there is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from seisml.batching import host, tensor
from seisml.earth import geodesy
from seisml.earth.geodesy import KM_PER_DEG
from seisml.earth.network import places
from seisml.earth.predictions import Predictor
from seisml.earth.travel_times import global_travel_times
from seisml.earth.velocity import standard_model
from seisml.errors import Notes
from seisml.source.size import long_period
from seisml.source.size.inversion import RANGE_DEG, Solution, invert
from seisml.source.size.long_period import PWave
from seisml.source.size.motion import traces_by_sensor
from seisml.source.size.network import IMPOSSIBLE, network_magnitudes, preferred
from seisml.source.size.rays import metres_per_moment_rate
from seisml.source.size.short_period import MB_RANGE_DEG, ML_FARTHEST_KM, Scales, StationRecord, from_arrivals
from seisml.source.size.tensor_rows import fit_rows, tensor_row
from seisml.store.fits import veith_clawson
from seisml.tables.bulletin import Bulletin, flagged
from seisml.tables.columns import conform
from seisml.tables.sizes import SIZE_TABLES
from seisml.tables.times import epoch_s
from seisml.tables.waveforms import Instruments, Waveforms

LARGE = 5.3  # from this mb or ML on, the long periods are measured too
_LONG_RANGE_DEG = (8.0, 95.0)
_BEFORE_P_S, _AFTER_P_S = 300.0, 620.0
_APART_S = 120.0  # events farther apart than this are cut out separately


@dataclass(frozen=True)
class Sizer:
    predictor: Predictor
    scales: Scales
    waveforms: Waveforms | None
    codes: dict[str, tuple[str, str]]  # under which each station's waveforms are recorded
    instruments: Instruments

    @cached_property
    def _globe(self) -> Predictor:
        if self.predictor.table.is_global:
            return self.predictor
        return Predictor(self.predictor.network, global_travel_times(standard_model("iasp91"), veith_clawson()))

    @property
    def _reads_waveforms(self) -> bool:
        return self.waveforms is not None and any(
            epoch.counts_per_m_s for epochs in self.instruments.values() for epoch in epochs
        )

    def __call__(self, bulletin: Bulletin, notes: Notes) -> Bulletin:
        events = bulletin.events
        if events.empty:
            return bulletin
        tensors, fits = [], []
        if self._reads_waveforms:
            paths = self._paths(bulletin)
            rows = self._short_period(paths, {})
            sizes = self._sizes(rows)
            # A large rupture is still radiating when the usual window closes.
            rupture_s = (10 ** (sizes[sizes > 4.5] / 2 - 2)).clip(upper=60)
            if again := set(rupture_s.index) & set(paths["event_id"][paths["distance_km"] <= ML_FARTHEST_KM]):
                rows = [row for row in rows if row["event_id"] not in again]
                rows += self._short_period(paths[paths["event_id"].isin(again)], rupture_s.to_dict())
            # With no short-period reading, only the long periods can tell whether it is large.
            for event_id in events["event_id"][~(events["event_id"].map(sizes) < LARGE)]:
                found, solution = self._long_period(paths[paths["event_id"] == event_id])
                rows += found
                if solution:
                    tensors.append(tensor_row(event_id, solution))
                    fits.append(fit_rows(event_id, solution))
            stations = pd.DataFrame(rows)
        else:
            stations = from_arrivals(self._picks(bulletin), self.scales)

        stations = conform(stations, SIZE_TABLES["station_magnitudes"]).sort_values(
            ["event_id", "magnitude_type", "distance_km"]
        )
        magnitudes, stations = network_magnitudes(stations)
        best = preferred(magnitudes)
        events = events.assign(
            magnitude=events["event_id"].map(best["magnitude"]),
            magnitude_type=events["event_id"].map(best["magnitude_type"]).astype(object).fillna("").astype(str),
        )
        is_absurd = events["magnitude"].isna() & events["event_id"].isin(
            stations["event_id"][stations["excluded"] == IMPOSSIBLE]
        )
        if events["magnitude"].isna().any():
            notes.add(f"where a magnitude is empty, {self._why_empty(bulletin, bool(is_absurd.any()))}")
        rounded = {"magnitude": 2, "amplitude_nm": 4, "period_s": 3, "duration_s": 1, "distance_km": 2}
        tables = {
            "magnitudes": magnitudes,
            "station_magnitudes": stations.round(rounded),
            "tensors": pd.DataFrame(tensors),
            "waveform_fits": pd.concat(fits) if fits else pd.DataFrame(),
        }
        sizes_of = {name: conform(table, SIZE_TABLES[name]) for name, table in tables.items()}
        return replace(
            bulletin, events=events.assign(flags=flagged(events["flags"], is_absurd, "impossible_size")), sizes=sizes_of
        )

    def _why_empty(self, bulletin: Bulletin, any_absurd: bool) -> str:
        if any_absurd:
            return "the amplitudes give impossible sizes. Check their units (nm) and the gains; seisml does not guess"
        if self._reads_waveforms:
            return "no record spans the event, unclipped and above the noise; station_magnitudes.csv lists any tried"
        if self.waveforms is not None:
            return "no instrument responses are known; give stations= as StationXML"
        if bulletin.arrivals["amplitude_nm"].isna().all():
            return "the arrivals have no amplitude_nm"
        return (
            f"ML needs an amplitude on an S within {ML_FARTHEST_KM:,.0f} km, and "
            "mb an amplitude and period on a P at 20 to 100°"
        )

    def _picks(self, bulletin: Bulletin) -> pd.DataFrame:
        picks = bulletin.picks().merge(_depths(bulletin.events))
        below_km = picks["depth_km"] - host(self.predictor.network.depth_km)[self.predictor.network.index_of(picks)]
        return picks.assign(hypocentral_km=np.hypot(picks["distance_km"], below_km))

    def _paths(self, bulletin: Bulletin) -> pd.DataFrame:
        """A row for each event and station with waveforms. P is the pick's time where there is one."""
        events, network = bulletin.events, self.predictor.network
        place, depth_km = places(events, network.device), tensor(events["depth_km"], network.device)
        station = torch.arange(len(network), device=network.device)[:, None]
        distance_km, azimuth_deg = geodesy.seen_from(geodesy.frame(place)[:, None], network.place)
        source = (place[:, None, None], depth_km[:, None, None], station, torch.arange(2, device=network.device))
        predicted = self.predictor(*source)
        time_s = torch.where(predicted.detection_probability > 0, predicted.time_s, torch.nan)
        table = self.predictor.table
        beyond = (distance_km > table.distance_km[-1]) | (depth_km[:, None] > table.depth_km[-1] + 5)
        if beyond.any():
            far = self._globe(*source)
            time_s = torch.where(
                beyond[..., None], torch.where(far.detection_probability > 0, far.time_s, torch.nan), time_s
            )
        origin_s = np.repeat(epoch_s(events["time"]), len(network))
        paths = _depths(events).merge(network.table[["network", "station"]], how="cross")
        columns = {
            "distance_km": distance_km,
            "azimuth_deg": azimuth_deg % 360,
            "hypocentral_km": torch.hypot(distance_km, depth_km[:, None] - network.depth_km),
        }
        paths = paths.assign(**{name: host(values.flatten()) for name, values in columns.items()}, origin_s=origin_s)
        paths["p_s"], paths["s_s"] = origin_s + host(time_s.flatten(0, 1)).T
        paths = paths[network.is_in_place(epoch_s(events["time"])).flatten()]
        picks = bulletin.picks()
        picks = picks[picks["phase"] == "P"].drop_duplicates(["event_id", "network", "station"])
        paths = paths.merge(
            picks[["event_id", "network", "station"]].assign(picked_s=epoch_s(picks["time"])), how="left"
        )
        paths = paths.assign(
            p_s=paths["picked_s"].fillna(paths["p_s"]),
            is_picked=paths["picked_s"].notna(),
            name=paths["network"] + "." + paths["station"],
        )
        return paths[paths["name"].isin(self.codes) & paths["p_s"].notna()]

    def _short_period(self, paths: pd.DataFrame, rupture_s: dict[str, float]) -> list[dict]:
        assert self.waveforms is not None
        is_near = paths["distance_km"] <= ML_FARTHEST_KM
        paths = paths.assign(
            end_s=(
                paths["s_s"] + 0.35 * (paths["s_s"] - paths["origin_s"]) + paths["event_id"].map(rupture_s).fillna(0)
            ).where(is_near, paths["p_s"])
            + 12
        )
        paths = paths[is_near | (paths["distance_km"] / KM_PER_DEG).between(*MB_RANGE_DEG)].dropna(subset="end_s")
        rows = []
        for name, own in paths.sort_values("p_s", kind="stable").groupby("name"):
            segments = self.waveforms.read(*self.codes[name], own["p_s"].min() - 20, own["end_s"].max())
            for _, run in own.groupby((own["p_s"] > own["end_s"].cummax().shift() + _APART_S).cumsum()):
                record = StationRecord(
                    traces_by_sensor(segments, (run["p_s"].min() - 20, run["end_s"].max()), self.instruments, 9.0)
                )
                for path in run.itertuples():
                    row = (
                        record.ml(path, rupture_s.get(path.event_id, 0), self.scales)
                        if path.distance_km <= ML_FARTHEST_KM
                        else record.mb(path, self.scales)
                    )
                    if row:
                        rows.append(
                            {
                                "event_id": path.event_id,
                                "network": path.network,
                                "station": path.station,
                                "distance_km": path.distance_km,
                                **row,
                            }
                        )
        return rows

    @staticmethod
    def _sizes(rows: list[dict]) -> pd.Series:
        """Each event's largest network magnitude. A clipped record shows that the event is at least that large."""
        stations = conform(pd.DataFrame(rows), SIZE_TABLES["station_magnitudes"])
        return (
            network_magnitudes(stations.replace({"excluded": {"clipped": ""}}))[0]
            .groupby("event_id")["magnitude"]
            .max()
        )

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
        size = self._sizes(rows).max()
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
                until_s, pp_s = np.fmin(trace.segment.end_s, path.s_s - 5) - path.p_s, times[3] - times[1]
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


def _depths(events: pd.DataFrame) -> pd.DataFrame:
    """As at the IDC, mb takes an event to be at the surface unless its depth is resolved."""
    unresolved = events["depth_error_km"] > events["depth_km"] / 2
    return events[["event_id", "depth_km"]].assign(mb_depth_km=events["depth_km"].mask(unresolved, 0))
