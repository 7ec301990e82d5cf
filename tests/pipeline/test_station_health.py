"""Simulated faults in a uniform Earth, whose arrival times owe nothing to seisml's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kit
import seisml
from seisml.pipeline.health import timeline
from seisml.pipeline.health.parameters import VERDICT
from seisml.pipeline.health.tally import HealthTally, station_health
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform

STATIONS = kit.local_stations()


def scene(n_events=40, seed=0, stations=STATIONS, gap_s=45):
    """Picks with errors, of which a tenth are missed, and false ones."""
    random = np.random.default_rng(seed)
    times_s = np.cumsum(8 + random.exponential(gap_s, n_events))
    truth = kit.events([(time_s, *random.uniform(-14, 14, 2), random.uniform(3, 12)) for time_s in times_s])
    picks = kit.arrivals(stations, truth).sample(frac=0.9, random_state=seed)
    picks["time"] += seconds(random.normal(0, 0.04, len(picks)))
    false = picks.sample(frac=0.15, random_state=seed).assign(event_id="")
    false["time"] = kit.MIDNIGHT + seconds(random.uniform(0, times_s[-1], len(false)))
    picks = pd.concat([picks, false]).sort_values("time", ignore_index=True)
    return truth, picks.assign(arrival_id=picks.index.astype(str))


def seconds(values):
    return pd.to_timedelta(np.round(values, 3), unit="s")


def late(picks, station, by_s, where=True):
    return picks.assign(time=picks["time"] + seconds(np.where((picks["station"] == station) & where, by_s, 0)))


def since_s(picks):
    return (picks["time"] - kit.MIDNIGHT).dt.total_seconds().to_numpy()


def problems(table):
    return {row.station: row.problem for row in table.itertuples() if row.problem}


def associate(picks, stations=STATIONS, **options):
    return seisml.associate(picks.drop(columns="event_id"), stations, velocity=kit.VELOCITY, **options)


def bulletin_of(truth, sound, faulty):
    """The true events, with the picks that the fault has left near their places."""
    kept = faulty[(faulty["event_id"] != "") & (np.abs(since_s(faulty) - since_s(sound)) < 0.5)]
    arrivals = conform(faulty.sort_values("time"), ARRIVAL_COLUMNS)
    return Bulletin(conform(truth, EVENT_COLUMNS), conform(kept, ASSOCIATION_COLUMNS), arrivals)


@pytest.fixture(scope="module")
def predictor():
    return kit.search_space(STATIONS).predictor


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(0, 7), st.floats(1.5, 500), st.sampled_from([-1, 1]))
def test_any_clock_error_is_named_at_its_station_alone(predictor, seed, index, size_s, sign):
    (truth, picks), station = scene(seed=seed), STATIONS["station"][index]
    table = station_health(bulletin_of(truth, picks, late(picks, station, sign * size_s)), predictor)
    assert list(problems(table)) == [station]
    assert table["clock_error_s"][index] == pytest.approx(sign * size_s, abs=0.1)
    assert table.loc[index, ["problem_start", "problem_end"]].isna().all()


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(0, 7), st.floats(0, 0.9), st.floats(1.7, 3.5))
def test_sediments_and_outages_are_no_fault(predictor, seed, index, delay_s, ratio):
    truth, picks = scene(seed=seed)
    picks = picks[(picks["station"] != f"S0{7 - index}") | (since_s(picks) < 800)]
    slow = late(picks, f"S0{index}", np.where(picks["phase"] == "P", delay_s, ratio * delay_s))
    assert problems(station_health(bulletin_of(truth, picks, slow), predictor)) == {}


@pytest.mark.parametrize("ratio", [1.25, 0.5, 1.013])
def test_a_wrong_sample_rate(predictor, ratio):
    truth, picks = scene(gap_s=15)
    faulty = late(picks, "S02", since_s(picks) % 600 * (1 / ratio - 1))
    found = problems(station_health(bulletin_of(truth, picks, faulty), predictor))
    assert list(found) == ["S02"]
    assert float(found["S02"].split("stated rate is ")[1].split()[0]) == pytest.approx(ratio, abs=0.002)


def test_a_clock_that_jumps_from_one_error_to_another(predictor):
    truth, picks = scene(60)
    faulty = late(picks, "S05", np.where(since_s(picks) < 1500, 7.0, -40.0))
    health = HealthTally.of(bulletin_of(truth, picks, faulty), predictor).finish()
    first, second = health.clocks.itertuples()
    assert (first.delay_s, second.delay_s) == pytest.approx((7, -40), abs=0.1)
    assert first.end <= second.start
    assert abs((second.start - kit.MIDNIGHT).total_seconds() - 1500) < 150


def test_a_long_run_is_held_in_windows_however_it_is_handed_in(predictor, monkeypatch):
    monkeypatch.setattr(timeline, "VERDICT", type(VERDICT)(window_events=25))
    truth, picks = scene(200)
    faulty = late(picks, "S03", 25.0, (since_s(picks) > 3000) & (since_s(picks) < 7000))
    whole, tally, n_held = bulletin_of(truth, picks, faulty), HealthTally(STATIONS, predictor), []
    for start_s in kit.MIDNIGHT.timestamp() + np.arange(0, 13000, 500):
        tally.add_arrivals(whole.with_arrivals_during((start_s, start_s + 500)).arrivals)
        tally.add_events(whole.during((start_s, start_s + 500)).associated_only())
        tally.advance(start_s + 500)
        n_held.append(sum(map(len, tally._timeline._arrivals)))
    table = tally.finish().table
    assert max(n_held) < len(picks) / 2
    pd.testing.assert_frame_equal(table, station_health(whole, predictor))
    assert list(problems(table)) == ["S03"]
    edges_s = [(table[edge][3] - kit.MIDNIGHT).total_seconds() for edge in ("problem_start", "problem_end")]
    assert edges_s == pytest.approx([3000, 7000], abs=200)


@pytest.mark.renders
def test_a_clock_error_is_offered_for_its_period_and_mended(tmp_path):
    _, picks = scene()
    faulty = late(picks, "S01", 95.0, since_s(picks) > 900)
    first, offered = associate(faulty, out=tmp_path / "first"), tmp_path / "first" / "clock_corrections.csv"
    assert any(line.startswith("Check XX.S01: clock error") for line in first.summary)
    assert "clock_corrections.csv" in first.summary[-2]
    assert "XX.S01: clock error" in (tmp_path / "first" / "report.html").read_text(encoding="utf-8")

    second = associate(faulty, corrections=offered, out=tmp_path / "second")
    assert problems(second.station_health) == {}
    assert not (tmp_path / "second" / "clock_corrections.csv").exists()
    assert first.station_health["associated_share"][1] < 0.5 < 0.8 < second.station_health["associated_share"][1]
    times = [table.set_index("arrival_id")["time"] for table in (picks[picks["event_id"] != ""], second.arrivals)]
    assert (times[0] - times[1]).dropna().abs().max() < pd.Timedelta("0.1s")

    again = seisml.locate(tmp_path / "second", STATIONS, velocity=kit.VELOCITY, corrections=offered)
    assert again.arrivals["time"].tolist() == second.arrivals["time"].tolist()
    located = seisml.locate(first, STATIONS, velocity=kit.VELOCITY)
    assert located.station_health["clock_error_s"][1] == pytest.approx(95, abs=0.1)


def test_wrong_and_swapped_coordinates():
    _, picks = scene()
    listed, place = STATIONS.copy(), ["latitude", "longitude"]
    listed.loc[[1, 6], place] = STATIONS.loc[[6, 1], place].to_numpy()
    assert problems(associate(picks, listed).station_health) == {
        "S01": "coordinates swapped with XX.S06",
        "S06": "coordinates swapped with XX.S01",
    }
    listed = STATIONS.copy()
    listed.loc[4, place] = kit.destination(*STATIONS.loc[4, place], 0, 15)
    assert problems(associate(picks, listed).station_health) == {
        "S04": "wrong coordinates: its arrivals fit a place 15 km to the south"
    }


@pytest.fixture(scope="module")
def recorded():
    truth = scene(14, gap_s=12)[0]
    return truth, kit.waveforms(STATIONS, truth, -20, since_s(truth)[-1] + 30, size=10000)


def test_dead_and_noisy_channels_are_named_by_detection_alone(recorded, tmp_path):
    stream, random = recorded[1].copy(), np.random.default_rng(0)
    stream.select(id="XX.S00..HHZ")[0].data[:] = 7
    for name, level in (("XX.S01..HHN", 3000), ("XX.S02..HHZ", 10)):
        stream.select(id=name)[0].data[:] = random.normal(0, level, len(stream[0]))
    for trace in stream.select(station="S03"):
        trace.data[:] = 0
    stream.remove(stream.select(id="XX.S04..HHE")[0])
    seisml.detect(stream, out=tmp_path)
    found = problems(seisml.Result(tmp_path).station_health)
    assert list(found) == ["S00", "S01", "S02", "S03"]
    for station, words in zip(
        found, ("HHZ is constant", "HHN is far louder", "HHZ shows only noise", "dead station"), strict=True
    ):
        assert words in found[station]


def test_a_wrong_gain_a_displaced_channel_and_a_station_of_noise(recorded):
    stream, inventory = recorded[1].copy(), kit.inventory(STATIONS)
    for trace in stream.select(station="S02"):
        trace.data *= 30
    for trace in stream.select(station="S06"):
        trace.data[:] = np.random.default_rng(len(trace.id) + ord(trace.id[-1])).normal(0, 10, len(trace))
    inventory[0][5].latitude = inventory[0][5].latitude + 0.1
    found = problems(seisml.run(stream, inventory, velocity=kit.VELOCITY).station_health)
    assert list(found) == ["S02", "S05", "S06"]
    assert 20 < float(found["S02"].split("about ")[1].split()[0]) < 45
    assert "channels 11.1 km from the station" in found["S05"]
    assert found["S06"].startswith("noisy or dead")


def test_corrected_waveforms_give_the_sound_runs_events(recorded):
    stations, stream = STATIONS[:4], recorded[1].select(station="S0[0-3]").copy()
    sound = seisml.run(stream, stations, velocity=kit.VELOCITY)
    for trace in stream.select(station="S01"):
        trace.stats.starttime -= 200
    known = pd.DataFrame({"station": ["S01"], "phase": "clock", "delay_s": -200.0})
    mended = seisml.run(stream, stations, velocity=kit.VELOCITY, corrections=known)
    assert len(sound.events) > 10
    pd.testing.assert_frame_equal(mended.events, sound.events)


@pytest.mark.slow
def test_a_live_run_names_faults_and_takes_corrections(recorded, tmp_path):
    stream = recorded[1].select(station="S0[0-4]").slice(endtime=recorded[1][0].stats.starttime + 80).copy()
    stream.select(id="XX.S00..HHZ")[0].data[:] = 0
    for trace in stream.select(station="S01"):
        trace.stats.starttime += 40
    (tmp_path / "clock.csv").write_text("station,phase,delay_s\nS01,clock,40\n")
    _, *earth = kit.write_inputs(tmp_path, stream, STATIONS[:5])
    options = (f"corrections={tmp_path}/clock.csv", "speed=max", "serve=false", f"out={tmp_path}/live")
    options += ("schedule.station_s=20",)
    kit.command("live", f"source={tmp_path}/waves", *earth, *options)
    table = seisml.Result(tmp_path / "live").station_health
    assert list(problems(table)) == ["S00"]
    assert table["associated_share"][1] > 0.7


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("S01,P,0.2,2021-03-01T00:10,", "line 2, column start: .* applies only where the phase is clock"),
        ("S01,clock,9,2021-03-02,2021-03-01", "line 2, column end: .* is not after start"),
        ("S01,clock,9,,\nS01,Clock,9,,", "line 3, column phase: 'clock' repeats"),
        ("S01,clock,1e15,,", "too large for a clock"),
        ("T01,clock,9,,", "none of its stations"),
    ],
)
def test_bad_clock_corrections_are_refused(tmp_path, rows, cause):
    (tmp_path / "c.csv").write_text(f"station,phase,delay_s,start,end\n{rows}\n")
    with pytest.raises(seisml.InputError, match=cause):
        associate(scene(2)[1], corrections=tmp_path / "c.csv")
