"""Overrides to typed settings, through Hydra. Nothing else in seisml knows of Hydra."""

import re
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seisml.cli.options import Option, options_of
from seisml.errors import InputError, first_line, nearest_hint
from seisml.resources import shipped
from seisml.settings import REQUIRED


def settings_for(command: str, kind: type, arguments: list[str], sweep: bool) -> list[Any]:
    """One for each job: just one, unless this is a sweep."""
    options = {option.name: option for option in options_of(kind)}
    given = dict(_checked(command, argument, options) for argument in arguments)
    if missing := [
        f"{name}=" for name, option in options.items() if option.default == REQUIRED and not given.get(name)
    ]:
        raise InputError(f"{command} needs {' and '.join(missing)}; see seisml {command} --help")
    parsed = [_parsed(options[name], value, sweep) for name, value in given.items()]
    swept = [override.key_or_group for override in parsed if override.is_sweep_override()]
    if swept and not sweep:
        raise InputError(f"{swept[0]}={given[swept[0]]} has several values; add -m to sweep, or write a list as [a,b]")

    config_name = command.replace(" ", "_")
    ConfigStore.instance().store(f"{config_name}_options", kind)
    jobs = []
    with initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        for overrides in BasicSweeper.split_arguments(parsed, None)[0]:
            settings = _composed(config_name, overrides, options)
            if swept and getattr(settings, "out", None):
                label = ",".join(override for override in overrides if override.partition("=")[0] in swept)
                settings.out = str(Path(settings.out, re.sub(r"[^\w=,.+-]+", "_", re.sub("['\"]", "", label))))
            jobs.append(settings)
    return jobs


def _checked(command: str, argument: str, options: dict[str, Option]) -> tuple[str, str]:
    name, equals, value = argument.partition("=")
    name = name.lstrip("+")
    if name not in options:
        raise InputError(f"{command} has no option {name}; {nearest_hint(name.lstrip('-'), options)}")
    if not equals:
        raise InputError(f"{name} needs a value, as {name}=...")
    return name, value


def _parsed(option: Option, value: str, sweep: bool) -> Any:
    """Paths and times are quoted for the user: Hydra's grammar would trip on spaces, brackets, accents and =."""
    if option.is_text and value != "null":
        is_list = sweep and option.name != "out" and not Path(value).exists()
        parts = value.split(",") if is_list else [value]
        value = ",".join(
            QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", part), Quote.single).with_quotes() for part in parts
        )
    try:
        return OverridesParser.create().parse_override(f"{option.name}={value}")
    except HydraException as error:
        raise InputError(f"{option.name}={value} cannot be read: {first_line(error)}") from error


def _composed(config_name: str, overrides: list[str], options: dict[str, Option]) -> Any:
    for name, _, value in (override.partition("=") for override in overrides):
        if options[name].is_group and value not in options[name].choices:
            raise InputError(f"{name}={value} is unknown; {nearest_hint(value, options[name].choices)}")
    try:
        return OmegaConf.to_object(compose(config_name, overrides))
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException) as error:
        inner = error.__cause__ or error.__context__
        cause = f": {first_line(inner)}" if inner else ""
        raise InputError(first_line(error).removeprefix("Error merging override ") + cause) from error
