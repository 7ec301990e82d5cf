"""Records of Brune sources of known moment in a uniform half space, made in the time domain without seisml."""

import numpy as np
import obspy
import pandas as pd
from obspy.core.inventory import Response
from obspy.geodetics import gps2dist_azimuth
from scipy.signal import fftconvolve, lsim

import kit
from seisml.errors import Notes
from seisml.io.inputs import load_stations, load_waveforms
from seisml.source.size.scales import Scales
from seisml.source.size.sizer import Sizer
from seisml.store.fits import veith_clawson
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform

DENSITY = 2700.0
GAINS = {"HH": 6e8, "HN": 2e5, "EH": 4e8}
_GEOPHONE = ([0j, 0j], [-4.44 + 4.44j, -4.44 - 4.44j])  # 1 Hz


def _pulse(moment_n_m, stress_pa, t_star_s, scatter_s, rate_hz, random):
    """Moment rate, attenuated by a Lorentzian and followed by scattered copies that keep its energy."""
    corner = 2 * np.pi * 0.49 * 1e3 * kit.VS * (stress_pa / moment_n_m) ** (1 / 3)
    time_s = np.arange(0, 14 / corner + 0.1, 1 / rate_hz)
    rate = -np.diff((1 + corner * time_s) * np.exp(-corner * time_s)) * moment_n_m * rate_hz
    lag_s = np.arange(-30 * t_star_s, 30 * t_star_s, 1 / rate_hz)
    loss = np.cos(lag_s / (60 * t_star_s) * np.pi) ** 2 / (1 + (2 * lag_s / t_star_s) ** 2)
    delay_s = np.arange(0, 4 * scatter_s, 1 / rate_hz)
    echoes = random.normal(size=len(delay_s)) * np.exp(-delay_s / scatter_s)
    echoes = np.r_[0.8, 0.6 * echoes / np.linalg.norm(echoes)]
    return fftconvolve(fftconvolve(rate, loss / loss.sum()), echoes), 30 * t_star_s


def records(stations, events, sensor="HH", range_s=(-70, 120), rate_hz=100.0, stress_pa=3e6, noise_m_s=2e-8):
    """``events`` have a ``magnitude``. Seismometers clip at 24 bits."""
    random, stream = np.random.default_rng(1), obspy.Stream()
    time_s = np.arange(*range_s, 1 / rate_hz)
    for station in stations.itertuples():
        motion_m = np.zeros((3, len(time_s)))
        for event in events.itertuples():
            metres = gps2dist_azimuth(event.latitude, event.longitude, station.latitude, station.longitude)[0]
            path_m, origin_s = np.hypot(metres, 1e3 * event.depth_km), (event.time - kit.MIDNIGHT).total_seconds()
            spreading_m = min(path_m, np.sqrt(1e5 * path_m))
            for speed, radiation, axis in ((kit.VP, 0.52, [0.8, 0.42, 0.42]), (kit.VS, 0.63, [0.2, 0.69, -0.69])):
                travel_s = path_m / 1e3 / speed
                for row, share in zip(motion_m, axis, strict=True):
                    moment_n_m, t_star_s = 10 ** (1.5 * event.magnitude + 9.1), 0.005 + travel_s / 800
                    pulse, lead_s = _pulse(moment_n_m, stress_pa, t_star_s, 0.1 * travel_s, rate_hz, random)
                    pulse *= 2 * radiation * share / (4 * np.pi * DENSITY * (1e3 * speed) ** 3 * spreading_m)
                    first = np.searchsorted(time_s, origin_s + travel_s - lead_s + 2 * t_star_s)
                    row[first : first + len(pulse)] += pulse[: len(row) - first]
        for row, component in zip(motion_m, "ZNE", strict=True):
            motion = np.diff(row, prepend=0) * rate_hz + random.normal(0, noise_m_s, len(row))
            if sensor == "HN":
                motion = np.diff(motion, prepend=0) * rate_hz
            elif sensor == "EH":
                motion = lsim((*_GEOPHONE, 1), motion, time_s - time_s[0])[1]
            header = {"network": "XX", "station": station.station, "channel": sensor + component}
            header |= {"sampling_rate": rate_hz, "starttime": obspy.UTCDateTime(kit.MIDNIGHT.timestamp() + range_s[0])}
            stream += obspy.Trace((GAINS[sensor] * motion).clip(-(2**23), 2**23), header)
    return stream


def inventory(stations, sensor="HH", with_poles=True, gain_factor=1.0):
    units, gain = "M/S**2" if sensor == "HN" else "M/S", gain_factor * GAINS[sensor]
    listed = kit.inventory(stations, gain, units, [sensor + component for component in "ZNE"])
    if sensor == "EH" and with_poles:
        response = Response.from_paz(*_GEOPHONE, gain, 20.0, "M/S", "COUNTS", 20.0)
        for station in listed[0]:
            for channel in station:
                channel.response = response
    return listed


def ring(n, nearest_km, farthest_km):
    bearing, radius_km = np.arange(n) * 2.4, np.linspace(nearest_km, farthest_km, n)
    latitude, longitude = kit.destination(46.0, 8.0, radius_km * np.sin(bearing), radius_km * np.cos(bearing))
    return kit.local_stations(n).assign(latitude=latitude, longitude=longitude)


def sources(*rows, depth_km=8.0) -> pd.DataFrame:
    """Each is seconds after midnight and Mw, at the ring's centre."""
    return kit.events([(time_s, 0.0, 0.0, depth_km) for time_s, _ in rows]).assign(magnitude=[mw for _, mw in rows])


def sized(stations, events, stream, inventory, own=None, picks=None, least_for_mw=-np.inf):
    """With ``own``, those events alone, beside the others."""
    codes = {f"XX.{code}": ("XX", code) for code in stations["station"]}
    sizer = Sizer(
        kit.search_space(stations).predictor,
        Scales((1.11, 0.00189, -2.09), veith_clawson()),
        load_waveforms(stream, Notes()),
        codes,
        load_stations(inventory, Notes())[1],
        least_for_mw,
    )
    every = Bulletin(conform(events.drop(columns="magnitude"), EVENT_COLUMNS))
    if picks is not None:
        picks = picks.assign(arrival_id=picks.index.astype(str))
        every = Bulletin(every.events, conform(picks, ASSOCIATION_COLUMNS), conform(picks, ARRIVAL_COLUMNS))
    return sizer(every if own is None else every.select(every.events["event_id"].isin(own)), Notes(), every)
