"""The values that come with a choice such as ``detector=stalta``, from its file in ``conf/``."""

from functools import cache
from typing import Any

import yaml

from seisml.resources import shipped


@cache
def choices_of(group: str) -> dict[str, dict[str, Any]]:
    """Each shipped choice's options, under their full names. A choice's file lists all that apply to it."""
    files = {path.stem: yaml.safe_load(path.read_bytes()) for path in sorted((shipped("conf") / group).glob("*.yaml"))}
    return {name: {f"{group}.{key}": file[key] for key in file if key != "name"} for name, file in files.items()}
