"""Times are UTC timestamps in tables, float64 seconds since 1970 in arithmetic, and ISO 8601 in files."""

from typing import Any

import numpy as np
import pandas as pd

from seisml.errors import InputError

TIME_DTYPE = "datetime64[us, UTC]"
# From 1973 on: shorter numbers are dates or relative times. 2019070417 may be an hour of a day.
_EPOCH_SECONDS = r"(?!(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d$)\d{9,10}(?:[.,]\d*)?"
_OUR_FORM = r"\d{4}-\d\d-\d\dT[\d:.]+Z?"
_YEAR_FIRST = r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})"
_HAS_DATE = r"\d{4}-\d{1,2}-\d{1,2}|\d{8}(?:T|$)"


def epoch_s(times: pd.Series) -> np.ndarray:
    return times.astype(TIME_DTYPE).to_numpy("datetime64[us]").astype(np.int64) / 1e6


def from_epoch_s(seconds: Any) -> pd.Series:
    """Timestamps, to the microsecond; NaN gives NaT."""
    microseconds = np.rint(np.asarray(seconds, float) * 1e6)
    known = np.isfinite(microseconds)
    times = np.where(known, microseconds, 0).astype(np.int64).astype("datetime64[us]")
    return pd.Series(np.where(known, times, np.datetime64("NaT"))).astype("datetime64[us]").dt.tz_localize("UTC")


def parse_times(text: pd.Series) -> pd.Series:
    """Year-first dates, with or without an offset, and epoch seconds. Anything else, 03/04/2020 too, gives NaT."""
    if text.str.fullmatch(_OUR_FORM).all():
        return pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce").astype(TIME_DTYPE)
    is_epoch = text.str.fullmatch(_EPOCH_SECONDS).to_numpy(bool)
    tidy = (
        text.str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True)
        .str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        .str.replace(r"\s*(UTC|GMT)$", "Z", regex=True)
    )
    dated = tidy.where(tidy.str.match(_HAS_DATE) & ~is_epoch)
    times = pd.to_datetime(dated, utc=True, format="ISO8601", errors="coerce").astype(TIME_DTYPE)
    if is_epoch.any():
        times[is_epoch] = from_epoch_s(text[is_epoch].str.replace(",", ".").astype(float)).array
    return times


def parse_time_s(value: object, option: str) -> float:
    """One time that the user typed or passed: text, a datetime or an ObsPy UTCDateTime."""
    parsed = parse_times(pd.Series([str(value).strip()]))
    if parsed.isna().any():
        raise InputError(f"{option}={value} is not a time; write it like 2019-07-04T17:33:49")
    return float(epoch_s(parsed)[0])


def period_s(start: object, end: object) -> tuple[float, float]:
    """The user's ``start`` and ``end``; one that is not given is infinite."""
    start_s = -np.inf if start is None else parse_time_s(start, "start")
    end_s = np.inf if end is None else parse_time_s(end, "end")
    if end_s <= start_s:
        raise InputError(f"end={end} is not after start={start}")
    return start_s, end_s


def iso_times(times: pd.Series) -> pd.Series:
    text = np.datetime_as_string(times.astype(TIME_DTYPE).to_numpy("datetime64[us]"), timezone="UTC")
    return pd.Series(text, times.index, dtype=str).where(times.notna(), "")


def iso(time_s: float) -> str:
    """To the whole second, for messages.

    >>> iso(86400.4)
    '1970-01-02T00:00:00Z'
    """
    return f"{np.datetime64(int(time_s // 1), 's')}Z"


def duration_text(seconds: float, digits: int = 3) -> str:
    """
    >>> [duration_text(seconds) for seconds in (12.34, 4800, 90000, 900000)]
    ['12.3 s', '80 min', '25 h', '10.4 days']
    """
    for limit_s, unit_s, unit in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit_s:
            return f"{float(f'{seconds / unit_s:.{digits}g}'):g} {unit}"
    return f"{seconds / 86400:,.1f} days"
