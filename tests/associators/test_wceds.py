import numpy as np
import obspy
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import kit
import seisml
from seisml.associators.parameters import STACK
from seisml.associators.wceds.associator import Wceds
from seisml.associators.wceds.power import Traces
from seisml.associators.wceds.sweep import Sweep, _Cells
from seisml.stacking import Stacker, dense_stack
from seisml.store.fits import empirical_times

STATIONS = kit.local_stations()


def run(stream, stations=STATIONS, **options):
    return seisml.run(stream, stations, **{"velocity": kit.VELOCITY, "associator": "wceds", **options})


def scene(seed, n_nodes, n_traces=12, has_gaps=True, length=700):
    """Flat-topped onsets on a background below 0, and shifts that drift from node to node, with a few leaps."""
    random = np.random.default_rng(seed)
    steps = random.normal(0, 0.7, (n_nodes, n_traces)) * np.where(random.random((n_nodes, n_traces)) < 0.002, 50, 1)
    shift = np.abs(steps.cumsum(0) % 120 - 60).astype(int)
    onsets = (random.random((n_traces, length // 5)) < 0.04).repeat(5, 1) * random.choice([0.3, 1], (n_traces, 1))
    valid = np.ones_like(onsets)
    valid[:3, 300:380], valid[2:, 500:520] = not has_gaps, not has_gaps
    values = (onsets - random.uniform(0, 0.2, (n_traces, 1))) * valid
    return Traces(torch.tensor(values).float(), torch.tensor(valid).float(), 0, 1), torch.tensor(shift)


@pytest.mark.parametrize(("n_phases", "bounded"), [(1, False), (2, False), (2, True)])
def test_power_is_the_mean_over_the_traces_that_have_data(n_phases, bounded):
    traces, shift = scene(0, 1000)
    with torch.device("meta"):  # where a tensor would land that was made without its inputs' device
        power, node = (x[:640] for x in Sweep(shift, n_phases, bounded).scan(traces))
    total, count = (dense_stack(x, shift, 640) for x in (traces.values, traces.valid))
    dense = total / count.clamp(min=STACK.fewest_traces)
    assert torch.allclose(power.clamp(min=0), dense.amax(0).clamp(min=0), atol=1e-3)
    assert torch.allclose(power, dense[node, torch.arange(640)], atol=1e-3)


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([1, 19, 333, 2000]), st.integers(1, 8), st.integers(1, 2), st.booleans())
def test_bounds_change_no_power_and_no_node(seed, n_nodes, n_stations, n_phases, has_gaps):
    traces, shift = scene(seed, n_nodes, n_stations * n_phases, has_gaps)
    sweep = Sweep(shift, n_phases, bounded=True)
    power, node = sweep.scan(traces)
    assert all(map(torch.equal, (power, node), sweep.dense_twin().scan(traces)))

    traces.values[:, 200:230].clamp_(max=0)
    sweep.update(power, node, traces, (torch.arange(700) >= 200) & (torch.arange(700) < 230))
    assert all(map(torch.equal, (power, node), sweep.dense_twin().scan(traces)))


@pytest.mark.parametrize("n_traces", [2, 12])
def test_no_node_exceeds_its_cell_s_bound(n_traces):
    stacker = Stacker(scene(0, 2000, n_traces)[1], in_pairs=True)
    table = stacker.table(torch.randn(n_traces, 200, generator=torch.Generator().manual_seed(0)).half(), 0)
    cells = _Cells(stacker.row)
    assert (stacker.stack(table)[cells.groups.node] <= cells.bounds(table)[:, None]).all()


def test_bounds_rule_out_the_nodes_far_from_an_event():
    shift = scene(0, 2000)[1]
    traces = torch.full((12, 200), -0.5).scatter_(1, shift[777, :, None] + 30, 0.5).half()
    stacker = Stacker(shift, in_pairs=True)
    left = _Cells(stacker.row).contenders(stacker.table(traces, 0), torch.tensor([777])).node
    assert 777 in left
    assert left.numel() < 1000


@pytest.mark.parametrize("detector", ["fusion", "stalta"])
def test_events_get_picks_locations_and_probabilities(detector):
    result = run(kit.waveforms(STATIONS, kit.events()), detector=detector)
    kit.assert_finds(result.events, kit.events())
    assert (result.events["n_associated"] >= 14).all()
    assert (result.events["probability"] > 0.99).all()


def test_overlapping_events_are_both_found():
    truth = kit.events([(0, -14, -10, 5), (2.0, 14, 11, 6)])
    kit.assert_finds(run(kit.waveforms(STATIONS, truth)).events, truth, km=1.5)


def test_shared_gaps_and_one_loud_station_make_no_event():
    stream, midnight = kit.waveforms(STATIONS, kit.events(), size=0), obspy.UTCDateTime(kit.MIDNIGHT.timestamp())
    loud = kit.waveforms(STATIONS[:1], kit.events([(s, 1, 1, 2) for s in range(-140, 120, 9)]), size=1e6)
    assert run(
        (stream[3:] + loud).cutout(midnight - 60, midnight - 40).cutout(midnight + 30, midnight + 33)
    ).events.empty


@pytest.mark.slow
@pytest.mark.renders
def test_another_threshold_is_tried_without_reading_or_scanning_again(tmp_path, monkeypatch):
    inputs = [*kit.write_inputs(tmp_path), "associator=wceds"]
    kit.command("run", *inputs, f"out={tmp_path / 'first'}")
    stack = pd.read_csv(tmp_path / "first" / "stack.csv", parse_dates=["time"])
    assert (stack["time"][stack["power"].idxmax()] - kit.events()["time"]).abs().min() < pd.Timedelta("1.5s")
    assert "The stack in time" in (tmp_path / "first" / "report.html").read_text()

    monkeypatch.setattr(Wceds, "scan", None)
    monkeypatch.setattr("seisml.pipeline.detection.DetectionStage.__call__", None)
    kit.command(
        "run",
        *inputs,
        f"out={tmp_path / 'second'}",
        "associator.threshold=500",
        f"associator.scan={tmp_path / 'first'}",
    )
    assert (len(seisml.Result(tmp_path / "first").events), len(seisml.Result(tmp_path / "second").events)) == (3, 0)


@pytest.mark.slow
def test_a_grid_too_large_for_memory_is_refused_at_once():
    stations = kit.local_stations(40)
    with pytest.raises(seisml.InputError, match=r"in memory; grid.spacing_km=\S+ would fit"):
        run(kit.waveforms(stations[:3], kit.events()), stations, grid=seisml.GridSettings(spacing_km=0.45))


def test_an_empirical_stack_finds_the_speeds_and_other_events(tmp_path):
    random = np.random.default_rng(1)
    catalog = kit.events([(-140 + 25 * n, *random.uniform(-15, 15, 2), random.uniform(3, 9)) for n in range(10)])
    catalog.to_csv(tmp_path / "catalog.csv")
    moved = pd.concat([STATIONS.assign(latitude=STATIONS["latitude"] + 0.1), STATIONS.assign(start="2020-01-01")])
    waveforms, stations, _ = kit.write_inputs(tmp_path, kit.waveforms(STATIONS, catalog), moved)
    kit.command(
        "train", "stack", waveforms, stations, f"bulletin={tmp_path / 'catalog.csv'}", f"out={tmp_path / 'stack'}"
    )
    assert empirical_times(tmp_path / "stack")(np.array(25.0)) == pytest.approx([25 / kit.VP, 25 / kit.VS], abs=0.2)
    settings = seisml.AssociatorSettings("wceds", stack=tmp_path / "stack")
    kit.assert_finds(
        run(kit.waveforms(STATIONS, kit.events(), seed=1), velocity=None, associator=settings).events,
        kit.events(),
        seconds=0.5,
    )


@pytest.mark.slow
def test_the_global_grid():
    from obspy.geodetics import locations2degrees
    from obspy.taup import TauPyModel

    stations, taup, random = kit.global_stations(), TauPyModel("iasp91"), np.random.default_rng(0)
    stream = obspy.Stream()
    for station in stations.itertuples():
        if (degrees := locations2degrees(38, 142, station.latitude, station.longitude)) < 85:
            since_s = (np.arange(-200, 900, 0.05) - taup.get_travel_times(25, degrees, ["ttp"])[0].time).clip(min=0)
            samples = random.normal(size=len(since_s)) + 40 * np.sin(9 * since_s) * np.exp(-since_s / 3)
            stream += obspy.Trace(
                samples,
                {
                    "station": station.station,
                    "channel": "BHZ",
                    "delta": 0.05,
                    "starttime": kit.MIDNIGHT.timestamp() - 200,
                },
            )
    (event,) = run(stream, stations, velocity=None, detector="stalta").events.itertuples()
    assert (event.latitude, event.longitude) == pytest.approx((38, 142), abs=0.5)
