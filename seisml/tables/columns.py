"""Turning a table as a user typed it into typed, checked columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd

from seisml.errors import InputError, Notes, NotThisKind, listing
from seisml.tables.times import TIME_DTYPE, parse_times

_NOT_MEASURED = ("", "nan", "na", "n/a", "null", "none", "nat", "<na>", "#n/a", "-")
# What a header may add without changing its meaning. Degrees west, or a depth above sea level, would change it.
_REMARKS = (
    (r"_kilomet(er|re)s?(?=_|$)", "_km"),
    (r"_(met(er|re)s?|masl|mamsl)(?=_|$)", "_m"),
    (r"^(dep\w*?)_(bsl|bmsl|b_s_l|below_sea_level)$", r"\1"),
    (r"^((?:el|alt|height)\w*?)_(asl|amsl|msl|a_s_l|above_sea_level)$", r"\1"),
    (r"_(utc|gmt)$", ""),
    (r"^(lat(?:itude)?)(_(deg|degrees?|dd|n|north|wgs_?84))+$", r"\1"),
    (r"^(lon(?:g|gitude)?)(_(deg|degrees?|dd|e|east|wgs_?84))+$", r"\1"),
    (r"^mag(?:nitude)?_(ml|mw|mb|md|ms)$", r"\1"),
)
_BLANKS: dict[str, tuple[Any, Any]] = {
    "text": ("", str),
    "number": (np.nan, float),
    "count": (np.nan, "Int64"),
    "time": (pd.NaT, TIME_DTYPE),
}


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["text", "number", "count", "time"] = "number"
    required: bool = False  # the column must be there
    filled: bool = False  # and so must every cell
    low: float = -np.inf
    high: float = np.inf
    synonyms: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()  # of text, in lower case


@dataclass(frozen=True)
class RawTable:
    """Cells as they came, indexed by the line or row that messages should name."""

    cells: pd.DataFrame
    source: str
    row_word: str = "line"
    decimal_comma: bool = False
    readings: list[str] = field(default_factory=list)  # what was made of it, beyond the plain
    used: set[str] = field(default_factory=set)  # keys

    @classmethod
    def of(cls, frame: pd.DataFrame, what: str) -> "RawTable":
        frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
        return cls(frame.set_axis(range(1, len(frame) + 1)), f"the {what} table", "row")

    @cached_property
    def keys(self) -> list[str]:
        """Of the headers. Two that differ only in a remark, as Time and Time (UTC) do, keep it."""
        plain = [_plain_key(header) for header in self.cells.columns]
        return [key if header_key(key) in plain else header_key(key) for key in plain]

    def key_among(self, names: Sequence[str]) -> str:
        return next((name for name in names if name in self.keys), "")

    def column(self, key: str) -> pd.Series:
        return self.cells.iloc[:, self.keys.index(key)]

    def rows(self, keep: pd.Series) -> "RawTable":
        return replace(self, cells=self.cells[keep])

    def without(self, keys: Sequence[str]) -> "RawTable":
        return replace(self, cells=self.cells.loc[:, [key not in keys for key in self.keys]])

    def replacing(self, keys: Sequence[str], **columns: Any) -> "RawTable":
        """With columns that were made from those of these keys."""
        if set(keys) != set(columns):
            self.readings.append(f"{' and '.join(columns)} from {listing(key for key in keys if key)}")
        return replace(self, cells=self.without([*keys, *columns]).cells.assign(**columns))

    def aside(self) -> "RawTable":
        """The same cells, whose reading is not recorded."""
        return replace(self, readings=[], used=set())

    def note_reading(self, notes: Notes) -> None:
        """How it was understood, if that is not plain, and every filled column that was passed over."""
        unused = [
            str(header).strip()
            for (header, cells), key in zip(self.cells.items(), self.keys, strict=True)
            if key and key not in self.used and not key.startswith("unnamed_") and _is_filled(cells)
        ]
        parts = [*dict.fromkeys(self.readings), *[f"passed over {listing(unused, len(unused))}"] * bool(unused)]
        if parts:
            notes.add(f"{self.source}: {'; '.join(parts)}")

    def place(self, row: object) -> str:
        return f"{self.source}, {self.row_word} {row}"

    def refuse(self, bad: pd.Series, column: str, values: pd.Series, cause: str) -> None:
        """Stop at the first row that ``bad`` marks, if any."""
        if bad.any():
            row, others = bad.idxmax(), int(bad.sum()) - 1
            value = str(values[row]).strip()
            shown = f"{value[:60]!r} " if value else ""
            more = f" (and {others} more like it)" if others else ""
            raise InputError(f"{self.place(row)}, column {column}: {shown}{cause}{more}")


def _is_filled(cells: pd.Series) -> bool:
    return any((as_text(cells.iloc[at : at + 10_000]) != "").any() for at in range(0, len(cells), 10_000))


def header_key(header: object) -> str:
    """
    >>> [header_key(each) for each in (" Elevation (m)", "#Network", "Depth (km bsl)", "Mag. (ML)", "Lat (°N)")]
    ['elevation_m', 'network', 'depth_km', 'ml', 'lat']
    """
    return _without_remarks(_plain_key(header))


@lru_cache(maxsize=4096)
def _without_remarks(key: str) -> str:
    for pattern, plain in _REMARKS:
        key = re.sub(pattern, plain, key)
    return key


def _plain_key(header: object) -> str:
    return re.sub(r"[\W_]+", "_", str(header).lower()).strip("_")


def known_headers(columns: Sequence[Column]) -> set[str]:
    return {name for column in columns for name in (column.name, *column.synonyms)}


def typed(raw: RawTable, columns: Sequence[Column]) -> pd.DataFrame:
    """Exactly these columns, in order, indexed like the raw cells. Absent optional columns come out empty."""
    keys, table, numeric = raw.keys, {}, {}
    for column in columns:
        key = raw.key_among((column.name, *column.synonyms))
        if not key:
            if column.required:
                raise NotThisKind(
                    f"{raw.source}: no column named {column.name}; it has {listing(raw.cells.columns, 12)}"
                )
            table[column.name] = _blank(column, raw.cells.index)
        elif keys.count(key) > 1:
            raise InputError(f"{raw.source}: more than one column is named {key}")
        else:
            cells = raw.column(key)
            raw.used.add(key)
            if key != column.name:
                raw.readings.append(f"{str(raw.cells.columns[keys.index(key)]).strip()} as {column.name}")
            table[column.name] = _convert(raw, column, cells)
            if column.kind == "number" and not pd.api.types.is_numeric_dtype(cells):
                numeric[column.name] = cells.fillna("").astype(str)
    if raw.decimal_comma:
        _refuse_thousands(raw, numeric)
    return pd.DataFrame(table, index=raw.cells.index)


def _refuse_thousands(raw: RawTable, numeric: dict[str, pd.Series]) -> None:
    """1,469 among decimal points, or 1.469 among decimal commas, may well be a thousand times what it seems."""
    marked = {
        mark: {name: cells[cells.str.contains(mark, regex=False)] for name, cells in numeric.items()} for mark in ",."
    }
    if not all(any(map(len, by_column.values())) for by_column in marked.values()):
        return
    for by_column in marked.values():
        if all(cells.str.fullmatch(r"\s*-?[1-9]\d{0,2}[.,]\d{3}\s*").all() for cells in by_column.values()):
            for name, cells in by_column.items():
                raw.refuse(
                    cells.notna(), name, cells, "may mark thousands, since other cells have another decimal mark"
                )


def given_or_numbered(raw: RawTable, ids: pd.Series) -> pd.Series:
    """A column of ids as it is or, if no row has one, the rows' numbers from 1."""
    if (ids == "").all():
        return pd.Series(range(1, len(ids) + 1), ids.index).astype(str)
    raw.refuse(ids == "", str(ids.name), ids, "is empty, though other rows have one")
    return ids


def conform(frame: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """One of our own tables with exactly these columns, in order and typed; nothing is parsed or checked."""
    table = {}
    for column in columns:
        blank, dtype = _BLANKS[column.kind]
        values = frame[column.name].array if column.name in frame else np.full(len(frame), blank)
        if column.kind == "text" and (missing := pd.isna(values)).any():
            values = np.where(missing, blank, np.asarray(values, object))
        table[column.name] = pd.array(values, dtype, copy=True)
    return pd.DataFrame(table, index=pd.RangeIndex(len(frame)), copy=False)


def empty(columns: Sequence[Column]) -> pd.DataFrame:
    return _empty(tuple(columns)).copy()


@cache
def _empty(columns: tuple[Column, ...]) -> pd.DataFrame:
    return conform(pd.DataFrame(), columns)


def concat_rows(frames: Sequence[pd.DataFrame], columns: Sequence[Column]) -> pd.DataFrame:
    filled = [frame for frame in frames if len(frame)]
    return pd.concat(filled, ignore_index=True) if filled else empty(columns)


def _blank(column: Column, index: pd.Index) -> pd.Series:
    value, dtype = _BLANKS[column.kind]
    return pd.Series(value, index, dtype=dtype)


def _convert(raw: RawTable, column: Column, cells: pd.Series) -> pd.Series:
    if column.kind in ("number", "count"):
        return _numbers(raw, column, cells)
    text = as_text(cells)
    absent = text == "" if column.kind == "text" else text.str.lower().isin(_NOT_MEASURED)
    if column.filled:
        raw.refuse(absent, column.name, text, "is empty")
    if column.choices:
        words = text.str.lower()
        if (is_other := ~absent & ~words.isin(column.choices)).any():
            raw.readings.append(f"{column.name} left empty where it is {listing(text[is_other].unique())}")
        return words.mask(is_other, "")
    if column.kind == "text":
        return text
    if cells.dtype == np.float32:
        raise InputError(f"{raw.source}, column {column.name}: float32 holds a time only to two minutes; use float64")
    times = parse_times(text)
    cause = "is not a time that reads one way only; write it like 2019-07-04T17:33:49.04Z"
    raw.refuse(times.isna() & ~absent, column.name, text, cause)
    if column.filled:  # a pick or an origin, and not the start of an epoch
        at_midnight = text[times == times.dt.normalize()]
        raw.refuse(at_midnight.str.fullmatch(r"\d{4}\D?\d\d?\D?\d\d?"), column.name, text, "has no time of day")
    return times


def as_text(cells: pd.Series) -> pd.Series:
    text = [str(cell).strip() for cell in cells.to_numpy(object, na_value="")]
    return pd.Series(text, cells.index, str, cells.name)


def _numbers(raw: RawTable, column: Column, cells: pd.Series) -> pd.Series:
    """Most cells are plain numbers or empty, and only the others get the slow treatment."""
    values = cells.to_numpy(object, na_value="")
    numbers, is_filled = np.full(len(values), np.nan), values != ""
    numbers[is_filled] = pd.to_numeric(values[is_filled], errors="coerce")
    is_odd = is_filled & ~np.isfinite(numbers)
    if is_odd.any():
        text = as_text(cells[is_odd])
        digits = text.str.lower().str.replace("\u2212", "-")
        if raw.decimal_comma:
            digits = digits.str.replace(",", ".")
        if column.kind == "count":
            digits = digits.replace({"true": "1", "false": "0"})
        numbers[is_odd] = pd.to_numeric(digits, errors="coerce")
        raw.refuse(~digits.isin(_NOT_MEASURED) & ~np.isfinite(numbers[is_odd]), column.name, text, "is not a number")
    read = pd.Series(numbers, cells.index)
    if column.filled:
        raw.refuse(read.isna(), column.name, pd.Series(values, cells.index), "is empty")
    advice = "" if column.filled else "; leave it empty if not measured"
    if column.name == "latitude" and read.abs().max() <= 360:
        advice = "; are latitude and longitude swapped?"
    raw.refuse(read < column.low, column.name, cells, f"is below {column.low:g}{advice}")
    raw.refuse(read > column.high, column.name, cells, f"is above {column.high:g}{advice}")
    if column.kind == "count":
        raw.refuse(read % 1 > 0, column.name, cells, "is not a whole number")
        return read.astype("Int64")
    return read
