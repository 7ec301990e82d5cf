"""The near search's quick forms against plain ones."""

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kit
from seisml import AssociatorSettings
from seisml.associators.pedal.associator import Pedal
from seisml.associators.pedal.maps import near_score
from seisml.associators.pedal.slots import Sheaves
from seisml.associators.pedal.traces import best_prefix
from seisml.associators.protocol import Setup
from seisml.batching import affordable, batch_elements, least_between
from seisml.source.parameters import LOCATOR

SEEDS = st.integers(0, 1000).map(lambda seed: torch.Generator().manual_seed(seed))


@given(SEEDS, st.integers(1, 40))
def test_the_best_prefix_is_the_largest_running_sum(random, n_slots):
    gains = torch.randint(-6, 10, (n_slots, 3, 5), generator=random, dtype=torch.int16)
    assert best_prefix(gains).tolist() == gains.cumsum(0).amax(0).tolist()


@given(SEEDS, st.integers(1, 70))
def test_the_least_of_each_range(random, n_values):
    values = torch.randperm(n_values, generator=random)
    start, last = torch.randint(n_values, (2, 20), generator=random).sort(0)[0]
    plain = [int(values[first : end + 1].min()) for first, end in zip(start, last, strict=True)]
    assert least_between(values, start, last + 1).tolist() == plain


@given(SEEDS, st.integers(1, 60))
def test_sheaves_hold_each_slot_once_under_its_channel(random, n_boxes):
    channel = torch.randint(1, 5, (n_boxes, 8), generator=random)  # the first and the last channel have none
    sheaves = Sheaves.of(channel, 6)
    for number, (first, count) in enumerate(zip(sheaves.first, sheaves.count, strict=True)):
        own = slice(first, first + count)
        entries = torch.stack((sheaves.box[own], sheaves.slot[own]), -1)[~sheaves.is_filler[own]]
        assert entries.tolist() == (channel == number).nonzero().tolist()


@given(st.lists(st.floats(0, 2), max_size=12))
def test_affordable_runs_cover_all_rows_and_pass_a_batch_by_one_row_at_most(shares):
    batch = batch_elements(torch.device("cpu"))
    cost = (batch * torch.tensor(shares)).long()
    runs = affordable(cost)
    assert torch.cat(runs).tolist() == list(range(len(cost)))
    assert all(cost[run[1:]].sum() < batch for run in runs)


@pytest.fixture(scope="module")
def scene():
    """Two events, and minutes later one of which only two picks are left."""
    stations, truth = kit.local_stations(), kit.events([(0, 3, -2, 6), (200, -4, 5, 9), (400, 1, 1, 7)])
    picks, space = kit.arrivals(stations, truth), kit.search_space(stations)
    is_last = picks["event_id"] == truth["event_id"].iloc[-1]
    return space, *kit.judged(space, pd.concat([picks[~is_last], picks[is_last][:2]]), truth)


def test_arrivals_with_too_little_company_are_alone_and_an_events_first_is_not(scene):
    space, likelihood, _ = scene
    pedal = Pedal(Setup(space.predictor, space.grid, space.timing, AssociatorSettings(), 0.0, 0.0))
    start_s = kit.MIDNIGHT.timestamp()
    is_alone = pedal._first_search(likelihood, (start_s - 50, start_s + 450))[1]
    assert is_alone[[0, 16, -2, -1]].tolist() == [False, False, True, True]


def test_growing_from_seeds_is_a_fit_and_a_refinement_less_what_cannot_be_located(scene):
    _, likelihood, true = scene
    start, free = true.events.hypocentres, torch.ones_like(likelihood.evidence.level, dtype=torch.bool)
    plain = likelihood.refine(likelihood.fit(start, true.associations, LOCATOR.quick_steps), free).events
    quick = likelihood.from_seeds(start, true.associations, free, LOCATOR.steps).events
    assert plain.log_odds.isfinite().tolist() == [True, True, False]
    torch.testing.assert_close(quick.columns(), plain[:2].columns())


def test_the_map_of_the_score_peaks_at_each_event_until_its_arrivals_are_taken(scene):
    space, likelihood, true = scene
    setup = Setup(space.predictor, space.grid, space.timing, AssociatorSettings(), 0.0, 0.0)
    shown, held = near_score(setup, likelihood.evidence, 7.0), true.associations
    peaks = []
    for event in range(3):
        free = torch.zeros_like(likelihood.evidence.level, dtype=torch.bool)
        free[held.arrival[held.event == event]] = True
        peaks.append(shown.of(free).max(0))
    for peak, place in zip(peaks[:2], true.events.hypocentres.place, strict=False):
        assert 6371 * (shown.place[peak.indices] - place).norm() < 3
        assert peak.values > 4 * peaks[2].values
