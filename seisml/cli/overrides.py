"""The ``name=value`` words of a command line, read with Hydra's grammar and multiplied out for a sweep."""

import os
import re
from itertools import product
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException

from seisml.cli.given import Given, Layer
from seisml.cli.groups import Groups
from seisml.cli.options import Option
from seisml.errors import InputError, first_line


def override_layers(
    typed: dict[str, str], options: dict[str, Option], groups: Groups, sweep: bool
) -> list[tuple[Layer, str]]:
    """Each job's overrides, and the name of its folder in a sweep."""
    values = {name: _values(name, text, options, groups, sweep) for name, text in typed.items()}
    jobs = []
    for picked in product(*values.values()):
        job = dict(zip(values, picked, strict=True))
        label = ",".join(f"{name}={text}" for name, (_, text) in job.items() if text is not None)
        jobs.append(({name: given for name, (given, _) in job.items()}, re.sub(r"[^\w=,.+-]+", "_", label)))
    return jobs


def _values(
    name: str, text: str, options: dict[str, Option], groups: Groups, sweep: bool
) -> list[tuple[Given, str | None]]:
    """Each with its text if it is swept. Hydra's grammar would trip on a path's spaces, brackets, accents and =."""
    if name == "config" or (name in options and options[name].is_text):
        is_list = sweep and name != "out" and not os.path.exists(text)  # noqa: PTH110  Path.exists raises on long text
        parts = text.split(",") if is_list else [text]
        given = [Given(None, None) if part == "null" else Given(part, part, is_literal=True) for part in parts]
        return [(each, part if len(parts) > 1 else None) for each, part in zip(given, parts, strict=True)]
    try:
        override = _parsed(text)
        if not override.is_sweep_override():
            return [(Given(override.value(), override.value()), None)]
        if not sweep:
            raise InputError(f"{name}={text} has several values; add -m to sweep, or write a list as [a,b]")
        if name.startswith("hydra"):
            raise InputError(f"{name}={text} has several values, and the launcher is the same for a whole sweep")
        glob = override.value()
        texts = glob.filter(groups.choices(name)) if isinstance(glob, Glob) else list(override.sweep_string_iterator())
        if not texts:
            raise InputError(f"{name}={text} gives no values to sweep")
        values = [_parsed(each).value() for each in texts]
        return [(Given(value, value), re.sub("['\"]", "", each)) for value, each in zip(values, texts, strict=True)]
    except HydraException as error:
        if name not in options and Path(text).expanduser().exists():  # a file for the user's own detector
            return [(Given(text, text, is_literal=True), None)]
        raise InputError(f"{name}={text} cannot be read: {first_line(error)}") from error


def _parsed(text: str) -> Override:
    return OverridesParser.create().parse_override(f"option={text}")
