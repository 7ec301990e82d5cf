"""What each step of selection buys: every development set, with that step switched off."""

import sys
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.bench import Bench, Rows
from benchmarks.sets import SETS, detecting_once
from seisml.associators.selection import choose
from seisml.batching import best_by
from seisml.source.parameters import LOCATOR


def _in_turn(likelihood, events, least_log_odds):
    """The last fit and the threshold, with each arrival left to the likeliest event that has it."""
    held = events.associations
    held = held[best_by(held.arrival, events.events.log_odds[held.event], len(likelihood.evidence.level))]
    events = likelihood.fit(events.events.hypocentres, held, LOCATOR.full_steps)
    return events.select(events.events.log_odds > least_log_odds)


_LEARNING = choose._learning_from_reference
WITHOUT = {
    "raised rate": ("raised_rate", lambda likelihood, candidates: (likelihood, candidates)),
    "corrections": ("corrected", lambda predictor, *_: predictor),
    "repeats": ("repeats", lambda likelihood, *_: likelihood.no_candidates()),
    "searching again": ("_learning_from_reference", lambda *given: _LEARNING(*given[:-1], None)),
    "outliers": ("held_by_outliers", lambda likelihood, *_: likelihood.evidence.level > np.inf),
    "mergers": ("without_mergers", lambda candidates, *_: candidates),
    "splits": ("without_splits", lambda likelihood, events: events),
    "a second depth": ("from_usual_depth", lambda likelihood, events: events),
    "latecomers": ("with_latecomers", lambda likelihood, events, _: events),
    "competition": ("competition", _in_turn),
}
COUNTS = ("matched", "unmatched", "of_them_split", "control")


def steps(bench: Bench) -> Rows:
    with detecting_once({}):
        whole = _scores(bench, nullcontext)
        yield "all steps", "; ".join(f"{name} {sum(each[name] for each in whole):,}" for name in COUNTS)
        for step, (function, stand_in) in WITHOUT.items():
            without = _scores(bench, partial(mock.patch.object, choose, function, stand_in))
            del bench.largest[len(SETS) :]
            yield f"without {step}", _changes(whole, without)


def _scores(bench: Bench, switched_off) -> list[dict]:
    scores = []
    for each in SETS:
        with switched_off():
            each.run(bench, "steps")
            if each.has_control:
                each.run(bench, "control", bench.scrambled(each.name))
        scores.append(each.score(bench, "steps") | {"control": bench.n_events("control") if each.has_control else 0})
        print(each.label, scores[-1], file=sys.stderr, flush=True)
    return scores


def _changes(whole: list[dict], without: list[dict]) -> str:
    pairs = list(zip(whole, without, strict=True))
    totals = (f"{name} {sum(new[name] - old[name] for old, new in pairs):+d}" for name in COUNTS)
    errors = (
        f"{what} {np.mean([new[name] / old[name] for old, new in pairs if old[name] and new[name]]) - 1:+.0%}"
        for what, name in (("epicentre error", "median_km"), ("depth error", "median_depth_km"))
    )
    lost = [old["matched"] - new["matched"] for old, new in pairs]
    worst = f"; {max(lost)} lost on {SETS[np.argmax(lost)].label}" if max(lost) > 0 else ""
    return ", ".join([*totals, *errors]) + worst
