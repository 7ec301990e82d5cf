"""The base class of a user's own detector, and what a run records of one. It loads neither NumPy nor torch."""

import hashlib
import inspect
import io
import os
import pickle
import sysconfig
import traceback
import uuid
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from seisml.errors import InputError, first_line

if TYPE_CHECKING:
    from numpy import ndarray
    from numpy.typing import ArrayLike

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Detector(ABC):
    """A picker of your own: write ``probabilities``, and pass an object as ``detector=``.

    seisml reads and resamples the data, keeps picks away from gaps, finds the peaks and measures them. The class's
    arguments are recorded with the run, so make a new object to change one.

    >>> import numpy as np
    >>> class Loudness(Detector):
    ...     def __init__(self, counts=1000.0):
    ...         self.counts = counts
    ...
    ...     def probabilities(self, samples, rate_hz):
    ...         loud = np.tanh(np.abs(samples) / self.counts)
    ...         return loud[0], loud[1:].max(axis=0)
    >>> Loudness(500)
    Loudness(counts=500)
    """

    settle_s: float = 2.0
    """Nothing is picked for this many seconds after a channel starts or stops."""

    _called_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Here and not in __init__, which a subclass need not call; and past a frozen dataclass's guard.
        detector = super().__new__(cls)
        object.__setattr__(detector, "_called_with", (args, kwargs))
        return detector

    def __init__(self) -> None:  # without it, __new__ would let any arguments pass
        """A subclass may have any arguments but ``name`` and ``threshold``, which are seisml's."""
        super().__init__()

    @abstractmethod
    def probabilities(self, samples: "ndarray", rate_hz: float) -> "tuple[ArrayLike, ArrayLike]":
        """The probability of a P onset and of an S onset at each sample: two traces of values from 0 to 1.

        Args:
            samples: 3 rows of one station: the vertical, north or first horizontal, and east or second horizontal.
                They are in the units of the data, unfiltered, with the mean removed. A missing component is zeros,
                and a gap is a straight line. Windows differ in length, overlap, and come in any order.
            rate_hz: Samples a second. It depends on the network, and may change between releases.
        """

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in record_of(self).items() if name != "_target_")
        return f"{type(self).__name__}({arguments})"


def arguments_of(detector: Detector) -> dict[str, Any]:
    """By name, with the defaults."""
    args, kwargs = detector._called_with
    signature = inspect.signature(type(detector).__init__)
    bound = signature.bind_partial(detector, *args, **kwargs)
    bound.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            # A dataclass's default_factory shows in the signature as a marker, and not as the value.
            arguments[name] = getattr(detector, name) if type(value).__module__ == "dataclasses" else value
    return arguments


def check_argument_names(detector: Detector) -> None:
    if taken := sorted({"name", "threshold"} & set(arguments_of(detector))):
        raise InputError(
            f"{type(detector).__name__} has an argument called {taken[0]}, and detector.{taken[0]} is seisml's own "
            "option; give the argument another name"
        )


def record_of(detector: Detector) -> dict[str, Any]:
    """As a config file has it. What a file cannot hold is named by its type."""
    kind = type(detector)
    is_importable = kind.__module__ not in ("__main__", "builtins") and kind.__qualname__ == kind.__name__
    record = {"_target_": f"{kind.__module__}.{kind.__name__}" if is_importable else f"<{kind.__name__}>"}
    for name, value in arguments_of(detector).items():
        try:
            record[name] = _plain(value)
        except TypeError:
            record[name] = f"<{type(value).__name__}>"
    return record


def fingerprint_of(detector: Detector) -> str:
    """Changes with the class's code, with its arguments, and with the content of a file that an argument names."""
    parts = [_code(kind) for kind in type(detector).__mro__ if issubclass(kind, Detector) and kind is not Detector]
    for name, value in arguments_of(detector).items():
        now = getattr(detector, name, None)  # in case it was set after all
        parts += [name, _content(value), repr(now) if isinstance(now, int | float | str) else ""]
    parts.append(repr(detector.settle_s))
    return f"{type(detector).__name__} {hashlib.sha256(repr(parts).encode()).hexdigest()[:20]}"


def failure_of(error: Exception) -> str:
    """An error in the user's code, with the last line outside any installed package that led to it."""
    ours = f"{Path(__file__).parent}{os.sep}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    frames = [frame for frame in frames if not frame.filename.startswith("<frozen")]
    theirs = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)] or frames[:1]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {first_line(error)}{place}"


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict) and all(type(key) is str and key.isidentifier() for key in value):
        return {key: _plain(item) for key, item in value.items()}
    raise TypeError(type(value).__name__)


def _code(kind: type) -> str:
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):  # typed at a prompt or in a notebook
        members = (getattr(value, "__code__", value) for name, value in vars(kind).items() if name != "__module__")
        return repr([_compiled(member) for member in members])


def _compiled(member: Any) -> Any:
    if inspect.iscode(member):
        return member.co_code, member.co_names, [_compiled(constant) for constant in member.co_consts]
    return member if isinstance(member, int | float | str | tuple) else None


class _ByValue(pickle.Pickler):
    """A tensor's own pickle holds its address in memory."""

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "detach") and hasattr(type(value), "numpy"):
            return tuple, ((value.detach().cpu().numpy(),),)
        return NotImplemented


def _content(value: Any) -> str:
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113  Path.is_file raises on long text
        with Path(value).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    try:
        return repr(_plain(value))
    except TypeError:
        pickled = io.BytesIO()
    try:
        _ByValue(pickled, protocol=4).dump(value)
    except Exception:  # nothing shows it to be what an earlier run had, so it never is
        return uuid.uuid4().hex
    return hashlib.sha256(pickled.getvalue()).hexdigest()
