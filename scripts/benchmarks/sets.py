"""The development sets, run in this process, for benchmarks that run each of them many times."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import seisml
from benchmarks.bench import Bench
from seisml.pipeline.detection import DetectionStage

BY_ARRIVALS = ("--ecs",)


@dataclass(frozen=True)
class DevelopmentSet:
    name: str
    options: dict[str, str] = field(default_factory=dict)
    scoring: tuple[str, ...] = ()
    has_control: bool = False

    @property
    def label(self) -> str:
        return ", ".join([self.name, *(f"`{name}={value}`" for name, value in self.options.items())])

    def run(self, bench: Bench, out: str, source: Path | None = None) -> float:
        """Leaves its events and associations in the work folder, and returns its CPU time."""
        source, began_s = source or bench.data / self.name, time.process_time()
        earth = dict(option.split("=", 1) for option in bench.earth(self.name))
        if (source / "waveforms").exists():
            result = seisml.run(source / "waveforms", **earth, **self.options, threads=1)
        else:
            result = seisml.associate(source, **earth, **self.options, threads=1)
        (bench.work / out).mkdir(parents=True, exist_ok=True)
        for table in ("events", "associations", "arrivals", "screened"):
            getattr(result, table).to_csv(bench.work / out / f"{table}.csv", index=False)
        return time.process_time() - began_s

    def score(self, bench: Bench, out: str) -> dict:
        period = (
            word for name in ("start", "end") if name in self.options for word in (f"--{name}", self.options[name])
        )
        return bench.score(out, self.name, *self.scoring, *period)


# The long sets are cut short, so that all can be run nine times in half an hour.
SETS = (
    DevelopmentSet("ridgecrest-2019", has_control=True),
    DevelopmentSet("ridgecrest-2019", {"detector": "stalta"}),
    DevelopmentSet("ridgecrest-2019", {"associator": "wceds"}),
    DevelopmentSet("iceland-dike-2014", has_control=True),
    DevelopmentSet("iceland-dike-2014", {"detector": "stalta"}, has_control=True),
    DevelopmentSet("iceland-dike-2014", {"associator": "wceds"}),
    DevelopmentSet("ridgecrest-picks", has_control=True),
    DevelopmentSet("salton-picks", {"end": "2020-10-01T12:00"}),
    DevelopmentSet("parkfield-bulletin", {"end": "1990-11-30"}),
    DevelopmentSet("calaveras-bulletin", {"end": "1984-06-01"}),
    DevelopmentSet("ueb-2010-05-20", scoring=BY_ARRIVALS),
    DevelopmentSet("ims-simulated/test", {"end": "2015-02-02"}, BY_ARRIVALS),
    DevelopmentSet("ims-simulated/aftershocks", scoring=BY_ARRIVALS),
)


@contextmanager
def detecting_once(kept: dict) -> Iterator[None]:
    """The same waveforms are not picked again."""
    detect = DetectionStage.__call__

    def remembered(stage: DetectionStage, range_s: tuple[float, float]) -> object:
        sites = tuple(site.name for site in stage.sites)
        key = (
            stage.digest_of(range_s),
            range_s,
            sites,
            type(stage.detector).__name__,
            stage.keeps_onsets,
            bool(stage.instruments),
        )
        if key not in kept:
            kept[key] = detect(stage, range_s)
        return kept[key]

    with mock.patch.object(DetectionStage, "__call__", remembered):
        yield
