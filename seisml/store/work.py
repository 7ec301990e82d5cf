"""Finished pieces of a run, kept so that the same command can go on from where it stopped.

A piece is filed under a digest of all that went into it, so one made from other data is never taken for it.
"""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisml import __version__
from seisml.checksums import is_intact, seal
from seisml.io.files import atomic, reading
from seisml.resources import shipped

Tables = dict[str, Any]  # DataFrames, and plain arrays


def digest(*inputs: object) -> str:
    total = hashlib.sha256()
    for value in inputs:
        is_table = isinstance(value, pd.DataFrame)
        total.update(
            pd.util.hash_pandas_object(value, index=False).to_numpy().tobytes() if is_table else repr(value).encode()
        )
    return total.hexdigest()[:20]


@cache
def method_digest(*parts: str) -> str:
    """Of the version, the shipped choices, and the source in these files and folders of the package."""
    package = Path(__file__).parents[1]
    paths = (path for part in parts for path in sorted((package / part).rglob("*.py")) or [package / part])
    choices = sorted(shipped("conf").glob("*/*.yaml"))
    return digest(__version__, *(path.read_text(encoding="utf-8") for path in (*paths, *choices)))


def save_tables(path: Path, tables: Tables) -> None:
    """Bit for bit, and without pickles."""
    arrays = {}
    for name, table in tables.items():
        if isinstance(table, np.ndarray):
            arrays[name] = table
            continue
        for column, values in table.items():
            if isinstance(values.dtype, pd.DatetimeTZDtype):
                plain = values.to_numpy("datetime64[us]")
            elif pd.api.types.is_numeric_dtype(values):
                plain = values.to_numpy(float, na_value=np.nan)
            else:
                plain = values.to_numpy(object).astype(str)
            arrays[f"{name}:{column}:{'count' if values.dtype == 'Int64' else ''}"] = plain
    with atomic(path) as scratch:
        with scratch.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)
        seal(scratch)


def load_tables(path: Path) -> Tables | None:
    """None if the piece is missing or damaged: it is then simply made again."""
    columns: dict[str, dict[str, pd.Series]] = {}
    whole: Tables = {}
    if not is_intact(path):
        return None
    with reading(path), np.load(path, allow_pickle=False) as arrays:
        for key, plain in arrays.items():
            if ":" not in key:
                whole[key] = plain
                continue
            name, column, kind = key.split(":")
            values = pd.Series(plain, dtype=str if plain.dtype.kind == "U" else "Int64" if kind else None)
            columns.setdefault(name, {})[column] = values.dt.tz_localize("UTC") if plain.dtype.kind == "M" else values
    return whole | {name: pd.DataFrame(table) for name, table in columns.items()}
