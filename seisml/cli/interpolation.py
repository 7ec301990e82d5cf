"""``${...}``: another option, an environment variable, or the time. No other resolver runs."""

import re
from dataclasses import replace
from typing import Any

from hydra.core.utils import setup_globals
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seisml.cli.given import GROUPS, Given, Layer, nested
from seisml.errors import first_line

_ALLOWED = re.compile(r"\$\{\s*(?:(?:oc\.env|now)\s*:[^${}]*|[\w./\[\]]+\s*)\}")


def refuse_other_resolvers(name: str, given: Given) -> None:
    """Any installed package may register one, and some register ``eval``."""
    for text in _texts(given.value):
        rest, n_found = re.sub(r"(?<!\\)(\\\\)*\\\$\{", "_", text), 1
        while n_found:
            rest, n_found = _ALLOWED.subn("_", rest)
        if "${" in rest:
            raise given.refused(
                f"{name}={text} cannot be read; only ${{option}}, ${{oc.env:NAME}} and ${{now:FORMAT}} are filled in, "
                "and \\${ stands for ${ itself"
            )


def resolved(layer: Layer, defaults: dict[str, Any]) -> Layer:
    waiting = {name: given for name, given in layer.items() if not given.is_literal and "${" in str(given.value)}
    if not waiting:
        return layer
    for name, given in waiting.items():
        refuse_other_resolvers(name, given)
    setup_globals()
    known = defaults | {name: escaped(given.value) for name, given in layer.items()}
    config, result = OmegaConf.create(nested(known)), dict(layer)
    try:
        for name, given in waiting.items():
            config.merge_with(nested({name: given.typed}))
        for name, given in waiting.items():
            value = OmegaConf.select(config, f"{name}.name" if name in GROUPS else name, throw_on_missing=True)
            value = OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
            result[name] = replace(given, value=value, typed=value, is_literal=True)
    except OmegaConfBaseException as error:
        raise given.refused(f"{name}={given.value} cannot be filled in: {first_line(error)}") from error
    return result


def escaped(value: Any) -> Any:
    """So that OmegaConf reads it back as it is."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _texts(value: Any) -> list[str]:
    if isinstance(value, dict):
        return _texts([*value, *value.values()])
    if isinstance(value, list):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []
