"""Delimited text tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import takewhile
from pathlib import Path

import pandas as pd

from seisml.errors import InputError, NotThisKind, counted, listing
from seisml.io.files import first_character, read_bytes, read_text, write_text
from seisml.io.json_tables import read_json_table
from seisml.io.lists import read_list
from seisml.process import free_memory_bytes
from seisml.tables.columns import Column, RawTable, header_key, known_headers
from seisml.tables.layouts import LAYOUT_HEADERS
from seisml.tables.stations import LATITUDE, LONGITUDE
from seisml.tables.times import iso_times

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN_LINES = 50
# A spreadsheet would run such a cell as a formula, or we would take it for a comment. An apostrophe keeps it text.
_FORMULA = r"'*[=+\-@#]"
_BYTES_PER_BYTE, _ALWAYS_READ_BYTES = 24, 10_000_000  # the first is measured, on short cells
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #REF!


def read_table(path: Path, columns: Sequence[Column], kind: str = "") -> RawTable:
    """The cells under the line that names the most of ``columns``, indexed by line number.

    A user's table of some ``kind`` may also be JSON, or another program's list with no header.
    """
    if kind and first_character(path) in (b"{", b"["):
        return read_json_table(path, kind)
    text = read_text(path, _affordable_content(path))
    lines = io.StringIO(text).readlines()
    if kind and not _names_its_coordinates(lines) and (listed := read_list(lines, str(path), kind)) is not None:
        return listed
    n_above, delimiter = _find_header(path, lines[:_HEADER_WITHIN_LINES], columns)
    reader = csv.reader(lines[n_above:], delimiter=delimiter, skipinitialspace=True)
    rows, line_numbers, n_commented = [], [], 0
    try:
        header = next(reader)
        while header and not header[-1].strip():
            header.pop()
        if delimiter == " " and header[:1] == ["#"] and len(_first_row(lines[n_above:])) < len(header):
            header.pop(0)
        end, has_stopped = reader.line_num + n_above, False
        is_iscs = "depfix" in map(header_key, header)  # whose rows go on with as many magnitudes as there are
        for row in reader:
            line_number, end = end + 1, reader.line_num + n_above
            has_stopped = row != header and (has_stopped or row == ["STOP"])
            if has_stopped and len(row) < len(header):  # credits follow
                continue
            if end > line_number and _swallows_rows(lines[line_number - 1 : end], delimiter, len(header)):
                raise InputError(f"{path}, line {line_number}: a quote opens here, and takes in the rows below")
            if not "".join(row).strip() or row == header:
                continue
            if _COMMENT.match(row[0]):
                n_commented += len(row) == len(header) > 1
                continue
            if delimiter == " " and _has_hole(lines[line_number - 1], lines[n_above], len(header)):
                raise InputError(f"{path}, line {line_number}: a cell is blank among spaces; write nan there")
            if len(row) > len(header) and not is_iscs and "".join(row[len(header) :]).strip():
                raise InputError(f"{path}, line {line_number}: {len(row)} cells, but the header names {len(header)}")
            # The garbage collector stops visiting a tuple of text, but would go through millions of lists each time.
            rows.append((*row[: len(header)], *[""] * (len(header) - len(row))))
            line_numbers.append(line_number)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num + n_above}: {error}") from error
    cells = pd.DataFrame(rows, index=line_numbers, columns=header, dtype=str)
    if re.search(f"'{_FORMULA}", text):
        cells = _as_typed(cells)
    readings = [f"{counted(n_commented, 'row')} that began with # left out"] * bool(n_commented)
    has_decimal_commas = delimiter != "," or bool(re.search(r'"-?\d+,(\d\d?|\d{4,})"', text))
    return RawTable(cells, str(path), decimal_comma=has_decimal_commas, readings=readings)


def _first_row(lines: list[str]) -> list[str]:
    return next((line.split() for line in lines if line.strip() and line[0] != "#"), [])


def _names_its_coordinates(lines: list[str]) -> bool:
    """In a comment above a list of stations, which then need not be in hypoDD's order or unit."""
    n_cells = len(_first_row(lines))
    for line in takewhile(lambda line: not line.strip() or line[0] == "#", lines):
        keys = [header_key(word) for word in line.lstrip("#").split()]
        north, east = ([at for at, key in enumerate(keys) if key in known_headers([c])] for c in (LATITUDE, LONGITUDE))
        if north and east and n_cells <= 4 and (len(keys) == n_cells or east < north or "km" in line.lower()):
            return True
    return False


def _has_hole(line: str, header: str, n_columns: int) -> bool:
    """Whether a short row of an aligned table lacks a cell before its last, which would shift the others."""
    if len(line.split()) >= n_columns or "  " not in line.strip():
        return False
    starts = [word.start() for word in re.finditer(r"\S+", header)][-n_columns:]
    return len(line.rstrip()) > starts[len(line.split())]


def _affordable_content(path: Path) -> bytes:
    """Refused before it is parsed, if its cells would not fit in memory."""
    free_bytes, size = free_memory_bytes(), path.stat().st_size if path.is_file() else 0
    most_bytes = max(free_bytes // _BYTES_PER_BYTE, _ALWAYS_READ_BYTES)
    if size > most_bytes or len(content := read_bytes(path, most_bytes + 1)) > most_bytes:
        raise InputError(
            f"{path}: over the {most_bytes / 1e6:,.0f} MB that can be read with the {free_bytes / 2**30:.1f} GiB of "
            "memory that are free; split it by time"
        )
    return content


def _as_typed(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.replace(f"^'({_FORMULA})", r"\1", regex=True)


def _swallows_rows(lines: list[str], delimiter: str, n_columns: int) -> bool:
    """Of a row on several lines: whether its quote is never closed, or holds a whole row and not more of a comment."""
    try:
        (row,) = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    except csv.Error:
        return True
    return any(line.count(delimiter) >= n_columns - 1 for cell in row for line in cell.split("\n")[1:])


def rows_with(path: Path, column: str, wanted: Callable[[pd.Series], pd.Series]) -> RawTable:
    """Some rows of a table that we wrote, however long it is."""
    with pd.read_csv(path, dtype=str, keep_default_na=False, chunksize=100_000) as chunks:
        return RawTable(
            pd.concat([_as_typed(chunk[wanted(_as_typed(chunk[column]))]) for chunk in chunks]), str(path), "row"
        )


def _find_header(path: Path, lines: list[str], columns: Sequence[Column]) -> tuple[int, str]:
    """How many lines lie above the header, and its delimiter."""
    best, found, known = 0, None, known_headers(columns) | LAYOUT_HEADERS
    for delimiter in _DELIMITERS:
        for n_above, line in enumerate(lines):
            n_known = len({header_key(cell) for cell in line.split(delimiter)} & known)
            if n_known > best:
                best, found = n_known, (n_above, delimiter)
    if found is None:
        cause = f"no line names a known column; it needs a header with {listing(c.name for c in columns if c.required)}"
        if not any(map(str.strip, lines)):
            cause = "the file is empty"
        elif lines[0].lstrip().startswith("<"):
            cause = "this is XML, and a table is needed"
        elif re.search(r"\b(idx_p|p_idx|itp)\b", lines[0]):
            cause = "this early PhaseNet output has sample numbers but no rate; picks need a station and a time"
        raise NotThisKind(f"{path}: {cause}")
    return found


def table_text(table: pd.DataFrame) -> str:
    cells = table.copy()
    for name, values in table.items():
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            cells[name] = iso_times(values)
        elif not pd.api.types.is_numeric_dtype(values):
            cells[name] = texts = values.astype(str)
            if re.search(f"\n{_FORMULA}", "\n".join(["", *texts.dropna().tolist()])):  # seldom, and slow to mend
                cells[name] = texts.str.replace(f"^({_FORMULA})", r"'\1", regex=True)
    return cells.to_csv(index=False, lineterminator="\n")


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table_text(table))
