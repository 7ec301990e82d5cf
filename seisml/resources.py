"""Where the folders that ship with the package are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """``conf`` or ``checkpoints``: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    in_wheel = package / f"_{folder}"
    return in_wheel if in_wheel.is_dir() else package.parent / folder
