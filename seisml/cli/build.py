"""From the values that were given to typed settings."""

import inspect
import sys
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, get_args, get_origin

from seisml.cli.given import TARGET, Given, Layer, blamed, nested
from seisml.errors import InputError, nearest_hint
from seisml.own_detector import Detector, failure_of

_TRUTH = dict.fromkeys(("true", "yes", "y", "on"), True) | dict.fromkeys(("false", "no", "n", "off"), False)
_NEEDED = {bool: "true or false", int: "a whole number", float: "a number"}


def built(kind: Any, layer: Layer, own: Detector | None, prefix: str = "") -> Any:
    values = {}
    for setting in fields(kind):
        name = prefix.rstrip(".") if prefix and setting.name == "name" else prefix + setting.name
        if setting.default_factory is not MISSING and is_dataclass(setting.default_factory):
            values[setting.name] = built(setting.default_factory, layer, own, f"{name}.")
        elif name == "detector" and own is not None:
            values[setting.name] = own
        elif name in layer:
            values[setting.name] = converted(name, layer[name], setting.type)
    try:
        return kind(**values)
    except InputError as error:
        raise blamed(error, layer, anywhere=True) from error


def converted(name: str, given: Given, kind: Any) -> Any:
    kinds = [kind] if get_origin(kind) is list else list(get_args(kind)) or [kind]
    if given.value is None:
        if kind is Any or type(None) in kinds:
            return None
        raise given.refused(f"{name} needs a value, and null is none")
    if get_origin(kinds[0]) is not list:
        return _single(name, given, given.value, kinds[0])
    if not isinstance(given.value, list):
        raise given.refused(f"{name}={given.value} must be a list, written as [a,b]")
    return [_single(name, given, item, get_args(kinds[0])[0]) for item in given.value]


def _single(name: str, given: Given, value: Any, kind: type) -> Any:
    try:
        if value is None or isinstance(value, list | dict):
            raise ValueError
        if kind is bool:
            return _TRUTH[word] if (word := str(value).lower()) in _TRUTH else bool(int(word))
        if kind is int and not str(value).lstrip("+-").isdigit() and float(str(value)).is_integer():
            return int(float(value))
        return kind(str(value)) if kind in _NEEDED else str(value)
    except ValueError:
        raise given.refused(f"{name}={value} must be {_NEEDED.get(kind, 'a single word or path')}") from None


def own_detector(target: Given, arguments: Layer) -> Detector:
    """The only place where seisml imports what the user names. Nothing is called unless it is a Detector."""
    kind = _imported(target)
    values = nested({name: given.typed for name, given in arguments.items()}).get("detector", {})
    parameters = inspect.signature(kind.__init__).parameters
    known = list(parameters)[1:]
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name, given in arguments.items():
            if (argument := name.split(".")[1]) not in known:
                hint = nearest_hint(argument, known) if known else "it takes none"
                raise given.refused(f"{name}: {kind.__name__} has no argument {argument}; {hint}")
    try:
        return kind(**values)
    except Exception as error:
        raise target.refused(f"{TARGET}={target.value} cannot be made: {failure_of(error)}") from error


def _imported(target: Given) -> type[Detector]:
    about = f"{TARGET}={target.value}"
    *modules, name = words = str(target.value).split(".")
    if not modules or not all(word.isidentifier() and word != "__main__" for word in words):
        raise target.refused(f"{about} must be a module and a class, like picker.MyPicker for a class in picker.py")
    module = ".".join(modules)
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that no file here takes the place of an installed package
    try:
        members = vars(import_module(module))
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            cause = f"no module {error.name} is installed, in the working directory or on PYTHONPATH"
            raise target.refused(f"{about}: {cause}") from error
        raise target.refused(f"{about} cannot be imported: {failure_of(error)}") from error
    found = {key: kind for key, kind in members.items() if isinstance(kind, type) and issubclass(kind, Detector)}
    if name in found:
        return found[name]
    if name in members:
        raise target.refused(f"{about} is not a subclass of seisml.Detector")
    others = [key for key, kind in found.items() if kind is not Detector]
    hint = f"; {nearest_hint(name, others)}" if others else ""
    raise target.refused(f"{about}: {members.get('__file__') or module} has no {name}{hint}")
