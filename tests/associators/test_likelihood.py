"""The terms of the odds, each against a value worked out without them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

import kit
from seisml.associators.candidates import Candidates
from seisml.associators.likelihood.detection import DetectionModel, log_silence
from seisml.associators.likelihood.neighbours import shared_per_s
from seisml.associators.likelihood.noise import NoiseModel, Stream
from seisml.associators.likelihood.station_terms import corrected
from seisml.associators.parameters import DETECTION, NOISE
from seisml.associators.selection.choose import competition, with_latecomers
from seisml.associators.selection.claims import Claims, claim
from seisml.associators.selection.splits import without_splits
from seisml.earth.network import places
from seisml.source.observations import Associations, Residuals, direction_log_density
from seisml.source.parameters import RESIDUALS


def noise_of(station, time_s, length_s):
    order, none = np.argsort(time_s), np.full(len(time_s), np.nan)
    unlabelled, no_array = np.full(len(time_s), 3), np.zeros(len(time_s), bool)
    stream = Stream(
        station[order], time_s[order], unlabelled, none, none, none, np.ones((len(none), 2)), no_array, none
    )
    noise = NoiseModel(stream, (0, length_s), 60).density(np.ones(len(none)), 0)
    return pd.DataFrame({"per_s": noise.per_s, "coda": noise.coda_probability}, index=order).sort_index()


def test_the_noise_rate_is_each_stations_own_and_follows_a_storm():
    random, stretches = np.random.default_rng(0), [(0, 0, 40000, 0.002), (1, 0, 30000, 0.01), (1, 30000, 40000, 0.08)]
    counts = [round((end - start) * per_s) for _, start, end, per_s in stretches]
    time_s = np.concatenate([random.uniform(s[1], s[2], n) for s, n in zip(stretches, counts, strict=True)])
    noise = noise_of(np.repeat([s[0] for s in stretches], counts), time_s, 40000)
    medians = noise["per_s"].groupby(np.repeat([0, 1, 2], counts)).median()
    assert medians.tolist() == pytest.approx([s[3] for s in stretches], rel=0.35)


def test_a_quiet_stations_rate_rises_while_the_whole_network_is_busy():
    random = np.random.default_rng(0)
    time_s = random.uniform(500_000, 502_000, 600)  # three at each of 200 stations, and nothing for days
    noise = noise_of(np.arange(600) % 200, time_s, 1_000_000)
    assert 1.5 / 2000 < noise["per_s"].median() < 3 / 2000  # its own arrivals alone would say 3 in a million


def test_a_trigger_is_expected_beside_one_at_a_neighbour_and_not_far_from_it():
    stations = pd.DataFrame({"latitude": [46, 46, 47], "longitude": 8})
    place, time_s = places(stations, kit.CPU).numpy(), np.array([10, 10.3, 10.4])
    found = shared_per_s(place, np.arange(3), time_s, np.full(3, 0.5**2))
    after = stats.halfnorm.pdf(0.3, scale=np.hypot(0.5, 0.5))
    assert found.tolist() == pytest.approx([0, NOISE.shared_chance * after, 0], rel=0.01)


def test_an_arrival_that_always_follows_another_is_expected():
    random = np.random.default_rng(0)
    first_s = random.uniform(0, 200_000, 300)
    noise = noise_of(np.zeros(600, int), np.append(first_s, first_s + random.uniform(4, 8, 300)), 200_000)
    assert noise["per_s"][:300].median() == pytest.approx(300 / 200_000, rel=0.3)
    assert noise["per_s"][300:].median() == pytest.approx(1 / 8, rel=0.3)  # half of all have one, within 4 s
    assert (noise["coda"][:300].mean() < 0.1, noise["coda"][300:].mean() > 0.9) == (True, True)


@pytest.mark.parametrize(("is_array", "wild"), [(True, RESIDUALS.wild_at_array), (False, RESIDUALS.wild_at_single)])
def test_azimuth_and_slowness_are_students_t_with_a_share_of_wild_azimuths(is_array, wild):
    off = torch.tensor([[0, 3.0, 0.5], [0, 170, -4], [0, 3, 0], [0, 0, 0]]).double()
    measured = torch.tensor([[1, 1, 1], [1, 1, 1], [1, 1, 0], [1, 0, 0]]).bool()
    variance = torch.tensor([1, 25, 2.25]).double().expand(4, 3)
    found = direction_log_density(Residuals(off, variance, measured), torch.full((4,), is_array)).exp()
    azimuth = (1 - wild) * stats.t.pdf(off[:, 1], 4, scale=5) + wild / 360
    slowness = stats.t.pdf(off[:, 2], 4, scale=1.5)
    assert found.tolist() == pytest.approx([*(azimuth * slowness)[:2], azimuth[2], 1], rel=1e-5)


def test_seen_and_missed_are_a_logistic_threshold_and_levels_sum_to_the_chance_of_a_report():
    model, probability, none = DetectionModel(0.2, 0.3), torch.tensor(0.8).double(), torch.tensor(0.0).double()
    excess, first = torch.tensor([-0.4, 0, 0.3, 1.5]).double(), torch.tensor(True)
    assert model.missed(excess, probability).tolist() == pytest.approx(1 - 0.8 * special.expit(excess.numpy() / 0.2))
    unmeasured = model.log_seen(excess, probability, torch.full_like(excess, torch.nan), none, none, first).exp()
    assert (unmeasured + model.missed(excess, probability)).tolist() == pytest.approx([1] * 4, abs=2 * DETECTION.lucky)

    level = torch.linspace(-20, 20, 4001).double()
    in_noise = torch.tensor(stats.expon.logpdf(level))
    density = model.log_seen(excess[-1], probability, level, in_noise, none, first).exp()
    assert integrate.trapezoid(density, level) == pytest.approx(0.8, rel=0.01)


def test_a_silent_station_may_have_been_off_but_one_that_was_heard_was_not():
    found = log_silence(torch.tensor([0.1, 0.1]), torch.tensor([0.6, 0.6]), torch.tensor([False, True])).exp()
    assert found.tolist() == pytest.approx([0.4 + 0.6 * 0.1, 0.1])


def test_corrections_find_a_stations_delay_and_the_picks_scatter(local):
    random = np.random.default_rng(0)
    truth = kit.events([(60 * n, *random.uniform(-12, 12, 2), random.uniform(3, 12)) for n in range(60)])
    picks = kit.arrivals(kit.local_stations(), truth)
    late_s = 0.7 * ((picks["station"] == "S03") & (picks["phase"] == "S")) + random.normal(0, 0.25, len(picks))
    likelihood, events = kit.judged(local, picks.assign(time=picks["time"] + pd.to_timedelta(late_s, unit="s")), truth)
    before, after = (
        predictor.everywhere(events.events.place, events.events.depth_km)
        for predictor in (local.predictor, corrected(local.predictor, likelihood, events.events))
    )
    expected_s = np.zeros((8, 2))
    expected_s[3, 1] = 0.7
    assert (after.time_s - before.time_s).mean(0).numpy() == pytest.approx(expected_s, abs=0.1)
    assert float(after.sigma_s.median()) == pytest.approx(0.22, abs=0.06)  # a Student's scale, of a normal 0.25


def test_one_arrival_gives_its_station_no_delay(local):
    random = np.random.default_rng(0)
    truth = kit.events([(60 * n, *random.uniform(-12, 12, 2), random.uniform(3, 12)) for n in range(40)])
    picks = kit.arrivals(kit.local_stations(), truth).query("station != 'S03' or (event_id == 'e7' and phase == 'P')")
    late = pd.to_timedelta(0.3 * (picks["station"] == "S03"), unit="s")
    likelihood, events = kit.judged(local, picks.assign(time=picks["time"] + late), truth)
    at = (events.events.place, events.events.depth_km)
    after = corrected(local.predictor, likelihood, events.events).everywhere(*at)
    assert float((after.time_s - local.predictor.everywhere(*at).time_s)[:, 3].abs().max()) < 0.02


def test_an_event_that_the_bidding_left_over_is_found_at_a_known_place(local):
    truth = kit.events([(60 * n, 3 + n % 3, 2, 6) for n in range(41)])
    likelihood, events = kit.judged(local, kit.arrivals(kit.local_stations(), truth), truth)
    found = with_latecomers(likelihood, events.select(torch.arange(41) != 20), 0.0).events
    assert sorted(found.time_s.tolist()) == pytest.approx(events.events.time_s.tolist(), abs=0.05)


def test_the_likeliest_candidate_takes_its_arrivals_and_a_copy_is_robbed(local):
    truth = kit.events()
    likelihood, events = kit.judged(local, kit.arrivals(kit.local_stations(), truth), truth)
    part = events.associations[(events.associations.event == 0) & (events.associations.phase == 0)]
    every = Candidates.join([likelihood.fit(events.events.hypocentres[:1], part, 0), events])
    wins, robbed, claims = claim(likelihood, every, Claims.none(likelihood), 0.0)
    assert (wins.tolist(), robbed.tolist()) == ([False, True, True, True], [True, False, False, False])
    assert not claims.free.any()


def test_an_event_made_of_anothers_second_picks_is_a_split_and_a_later_one_is_not(local):
    truth = kit.events([(0, 3, 2, 6), (0.2, 3, 2, 6), (8, 3, 2, 6)])
    picks = kit.arrivals(kit.local_stations(), truth).query("event_id != 'e1' or station < 'S05'")
    likelihood, events = kit.judged(local, picks, truth)
    kept = without_splits(likelihood, events).events
    assert (kept.time_s - kept.time_s[0]).tolist() == pytest.approx([0, 8])


def test_in_the_competition_two_events_give_back_each_others_arrivals(local):
    truth = kit.events([(0, 3, 2, 6), (1.2, 4, 2, 6)])
    likelihood, events = kit.judged(local, kit.arrivals(kit.local_stations(), truth), truth)
    held = events.associations
    swapped = torch.where(likelihood.evidence.observed.station[held.arrival] == 2, 1 - held.event, held.event)
    mixed = Associations(swapped, held.arrival, held.phase)[swapped.argsort(stable=True)]
    found = competition(likelihood, likelihood.fit(events.events.hypocentres, mixed, 0), 0.0).associations
    assert sorted(zip(found.event.tolist(), found.arrival.tolist(), strict=True)) == sorted(
        zip(held.event.tolist(), held.arrival.tolist(), strict=True)
    )
