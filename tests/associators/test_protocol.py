"""An associator is known to the pipeline by its protocol alone, and its numbers are part of a run's identity."""

import shutil
from pathlib import Path

import torch

import kit
import seisml
from seisml.associators.candidates import Chosen
from seisml.associators.protocol import Associator
from seisml.associators.registry import ASSOCIATORS
from seisml.pipeline.tasks import ASSOCIATION_CODE, DETECTION_CODE
from seisml.source.observations import Associations, Hypocentres
from seisml.store import work


class OneEvent(Associator):
    """Takes all arrivals for one event under the middle of the grid."""

    def __init__(self, setup):
        self.grid = setup.grid

    def events(self, likelihood, range_s, onsets, scan):
        evidence = likelihood.evidence
        time_s, is_s = evidence.observed.time_s, evidence.label_likelihood.argmax(1)
        held = Associations(torch.zeros_like(is_s), torch.arange(len(is_s)), is_s)
        start = Hypocentres(self.grid.centre[2:], time_s.new_tensor([5.0]), time_s[:1] - 1)
        return Chosen.of(likelihood.fit(start, held, n_steps=20))


def test_a_third_associator_makes_a_bulletin_and_gets_no_other_ones_chapter(tmp_path, monkeypatch):
    monkeypatch.setitem(ASSOCIATORS, "pedal", OneEvent)
    stations, truth = kit.local_stations(), kit.events([(100, 3, -2, 7)])
    kit.assert_finds(
        seisml.associate(kit.arrivals(stations, truth), stations, velocity=kit.VELOCITY, out=tmp_path).events, truth
    )
    assert "sees it" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_edited_number_renews_the_pieces_that_depend_on_it_and_no_others(tmp_path, monkeypatch):
    package = shutil.copytree(Path(seisml.__file__).parent, tmp_path / "seisml", ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(work, "__file__", str(package / "store" / "work.py"))

    def digests():
        return [work.method_digest.__wrapped__(*parts) for parts in (DETECTION_CODE, ASSOCIATION_CODE)]

    for folder in ("associators", "earth", "source"):
        before, path = digests(), package / folder / "parameters.py"
        path.write_text(path.read_text(encoding="utf-8").replace("float = ", "float = 2 * ", 1), encoding="utf-8")
        assert [old == new for old, new in zip(before, digests(), strict=True)] == [True, False]
