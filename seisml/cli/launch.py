"""Running the jobs: one after another here, or side by side with Hydra's joblib launcher."""

import os
import sys
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.config_store import ConfigStore

from seisml.cli.build import converted
from seisml.cli.commands import COMMANDS
from seisml.cli.compose import Job
from seisml.cli.given import Layer, blamed
from seisml.cli.groups import LAUNCHER
from seisml.cli.messages import logging_to_terminal
from seisml.errors import InputError, log, nearest_hint

_LAUNCHERS = ("basic", "joblib")
_FIXED = ("_target_", "backend", "prefer", "require")  # one names code, and the plugin rules out threads


def launch(command: str, jobs: list[Job]) -> None:
    joblib = _joblib_options(jobs[0].given)
    if joblib is None or len(jobs) == 1:
        for number in range(len(jobs)):
            _run(command, jobs, number)
        return

    here = Path.cwd()

    def task(config: Any) -> None:
        os.chdir(here)  # joblib may reuse a worker that was started in another folder
        with logging_to_terminal():
            _run(command, jobs, config.number)

    # The jobs are already composed and checked, so Hydra sweeps over their numbers, and writes only to scratch.
    with TemporaryDirectory(prefix="seisml-") as scratch:
        quiet = [{f"override hydra/{name}_logging": "none"} for name in ("hydra", "job")]
        config = {
            "defaults": ["_self_", {f"override {LAUNCHER}": "joblib"}, *quiet],
            "number": 0,
            "hydra": {"launcher": joblib, "sweep": {"dir": scratch}, "output_subdir": None},
        }
        ConfigStore.instance().store("seisml_sweep", config)
        # hydra.main reads sys.argv, and without this variable it would print a job's error in its own way and exit.
        words = [sys.argv[0], "--multirun", f"number=range({len(jobs)})"]
        with patch.object(sys, "argv", words), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            hydra.main(config_path=None, config_name="seisml_sweep", version_base="1.3")(task)()


def _run(command: str, jobs: list[Job], number: int) -> None:
    job = jobs[number]
    if len(jobs) > 1:
        log.info("Job %d of %d: %s", number + 1, len(jobs), getattr(job.settings, "out", None) or "")
    try:
        print(COMMANDS[command].act(job.settings), flush=True)
    except InputError as error:
        raise blamed(error, job.given, anywhere=False) from None


def _joblib_options(given: Layer) -> dict[str, Any] | None:
    """None for the basic launcher."""
    chosen = given.get(LAUNCHER)
    options = {name: each for name, each in given.items() if name.startswith("hydra.launcher.")}
    if chosen and chosen.value not in _LAUNCHERS:
        raise chosen.refused(f"{LAUNCHER}={chosen.value} is unknown; {nearest_hint(str(chosen.value), _LAUNCHERS)}")
    if not chosen or chosen.value == "basic":
        for name, each in options.items():
            if not (chosen and each.place):  # the command line may take an experiment off its launcher
                raise each.refused(f"{name} needs {LAUNCHER}=joblib")
        return None
    try:
        from hydra_plugins.hydra_joblib_launcher.config import JobLibLauncherConf
    except ImportError as error:
        raise InputError(f"{LAUNCHER}=joblib needs its plugin: pip install hydra-joblib-launcher") from error
    kinds = {each.name: each.type for each in fields(JobLibLauncherConf) if each.name not in _FIXED}
    values = {}
    for name, each in options.items():
        if (key := name.removeprefix("hydra.launcher.")) not in kinds:
            raise each.refused(f"the joblib launcher takes no {name}; {nearest_hint(key, kinds)}")
        values[key] = converted(name, each, kinds[key])
    if values.get("n_jobs") == 0:
        raise options["hydra.launcher.n_jobs"].refused("hydra.launcher.n_jobs=0 must be 1 or more, or -1 for all cores")
    return values
