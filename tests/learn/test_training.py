import json

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kit
import seisml
from seisml.errors import Notes
from seisml.io.inputs import load_waveforms
from seisml.learn.detector.examples import cut_examples, split_by_event

pytestmark = pytest.mark.slow
STATIONS = kit.local_stations()
DELAY_S = dict(zip(STATIONS["station"], (0.3, -0.2, 0.0, 0.25, -0.3, 0.1, -0.15, 0.2), strict=True))


def sources(n, every_s, seed):
    random = np.random.default_rng(seed)
    return kit.events([(every_s * number, *random.uniform(-8, 8, 2), random.uniform(4, 9)) for number in range(n)])


def board(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload().Tags()


def interrupt_at(monkeypatch, module, epoch):
    def stop(self):
        if self.current_epoch == epoch:
            raise KeyboardInterrupt

    monkeypatch.setattr(f"{module}.on_validation_start", stop)


@pytest.fixture(scope="module")
def picked(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("picked"), sources(8, 45, 0)
    stream = kit.waveforms(STATIONS[:4], truth, start_s=-45, end_s=360)
    kit.arrivals(STATIONS[:4], truth).to_csv(folder / "picks.csv")
    return stream, truth, ["train", "detector", kit.write_inputs(folder, stream)[0], f"picks={folder / 'picks.csv'}"]


def test_splits_keep_an_events_records_together(picked):
    stream, truth, _ = picked
    examples = cut_examples(load_waveforms(stream, Notes()), kit.arrivals(STATIONS[:4], truth), Notes())
    events = [{example.event for example in part} for part in split_by_event(examples, 0, (0.2, 0.2))]
    assert [len(part) for part in events] == [4, 2, 2]
    assert len(set.union(*events)) == 8


def test_a_detector_learns_from_scratch_and_can_be_used(picked, tmp_path, capsys):
    kit.command(*picked[2], f"out={tmp_path}", "init=scratch", "epochs=3", "batches_per_epoch=25", "augment=false")
    assert "the shipped ones" in capsys.readouterr().out
    assert json.loads((tmp_path / "card.json").read_text())["scores"]["P_f1"] > 0.8
    tags = board(tmp_path)
    assert {"loss/train", "loss/validation"} <= set(tags["scalars"])
    assert ("test/P" in tags["tensors"], "test/P_residual_s" in tags["histograms"], tags["images"]) == (
        True,
        True,
        ["test/examples"],
    )
    result = seisml.run(
        kit.waveforms(STATIONS, kit.events(), seed=5),
        STATIONS,
        velocity=kit.VELOCITY,
        detector=seisml.DetectorSettings(checkpoint=tmp_path),
    )
    kit.assert_finds(result.events, kit.events(), km=2, seconds=0.5)


def test_an_interrupted_training_ends_with_the_same_weights(picked, tmp_path, monkeypatch):
    options = [*picked[2], "epochs=3", "batches_per_epoch=2"]
    kit.command(*options, f"out={tmp_path / 'whole'}")
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        interrupt_at(patch, "seisml.learn.detector.module.DetectorModule", 1)
        kit.command(*options, f"out={tmp_path / 'cut'}")
    assert stop.value.code == 130
    kit.command(*options, f"out={tmp_path / 'cut'}")
    assert "Epoch 2" in (tmp_path / "cut" / "run.log").read_text().split("Going on from")[1]
    assert len({(tmp_path / name / "weights.safetensors").read_bytes() for name in ("whole", "cut")}) == 1


def test_a_sweep_over_the_papers_functions(picked, tmp_path):
    kit.command(
        *picked[2],
        "-m",
        f"out={tmp_path}",
        "detector=fusion_mlp",
        "detector.functions=[arc],[stalta,kurtosis]",
        "epochs=1",
        "batches_per_epoch=1",
    )
    cards = [json.loads(path.read_text())["architecture"]["functions"] for path in sorted(tmp_path.glob("*/card.json"))]
    assert cards == [["arc"], ["stalta", "kurtosis"]]


def delayed(truth):
    picks, random = kit.arrivals(STATIONS, truth), np.random.default_rng(len(truth))
    late_s = picks["station"].map(DELAY_S) * np.where(picks["phase"] == "S", 1.7, 1) + random.normal(
        0, 0.02, len(picks)
    )
    return picks.assign(time=picks["time"] + pd.to_timedelta(late_s + 3 * (random.random(len(picks)) < 0.02), unit="s"))


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("history"), sources(60, 100, 1)
    truth.to_csv(folder / "reference_events.csv")
    delayed(truth).to_csv(folder / "reference_picks.csv")
    STATIONS.to_csv(folder / "stations.csv")
    kit.VELOCITY.to_csv(folder / "velocity.csv")
    return [
        "train",
        "tolerances",
        f"bulletin={folder}",
        f"stations={folder / 'stations.csv'}",
        f"velocity={folder / 'velocity.csv'}",
    ]


@pytest.fixture(scope="module")
def tolerances(history, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tolerances")
    kit.command(*history, f"out={folder}")
    return folder


def test_station_delays_are_learned_through_wrong_picks(tolerances):
    truth = sources(3, 7200, 2)
    plain, taught = (
        seisml.associate(delayed(truth), STATIONS, velocity=kit.VELOCITY, tolerances=each)
        for each in (None, tolerances)
    )
    assert seisml.compare(plain, truth).scores["median_km"] > 0.5
    kit.assert_finds(taught.events, truth, km=0.2, seconds=0.06)
    assert taught.associations["time_residual_s"].abs().median() < 0.03
    summary = json.loads((tolerances / "run.json").read_text())["summary"]
    assert any(line.startswith("Median time residual, s") for line in summary)
    tags = board(tolerances)
    assert {"corrections/first_arrival_s", "validation/reliability"} == set(tags["images"])
    assert {"residuals/time_s_before", "residuals/time_s_after"} == set(tags["histograms"])
    assert {"log_likelihood/residuals", "validation/recall", "validation/unmatched_share"} <= set(tags["scalars"])


def test_wceds_uses_them_too(tolerances):
    stream = kit.waveforms(STATIONS, kit.events())
    for trace in stream:
        trace.stats.starttime += DELAY_S[trace.stats.station] * 1.3
    result = seisml.run(stream, STATIONS, velocity=kit.VELOCITY, associator="wceds", tolerances=tolerances)
    kit.assert_finds(result.events, kit.events(), km=0.6)


def test_a_new_station_falls_back_to_the_model(tolerances):
    stations, truth = kit.local_stations(8), sources(3, 7200, 2)
    renamed = {"station": {"S02": "NEW"}}
    result = seisml.associate(
        delayed(truth).replace(renamed), stations.replace(renamed), velocity=kit.VELOCITY, tolerances=tolerances
    )
    kit.assert_finds(result.events, truth, km=0.3)
    assert "new or moved stations get the modelled tolerances: XX.NEW" in str(result)


@pytest.mark.parametrize(
    ("stations", "velocity", "message"),
    [
        (STATIONS, kit.VELOCITY.assign(vp=6.1), "has other speeds"),
        (STATIONS.assign(network="YY"), kit.VELOCITY, "trained on other stations"),
    ],
)
def test_tolerances_for_another_model_or_network_are_refused(tolerances, stations, velocity, message):
    with pytest.raises(seisml.InputError, match=message):
        seisml.associate(kit.arrivals(stations, kit.events()), stations, velocity=velocity, tolerances=tolerances)


def test_a_bulletin_too_small_or_from_other_stations_is_said_to_be_so(history, tmp_path, capsys):
    assert "too small to learn from: 6 usable events" in kit.refusal(
        capsys, *history, f"out={tmp_path}", "end=2021-03-01T00:09"
    )
    STATIONS.assign(station="X" + STATIONS["station"]).to_csv(tmp_path / "other.csv")
    assert "from other stations" in kit.refusal(
        capsys, *history, f"out={tmp_path / 'out'}", f"stations={tmp_path / 'other.csv'}"
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"phase": ""}, "the others have no name"),
        ({"time": lambda picks: picks["time"] + pd.Timedelta("1h")}, "60 min from"),
    ],
)
def test_picks_without_phases_or_in_local_time_teach_nothing(tmp_path, capsys, change, cause):
    truth = sources(30, 60, 0)
    truth.to_csv(tmp_path / "reference_events.csv")
    kit.arrivals(STATIONS, truth).assign(**change).to_csv(tmp_path / "reference_picks.csv")
    STATIONS.to_csv(tmp_path / "stations.csv")
    options = (f"bulletin={tmp_path}", f"stations={tmp_path / 'stations.csv'}", f"out={tmp_path / 'out'}")
    assert cause in kit.refusal(capsys, "train", "tolerances", *options)


def test_two_processes_under_ddp_learn_the_same(history, tolerances, tmp_path):
    kit.command(*history, f"out={tmp_path}", "processes=2", "trial_arrivals=0", "epochs=16")
    one, two = (json.loads((folder / "card.json").read_text())["scores"] for folder in (tolerances, tmp_path))
    assert two["after"]["median_time_residual_s"] == pytest.approx(one["after"]["median_time_residual_s"], abs=0.01)
    assert two["after"]["median_time_residual_s"] < two["before"]["median_time_residual_s"] / 5
