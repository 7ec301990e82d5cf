"""Continuous seismic waveforms in, an event bulletin out.

The names in ``__all__`` are the public Python surface; every submodule is internal.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"
__all__ = [
    "AssociatorSettings",
    "Comparison",
    "DetectorSettings",
    "ExecutorSettings",
    "GridSettings",
    "InputError",
    "Result",
    "associate",
    "compare",
    "detect",
    "run",
]

# Two verbs share their name with a subpackage. Python binds a subpackage to its parent on first import only,
# so importing both (they are empty) and unbinding them leaves the names to the verbs for good.
for _name in ("associate", "detect"):
    import_module(f"{__name__}.{_name}")
    del globals()[_name]


def __getattr__(name: str) -> Any:
    """Load the verbs on first use: they need torch, and ``seisml --help`` should not wait for it."""
    if name in __all__:
        return getattr(import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
