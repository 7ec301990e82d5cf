"""ML of simulated events whose true value is measured with ObsPy on their noise-free records."""

from functools import cache

import brune
import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.signal.invsim import corn_freq_2_paz
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import kit
from seisml.pipeline.health.gains import magnitude_residuals
from seisml.source.size import units
from seisml.source.size.amplitudes import Swings
from seisml.source.size.network import network_magnitudes
from seisml.source.size.site_terms import kept_site_terms, site_terms
from seisml.tables.waveforms import Segment

STATIONS, GAIN, LIMIT_COUNTS, APART_S = brune.ring(10, 6, 60), 1e9, 2**17, 70


def half_swing(samples):
    """The plain formula."""
    halves = np.split(samples, np.flatnonzero(np.diff(samples > 0)) + 1)
    peaks = np.array([np.abs(half).max() for half in halves])
    return (peaks[:-1] + peaks[1:]).max() / 2


def ml_of(stream, path_km):
    records = stream.copy().simulate(paz_simulate=corn_freq_2_paz(1.25, 0.7) | {"zeros": [0j]}, taper=False)
    log_nm = np.mean([np.log10(half_swing(trace.data)) for trace in records[1:]])
    return log_nm + 1.11 * np.log10(path_km) + 0.00189 * path_km - 2.09


@cache
def of_ml_zero(station, hz=8.0):
    """Velocity in nm/s from an event at the centre, with P a fifth of S and the vertical half the horizontals."""
    random, time_s, rows = np.random.default_rng(station), np.arange(0, APART_S - 25, 0.01), []
    picks = kit.arrivals(STATIONS[station : station + 1], brune.sources((0, 0)))
    for of_p, of_s in ((0.2, 0.55), (0.1, 1), (0.1, 1)):
        rows.append(0)
        for pick, height in zip(picks.itertuples(), (of_p, of_s), strict=True):
            since_s = (time_s - (pick.time - kit.MIDNIGHT).total_seconds()).clip(0)
            waves = np.sin(2 * np.pi * hz * random.uniform(0.6, 1.6, (20, 1)) * since_s + random.uniform(0, 7, (20, 1)))
            rows[-1] += height * waves.sum(0) * np.minimum(since_s / 0.05, 1) * np.exp(-since_s / 1.2)
    stream = obspy.Stream([obspy.Trace(row, {"sampling_rate": 100}) for row in rows])
    return np.array(rows) / 10 ** ml_of(stream, picks["path_km"][0])


def simulated(magnitudes, seed=0, scatter=0.0, hz=8.0):
    """Events, their records in noise, microseism and a 18-bit range, and the picks that stand above the noise."""
    random, stream, picks = np.random.default_rng(seed), obspy.Stream(), []
    events = brune.sources(*((APART_S * index, ml) for index, ml in enumerate(magnitudes)))
    time_s, sites = np.arange(-50, APART_S * len(events), 0.01), random.normal(0, scatter, len(STATIONS))
    for station, site in enumerate(sites - sites.mean()):
        noise_nm_s = 60 * 10 ** random.normal(0, 0.3)
        rows = random.normal(0, noise_nm_s, (3, len(time_s)))
        rows += 100 * np.sin(random.uniform(1, 1.6, (3, 8, 1)) * time_s + random.uniform(0, 7, (3, 8, 1))).sum(1)
        for index, ml in enumerate(magnitudes):
            waves = of_ml_zero(station, hz) * 10 ** (ml + site + random.normal(0, scatter))
            rows[:, 100 * (50 + APART_S * index) :][:, : waves.shape[1]] += waves
            own = kit.arrivals(STATIONS[station : station + 1], events[index : index + 1])
            picks.append(own[np.abs(waves).max() * np.array([0.2, 1]) > 3 * noise_nm_s])
        for row, component in zip(rows, "ZNE", strict=True):
            header = {"network": "XX", "station": STATIONS["station"][station], "channel": f"HH{component}"}
            header |= {"sampling_rate": 100, "starttime": kit.MIDNIGHT.timestamp() - 50}
            stream += obspy.Trace(row.clip(-LIMIT_COUNTS, LIMIT_COUNTS).round(), header)
    return events, stream, pd.concat(picks, ignore_index=True)


def sized(events, stream, picks, inventory=None):
    return brune.sized(STATIONS, events, stream, inventory or kit.inventory(STATIONS, GAIN), None, picks, np.inf)


@given(st.lists(st.floats(-9, 9), min_size=2, max_size=40).filter(lambda values: min(values) <= 0 < max(values)))
def test_an_amplitude_is_half_of_peak_to_adjacent_trough(values):
    samples = np.array(values)
    assert Swings(Segment(None, 0, 1, samples)).largest(0, 40).amplitude == half_swing(samples)


def test_the_estimate_is_ringdals():
    measured, upper, lower = [2.0, 2.3, 2.1, 2.6, 1.9, 2.4, 1.7, 2.2], [1.9, 2.0, 1.8, 2.2, 3.0], [2.3]
    excluded = [""] * len(measured) + ["another event's waves"] * len(upper) + ["clipped"]
    readings = pd.DataFrame({"magnitude": [*measured, *upper, *lower], "excluded": excluded})
    (found,) = network_magnitudes(readings.assign(event_id="e", magnitude_type="ML"))[0].itertuples()

    def cost(ml, sigma=0.3):
        return -(
            norm.logpdf(measured, ml, sigma).sum() + norm.logcdf(upper, ml, sigma).sum() + norm.logsf(2.3, ml, sigma)
        )

    assert (found.magnitude, found.n_stations) == (pytest.approx(minimize_scalar(cost, (1, 3)).x, abs=0.03), 8)
    assert found.magnitude < np.mean(measured) - 0.05


def test_events_from_under_the_noise_to_clipping_are_sized_without_bias_and_with_honest_errors():
    tables = []
    for seed in range(3):
        events, *records = simulated(np.random.default_rng(seed).permutation(np.linspace(-0.4, 3.4, 20)), seed, 0.2)
        bulletin = sized(events, *records)
        tables.append(bulletin.sizes["magnitudes"].merge(events[["event_id", "magnitude"]], on="event_id"))
        shares = bulletin.sizes["station_magnitudes"].groupby("event_id")["excluded"].value_counts(normalize=True)
        assert min(shares[:, "below the noise"].max(), shares[:, "clipped"].max()) >= 0.6
    table = pd.concat(tables)
    error = table["magnitude_x"] - table["magnitude_y"]
    assert len(table) >= 58
    assert error.groupby(pd.cut(table["magnitude_y"], [-1, 0.4, 1.4, 2.4, 4])).mean().abs().max() < 0.1
    assert 0.5 < np.sqrt(np.mean((error / table["uncertainty"]) ** 2)) < 1.3


def test_site_terms_are_the_stations_own_and_leave_the_event_itself_out():
    sites = pd.DataFrame({"network": "XX", "station": list("ABCDE"), "site": [-0.6, -0.1, 0, 0.1, 0.3]})
    readings = pd.DataFrame({"event_id": range(10), "size": np.linspace(1, 3, 10)}).merge(sites, how="cross")
    readings = readings.assign(magnitude_type="ML", excluded="", snr=9.0, read_on="S")
    readings["magnitude"] = readings["size"] + readings["site"] + 0.9 * (readings.index == 4)
    terms = site_terms(readings)
    assert terms[:5].tolist() == pytest.approx(0.9 * sites["site"], abs=0.02)  # nine others, and one of no term
    assert kept_site_terms(readings[::-1], readings.assign(site_term=terms)[:5])[:5] == pytest.approx(terms[4::-1])


def test_a_long_period_event_is_not_read_above_its_band():
    assert sized(*simulated([1.0], hz=1.5)).events["magnitude"][0] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("dead", ["N", "NE"])
@pytest.mark.parametrize("counts", [1, 300])
def test_dead_horizontals_are_left_out_and_verticals_are_corrected_and_counted(dead, counts):
    events, stream, picks = simulated([2.3])
    for trace in stream.select(component=f"[{dead}]"):
        trace.data = np.random.default_rng(0).normal(0, counts, len(trace)).round()
    bulletin = sized(events, stream, picks)
    assert bulletin.events["magnitude"][0] == pytest.approx(2.3, abs=0.07)
    assert any("of ML on verticals" in note for note in units.notes_on(units.tally(bulletin))) == (dead == "NE")


@pytest.mark.parametrize("has_picks", [False, True])
def test_a_horizontal_with_a_wrong_gain_is_the_one_that_is_left_out(has_picks):
    events, stream, picks = simulated([2.0])
    for trace in stream.select(component="E"):
        trace.data *= 30
    assert sized(events, stream, picks if has_picks else None).events["magnitude"][0] == pytest.approx(2.0, abs=0.07)


@pytest.mark.parametrize("has_accelerometer", [False, True])
def test_dead_seismometers_do_not_make_an_event_small(has_accelerometer):
    events, stream, _ = simulated([0.4])
    inventory, beside = (
        kit.inventory(STATIONS, GAIN, channels=[a + b for a in ("HH", "HL") for b in "ZNE"]),
        stream.copy(),
    )
    for number, (trace, other) in enumerate(zip(stream, beside, strict=True)):
        other.stats.channel = "HL" + trace.stats.channel[-1]
        if trace.stats.station in ("S00", "S02", "S03"):
            trace.data = np.random.default_rng(number).normal(0, 2, len(trace)).round()
    bulletin = sized(events, stream + beside if has_accelerometer else stream, None, inventory)
    assert bulletin.events["magnitude"][0] == pytest.approx(0.4, abs=0.15)
    assert (bulletin.sizes["station_magnitudes"]["channel"][0] == "HL") == has_accelerometer


def test_a_station_with_a_wrong_gain_has_no_say_in_a_faint_event():
    events, stream, picks = simulated([1.5, 1.8, 2.0, -0.1])
    for trace in stream.select(station="S00"):
        trace.data /= 1000
    bulletin = sized(events, stream, picks)
    assert bulletin.events["magnitude"].tolist() == pytest.approx([1.5, 1.8, 2.0, -0.1], abs=0.15)
    assert set(bulletin.sizes["station_magnitudes"].query("station == 'S00'")["excluded"]) == {"outlier"}


def test_one_burst_of_noise_among_quiet_stations_gives_no_magnitude():
    readings = pd.DataFrame({"magnitude": [1.5] + [0.0] * 12, "snr": [2.5] + [1.0] * 12, "picked": 0})
    readings = readings.assign(event_id="e", magnitude_type="ML", excluded=[""] + ["below the noise"] * 12)
    assert network_magnitudes(readings)[0].empty


def test_a_noisy_second_sensor_stands_in_for_no_reading_that_is_only_faint():
    events, stream, picks = simulated([-0.2, 0.1, 0.4])
    strong, inventory = stream.copy(), kit.inventory(STATIONS, GAIN)
    for number, trace in enumerate(strong):
        trace.stats.channel = "HN" + trace.stats.channel[-1]
        trace.data = np.random.default_rng(number).standard_t(2, len(trace)).round() * 100
    for station, other in zip(inventory[0], brune.inventory(STATIONS, "HN")[0], strict=True):
        station.channels += other.channels
    both, alone = (sized(events, each, picks, inventory).sizes for each in (stream + strong, stream))
    pd.testing.assert_frame_equal(both["station_magnitudes"], alone["station_magnitudes"])


def test_an_event_whose_s_is_buried_is_sized_from_p():
    events, stream, picks = simulated([1.5])
    for trace in stream:
        s_s = picks.query("phase == 'S' and station == @trace.stats.station")["time"].iloc[0].timestamp()
        since_s = trace.times("timestamp") - s_s + 0.3
        trace.data += (since_s > 0) * np.exp(-since_s.clip(0) / 3) * np.random.default_rng(0).normal(0, 2e4, len(trace))
    later = picks.assign(event_id="e1", time=picks.groupby("station")["time"].transform("max") - pd.Timedelta("0.3s"))
    both = pd.concat([events, brune.sources((0, 0), (1, 0))[1:]], ignore_index=True)
    bulletin = sized(both, stream, pd.concat([picks, later[later["phase"] == "P"]], ignore_index=True))
    found = bulletin.sizes["magnitudes"].set_index("event_id").loc["e0"]
    assert (found["magnitude"], found["uncertainty"] > 0.2) == (pytest.approx(1.5, abs=0.15), True)
    assert (bulletin.sizes["station_magnitudes"].query("event_id == 'e0'")["read_on"] == "P").mean() > 0.5


def test_bursts_of_noise_at_a_station_with_no_pick_are_no_evidence_on_its_gain():
    readings = pd.DataFrame({"station": list("ABCDEF"), "magnitude": [1, 1, 1, 1, 3, 3], "picked": [1] * 5 + [0]})
    readings = readings.assign(event_id="e", network="XX", magnitude_type="ML", excluded="", read_on="S")
    assert magnitude_residuals(readings).to_dict() == {"XX.A": 0, "XX.B": 0, "XX.C": 0, "XX.D": 0, "XX.E": 2}


@pytest.mark.parametrize("off_s", [-2, 2])
def test_a_catalog_time_that_is_off_costs_no_size(off_s):
    events, stream, _ = simulated([1.5])
    moved = events.assign(time=events["time"] + pd.Timedelta(seconds=off_s))
    assert sized(moved, stream, None).events["magnitude"][0] == pytest.approx(1.5, abs=0.07)


@pytest.mark.parametrize("magnitude", [-3.0, 1.5])
def test_a_record_that_begins_at_the_origin_makes_no_event_of_its_noise(magnitude):
    events, stream, _ = simulated([magnitude])
    stream.trim(obspy.UTCDateTime(events["time"][0].timestamp()))
    expected = magnitude if magnitude > 0 else np.nan
    assert sized(events, stream, None).events["magnitude"][0] == pytest.approx(expected, abs=0.1, nan_ok=True)


def test_horizontals_that_a_clear_event_shows_dead_are_dead_in_faint_ones_too():
    events, stream, picks = simulated([2.6, 2.6, 0.3])
    noise = stream.select(component="Z")[0].data[:1000].std()
    for number, trace in enumerate(stream.select(component="[NE]")):
        trace.data = np.random.default_rng(number).normal(0, noise, len(trace))
    bulletin = sized(events, stream, picks)
    assert not (bulletin.sizes["station_magnitudes"]["read_on"] == "S").any()
    assert bulletin.events["magnitude"].tolist() == pytest.approx([2.6, 2.6, 0.3], abs=0.2)


@pytest.mark.parametrize(("others", "types"), [("below the noise", []), ("clipped", ["Mw"])])
def test_spectra_alone_give_no_magnitude_among_quiet_stations(others, types):
    readings = pd.DataFrame({"magnitude_type": ["Mw"] * 2 + ["ML"] * 4, "excluded": [""] * 2 + [others] * 4})
    readings = readings.assign(event_id="e", magnitude=[1.7] * 2 + [0.0] * 4, picked=0)
    assert network_magnitudes(readings)[0]["magnitude_type"].tolist() == types
