"""The commands. Each imports its work when it runs, so that ``--help`` needs neither torch nor Hydra."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from seisml import settings


@dataclass(frozen=True)
class Command:
    settings: type
    act: Callable[[Any], object]  # what it returns is printed

    @property
    def purpose(self) -> str:
        return (self.settings.__doc__ or "").strip()


def _run(options: Any) -> str:
    from seisml.pipeline.archive_run import run_to_folder

    result = run_to_folder(options)
    assert result.folder is not None
    main_file = "arrivals.csv" if isinstance(options, settings.DetectSettings) else "report.html"
    return f"{result}\nSee {result.folder / main_file}"


def _compare(options: settings.CompareSettings) -> object:
    from seisml.pipeline.comparing import run_comparison

    return run_comparison(options)


def _demo(options: settings.DemoSettings) -> str:
    from seisml.pipeline.demo import demo_stations, demo_velocity, demo_waveforms

    inputs = {"waveforms": demo_waveforms(), "stations": demo_stations(), "velocity": demo_velocity()}
    return _run(settings.RunSettings(**inputs, out=options.out, overwrite=options.overwrite))


def _train_detector(options: settings.TrainDetectorSettings) -> str:
    from seisml.learn.detector.training import train_detector

    return train_detector(options)


def _simulate(options: settings.SimulateSettings) -> str:
    from seisml.pipeline.simulating import run_simulation

    return run_simulation(options)


def _train_stack(options: settings.TrainStackSettings) -> str:
    from seisml.learn.stack import train_stack

    return train_stack(options)


def _train_tolerances(options: settings.TrainTolerancesSettings) -> str:
    from seisml.learn.tolerances.training import train_tolerances

    return train_tolerances(options)


def _size(options: settings.SizeSettings) -> str:
    from seisml.pipeline.sizing import run_sizing

    return run_sizing(options)


COMMANDS = {
    "demo": Command(settings.DemoSettings, _demo),
    "run": Command(settings.RunSettings, _run),
    "detect": Command(settings.DetectSettings, _run),
    "associate": Command(settings.AssociateSettings, _run),
    "train detector": Command(settings.TrainDetectorSettings, _train_detector),
    "train tolerances": Command(settings.TrainTolerancesSettings, _train_tolerances),
    "train stack": Command(settings.TrainStackSettings, _train_stack),
    "size": Command(settings.SizeSettings, _size),
    "compare": Command(settings.CompareSettings, _compare),
    "simulate": Command(settings.SimulateSettings, _simulate),
}
