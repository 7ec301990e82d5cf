"""One YAML file of options. It is read node by node: no tag builds an object, and every value keeps its line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from seisml.cli.given import GROUPS, Given, Layer, option_name
from seisml.errors import InputError, first_line
from seisml.io.files import read_text

_TAG = "tag:yaml.org,2002:"
_PLAIN = {_TAG + name for name in ("map", "seq", "str", "null", "bool", "int", "float", "timestamp", "value")}
_EXPONENT = re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+")  # a number to Hydra and to people, but not to YAML 1.1
_MOST_NODES = 10_000  # aliases can make a short file endless


@dataclass(frozen=True)
class YamlFile:
    options: Layer
    defaults: Given | None  # Hydra's defaults list
    package: str | None  # from Hydra's header


def read_yaml(path: Path) -> YamlFile:
    text = read_text(path)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        options = _Reader(path).options(root, "") if root and root.tag != _TAG + "null" else {}
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        near = "".join(text.split("\n")[line : line + 1]).strip()[:60]
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise InputError(f"{path}, line {line + 1}: not YAML: {cause}" + (f", at {near!r}" if near else "")) from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not YAML: {first_line(error)}") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested without end") from error
    header = re.match(r"(?:\s*#[^\n]*\n)*?\s*#\s*@package\s+(\S+)", text)
    defaults = options.pop("defaults", None)
    return YamlFile(options, defaults, header[1] if header else None)


class _Reader:
    def __init__(self, path: Path) -> None:
        self._path, self._seen = path, count()

    def options(self, node: yaml.Node, prefix: str) -> Layer:
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"{self._place(node)}: options are written as name: value, one to a line")
        merged: Layer = {}
        own: Layer = {}
        for key, value in node.value:
            if key.tag == _TAG + "merge":
                for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    merged = self.options(part, prefix) | merged
                continue
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self._place(key)}: an option's name must be a word")
            for name, given in self._entries(prefix + key.value, value):
                if name in own:
                    raise given.refused(f"{name} is given twice, first on {own[name].place.rpartition(', ')[2]}")
                own[name] = given
        return merged | own

    def _entries(self, name: str, node: yaml.Node) -> Iterator[tuple[str, Given]]:
        self._check(name, node)
        if isinstance(node, yaml.MappingNode) and (node.value or name in GROUPS):
            yield from self.options(node, f"{name}.").items()
            return
        given = Given(self._read(name, node, typed=False), self._read(name, node, typed=True), self._place(node))
        # ??? is Hydra's mark for a value yet to be given, and a group with nothing under it says nothing.
        if given.value != "???" and not (name in GROUPS and given.value is None):
            yield option_name(name), replace(given, is_literal="${" not in str(given.value))

    def _read(self, name: str, node: yaml.Node, typed: bool) -> Any:
        """Untyped, ``out: 010`` and ``start: 2021-03-01`` stay the text that they are."""
        self._check(name, node)
        if isinstance(node, yaml.SequenceNode):
            return [self._read(name, item, typed) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return {str(key.value): self._read(name, item, typed) for key, item in node.value}
        assert isinstance(node, yaml.ScalarNode)
        kind = node.tag.removeprefix(_TAG)
        if kind == "null":
            return None
        if typed and node.style is None and _EXPONENT.fullmatch(node.value):
            return float(node.value)
        try:
            return (
                yaml.SafeLoader("").construct_object(node) if typed and kind in ("bool", "int", "float") else node.value
            )
        except (KeyError, ValueError) as error:
            raise InputError(f"{self._place(node)}: {name}: {node.value} is no {kind}") from error

    def _check(self, name: str, node: yaml.Node) -> None:
        if node.tag not in _PLAIN:
            tag = node.tag.replace(_TAG, "!!")
            raise InputError(f"{self._place(node)}: {name} has the tag {tag}, and only plain values are read")
        if next(self._seen) > _MOST_NODES:
            raise InputError(f"{self._place(node)}: {name} holds more values than any options could")

    def _place(self, node: yaml.Node) -> str:
        return f"{self._path}, line {node.start_mark.line + 1}"
