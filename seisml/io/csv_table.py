"""Delimited text tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from seisml.errors import InputError, listing
from seisml.io.files import read_text, write_text
from seisml.tables.columns import Column, RawTable, header_key, known_headers
from seisml.tables.times import iso_times

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN_LINES = 50
# A spreadsheet would run such a cell as a formula; a leading apostrophe keeps it text.
_FORMULA = r"'*[=+\-@]"
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #REF!


def read_table(path: Path, columns: Sequence[Column]) -> RawTable:
    """The cells under the line that names the most of ``columns``, indexed by line number."""
    text = read_text(path)
    lines = io.StringIO(text).readlines()
    n_above, delimiter = _find_header(path, lines[:_HEADER_WITHIN_LINES], columns)
    reader = csv.reader(lines[n_above:], delimiter=delimiter, skipinitialspace=True)
    rows, line_numbers = [], []
    try:
        header = next(reader)
        while header and not header[-1].strip():
            header.pop()
        end = reader.line_num + n_above
        for row in reader:
            line_number, end = end + 1, reader.line_num + n_above
            if end > line_number and _swallows_rows(lines[line_number - 1 : end], delimiter, len(header)):
                raise InputError(f"{path}, line {line_number}: a quote opens here, and takes in the rows below")
            if not "".join(row).strip() or _COMMENT.match(row[0]) or row == header:
                continue
            if len(row) > len(header) and "".join(row[len(header) :]).strip():
                raise InputError(f"{path}, line {line_number}: {len(row)} cells, but the header names {len(header)}")
            # The garbage collector stops visiting a tuple of text, but would go through millions of lists each time.
            rows.append((*row[: len(header)], *[""] * (len(header) - len(row))))
            line_numbers.append(line_number)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num + n_above}: {error}") from error
    cells = pd.DataFrame(rows, index=line_numbers, columns=header, dtype=str)
    if re.search(f"'{_FORMULA}", text):
        cells = cells.replace(f"^'({_FORMULA})", r"\1", regex=True)
    return RawTable(cells, str(path), decimal_comma=delimiter != ",")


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
        return RawTable(pd.concat([chunk[wanted(chunk[column])] for chunk in chunks]), str(path), "row")


def _find_header(path: Path, lines: list[str], columns: Sequence[Column]) -> tuple[int, str]:
    """How many lines lie above the header, and its delimiter."""
    best, found, known = 0, None, known_headers(columns)
    for delimiter in _DELIMITERS:
        for n_above, line in enumerate(lines):
            n_known = len({header_key(cell) for cell in line.split(delimiter)} & known)
            if n_known > best:
                best, found = n_known, (n_above, delimiter)
    if found is None:
        cause = f"no header line names its columns; it needs {listing(c.name for c in columns if c.required)}"
        if not any(map(str.strip, lines)):
            cause = "the file is empty"
        elif re.search(r"\b(idx_p|p_idx|itp)\b", lines[0]):
            cause = "this early PhaseNet output has sample numbers but no rate; picks need a station and a time"
        raise InputError(f"{path}: {cause}")
    return found


def table_text(table: pd.DataFrame) -> str:
    cells = table.copy()
    for name, values in table.items():
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            cells[name] = iso_times(values)
        elif not pd.api.types.is_numeric_dtype(values):
            cells[name] = values.astype(str).str.replace(f"^({_FORMULA})", r"'\1", regex=True)
    return cells.to_csv(index=False, lineterminator="\n")


def write_table(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table_text(table))
