"""A number that steers association or location stands once, by name, with its origin."""

import ast
import re
from pathlib import Path

import pytest

import seisml

PACKAGE = Path(seisml.__file__).parent
PARAMETERS = sorted(PACKAGE.glob("*/parameters.py"))
STEERING = [
    *(path for path in (PACKAGE / "associators").rglob("*.py") if path.name not in ("parameters.py", "maps.py")),
    *(PACKAGE / name for name in ("source/locate.py", "source/observations.py", "earth/grid.py", "earth/graded.py")),
    *(PACKAGE / "source" / f"{name}.py" for name in ("ground", "posterior", "relocate", "scatter")),
]
DRAWING = {"explain", "stack_rows", "describe"}
PLAIN = {0.5, 1, 2, 10, 12, 15, 60, 64, 100, 180, 360, 1024}  # halves, a uniform variance, bits, units and batches


def bare_numbers(source):
    """Fractions, and counts too large to be an index, a power or a formula's own. Guards against zero are tiny."""

    def walk(node):
        if isinstance(node, ast.FunctionDef) and node.name in DRAWING:
            return
        value = node.value if isinstance(node, ast.Constant) else None
        if ((type(value) is float and 1e-3 < value < 1e3) or (type(value) is int and value > 9)) and value not in PLAIN:
            yield node.lineno, value
        for child in ast.iter_child_nodes(node):
            yield from walk(child)

    return list(walk(ast.parse(source)))


def test_a_bare_number_is_noticed():
    assert bare_numbers("keep = (gain > 0.37) & (count[:, 2] < 40)") == [(1, 0.37), (1, 40)]


def test_no_bare_number_steers():
    found = {path.name: bare_numbers(path.read_text(encoding="utf-8")) for path in STEERING}
    assert not {name: numbers for name, numbers in found.items() if numbers}


@pytest.mark.parametrize("path", PARAMETERS, ids=lambda path: path.parent.name)
def test_each_parameter_has_an_origin_and_a_use(path):
    text = path.read_text(encoding="utf-8")
    lines, code = text.splitlines(), "".join(each.read_text(encoding="utf-8") for each in PACKAGE.rglob("*.py"))
    used = set(re.findall(r"(?=\b([A-Z_]+\.\w+))", code))
    for group in (node for node in ast.parse(text).body if isinstance(node, ast.ClassDef)):
        for node in group.body[1:]:
            own, above = lines[node.lineno - 1], lines[node.lineno - 2]
            comment = own[own.index("#") :] if "#" in own else above.strip()
            assert re.match(r"# (physics|budget|fitted \(.+?\)|PEDAL poster|.+ \(\d{4}\)): ", comment), own
            assert f"{group.name[1:].upper()}.{node.target.id}" in used, own
