import numpy as np
import pandas as pd
import pytest

import kit
import seisml
from seisml.evaluate.compare import compare_bulletins
from seisml.tables.bulletin import ASSOCIATION_COLUMNS, EVENT_COLUMNS, Bulletin
from seisml.tables.columns import conform


def bulletin(*events):
    """Each event is its seconds, its km east, and the letters of its arrivals."""
    table = kit.events([(seconds, east_km, 0, 5) for seconds, east_km, _ in events])
    links = [(f"e{number}", letter) for number, (*_, letters) in enumerate(events) for letter in letters]
    return Bulletin(
        conform(table, EVENT_COLUMNS),
        conform(pd.DataFrame(links, columns=["event_id", "arrival_id"]), ASSOCIATION_COLUMNS),
    )


def test_the_posters_score_and_classes():
    reference = bulletin((0, 0, "abcdef"), (1000, 0, "ghi"), (1010, 0, "jk"), (3000, 0, "lmn"))
    ours = bulletin((12, 150, "abcdx"), (5, 0, "ef"), (1000, 0, "ghijk"), (5000, 0, "yz"))
    comparison = compare_bulletins(ours, reference, "ecs")
    assert comparison.events["ecs"][0] == pytest.approx(np.exp(-(0.1**2) - 0.1**2) + 4 / 5 + 4 / 6, abs=0.002)
    assert comparison.events["class"].tolist() == ["valid", "split", "merged", "false"]
    assert comparison.reference["class"].tolist() == ["found", "found", "missed", "missed"]


def test_matching_by_place_is_one_to_one_and_spares_optional_events():
    reference = kit.events([(0, 0, 0, 5), (2, 0, 0, 5), (50, 0, 0, 5), (90, 0, 0, 5)]).assign(required=[1, 1, 0, 1])
    ours = kit.events([(1.9, 0, 0, 5), (4.5, 0, 0, 5), (50, 3, 0, 5), (90, 16, 0, 5)])
    comparison = seisml.compare(ours, reference)
    assert comparison.events["match"].tolist() == ["e0", "e1", "e2", ""]
    assert [comparison.scores[name] for name in ("reference", "matched", "unmatched_share")] == [3, 2, 0.333]


def test_an_empty_bulletin_can_be_compared(tmp_path):
    assert seisml.compare(kit.events()[:0], kit.events(), out=tmp_path).scores["missed"] == 3
    assert {path.name for path in tmp_path.glob("*.png")} == {"missed.png", "false.png"}
