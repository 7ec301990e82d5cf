import itertools
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import kit
from seisml.associators.likelihood.evidence import gather_evidence
from seisml.associators.likelihood.odds import Likelihood
from seisml.associators.pedal.associator import Pedal
from seisml.associators.pedal.cells import build_cells
from seisml.associators.pedal.fitness import dense_fitness, terms
from seisml.associators.pedal.readings import read_arrivals
from seisml.associators.pedal.search import Search
from seisml.associators.protocol import Setup
from seisml.associators.wceds.associator import Wceds
from seisml.earth.velocity import standard_model
from seisml.errors import Notes
from seisml.evaluate.simulate import Simulation
from seisml.io.inputs import load_waveforms
from seisml.pipeline.detection import detection_stage
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import AssociatorSettings, DetectorSettings, GridSettings, SimulateSettings


def evidence_for(space, seed, n_events=3):
    length_s = space.timing.first_s
    options = SimulateSettings(
        hours=length_s / 3600,
        events_per_day=n_events * 86400 / length_s,
        false_per_hour=0.3 * 3600 / length_s,
        seed=seed,
    )
    arrivals = Simulation(space.predictor, space.grid, options).bulletin(0).arrivals[:70]
    return gather_evidence(arrivals, None, space.predictor, (-10, 4 * length_s), space.timing.duration_s)


@pytest.fixture(scope="module", params=["local", "globe"])
def place(request):
    space = request.getfixturevalue(request.param)
    return space, build_cells(space.grid, space.predictor)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([0.1, 5.0]))
@pytest.mark.slow
def test_the_pruned_search_finds_the_dense_peak_again_and_again(place, seed, half_share):
    space, cells = place
    evidence = evidence_for(space, seed)
    readings, half_s = read_arrivals(evidence, space.predictor, cells), half_share * space.timing.first_s
    middles_s = space.timing.first_s * torch.tensor([0.2, 0.6], dtype=torch.float64)
    search, gone = (
        Search(cells, readings, middles_s, half_s, 0.05),
        torch.zeros(len(evidence.arrivals), dtype=torch.bool),
    )
    for _ in range(2):
        peaks = search.peaks()
        for window, middle_s in enumerate(middles_s.tolist()):
            dense = dense_fitness(cells, readings[~gone[readings.arrival]], middle_s, half_s)
            found = peaks[peaks.window == window]
            assert len(found) == int(dense.max() > 0.05)
            if len(found):
                assert [float(found.fitness), float(dense[found.node])] == pytest.approx(
                    [float(dense.max())] * 2, rel=1e-4
                )
        gone[readings.arrival[search.member_reading[search.origins(peaks)[1].member]]] = True
        search.remove_arrivals(gone)


def test_the_dense_sum_is_the_posters_formula(place):
    space, cells = place
    evidence = evidence_for(space, 1)
    readings = read_arrivals(evidence, space.predictor, cells)
    dense = dense_fitness(cells, readings, 0, np.inf)
    node = dense.argmax()[None]
    observed, at_node = (
        evidence.observed[readings.arrival],
        terms(
            cells, node[:, None], readings.station, readings.curve, readings.time_s.float(), readings.traits.T, np.inf
        ),
    )
    origin_s, agreement, variance_s2 = (
        values[0].numpy() for values in (at_node.origin_s, at_node.agreement, at_node.most_variance_s2)
    )
    direction = np.nan_to_num(
        20 / np.sqrt(3 * observed.variance[:, 1].numpy())
        + 3 / np.sqrt(3 * observed.variance[:, 2].numpy())
        + 0 * observed.azimuth_deg.numpy()
    )
    total = 0
    for i, j in itertools.combinations(range(len(readings)), 2):
        both_s2 = variance_s2[i] + variance_s2[j]
        weight = np.sqrt(2) / 3 * cells.typical_sigma_s / np.sqrt(both_s2) + (direction[i] + direction[j]) / 6
        total += (
            bool(observed.station[i] != observed.station[j])
            * weight
            * agreement[i]
            * agreement[j]
            * np.exp(-((origin_s[i] - origin_s[j]) ** 2) / both_s2)
        )
    assert float(dense.max()) == pytest.approx(float(cells.prior[node]) * total, rel=0.01)

    # And its origin times are the arrivals less the predictor's travel times, up to a shift that pairs cancel.
    predicted = space.predictor(space.grid.place[node], space.grid.depth_km[node], observed.station, readings.curve)
    off_s = (observed.time_s - predicted.time_s + cells.lead_s[node] - at_node.origin_s[0])[
        predicted.distance_km < 11000
    ]
    assert float(off_s.abs().max()) < 0.15 * space.grid.spacing_km / 6


class NoStrayTensors(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        assert not any(
            isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves((args, kwargs, result))
        ), operation
        return result


@contextmanager
def devices_checked():
    """A tensor made without its inputs' device lands on meta, as it would land on the CPU beside a GPU's."""
    with torch.device("meta"), NoStrayTensors():
        yield


def test_the_check_for_stray_tensors_can_fail():
    with pytest.raises(AssertionError), devices_checked():
        torch.zeros(1)


def test_pedal_makes_every_tensor_on_its_inputs_device(place):
    space, _ = place
    evidence = evidence_for(space, 2, n_events=8)
    with devices_checked():
        pedal = Pedal(Setup(space.predictor, space.grid, space.timing, AssociatorSettings(), 0.0, 0.0))
        assert len(
            pedal.events(Likelihood(space.predictor, space.grid, evidence), (0, space.timing.first_s), None, {}).found
        )


@pytest.mark.parametrize("detector", ["fusion", "fusion_mlp", "stalta"])
def test_detectors_and_wceds_make_every_tensor_on_their_inputs_device(local, detector):
    stations, midnight_s = kit.checked(kit.local_stations()), kit.MIDNIGHT.timestamp()
    waveforms, range_s = (
        load_waveforms(kit.waveforms(stations, kit.events()), Notes()),
        (midnight_s - 120, midnight_s + 120),
    )
    stage = detection_stage(waveforms, stations, {}, DetectorSettings(detector), kit.CPU, Notes(), keeps_onsets=True)
    with devices_checked():
        span = stage.over([range_s], range_s)
        likelihood = Likelihood(
            local.predictor, local.grid, gather_evidence(span.arrivals, span.availability, local.predictor, range_s, 20)
        )
        wceds = Wceds(Setup(local.predictor, local.grid, local.timing, AssociatorSettings("wceds"), 0.0, 25.0))
        assert len(wceds.events(likelihood, range_s, span.onsets, wceds.scan(span.onsets)).found) >= 3


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_gpu_finds_the_cpus_peak():
    found = []
    for device in (kit.CPU, torch.device("cuda")):
        space = SearchSpace.of(
            kit.checked(kit.global_stations()), standard_model("iasp91"), GridSettings(spacing_deg=2), device
        )
        cells = build_cells(space.grid, space.predictor)
        readings = read_arrivals(evidence_for(space, 1), space.predictor, cells)
        found.append(float(Search(cells, readings, readings.time_s[:1], 5000, 0.05).peaks().fitness))
    assert found[1] == pytest.approx(found[0], rel=1e-3)
