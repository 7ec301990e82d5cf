"""What the writers of fixed-width bulletins share."""

import textwrap
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from seisml.errors import InputError
from seisml.tables.arrivals import S_LABEL, label_classes, pick_modes
from seisml.tables.bulletin import Bulletin, used_weights
from seisml.tables.evaluation import evaluated_events
from seisml.tables.times import epoch_s


def events_with_picks(bulletin: Bulletin) -> Iterator[tuple[int, Any, list[Any]]]:
    """Numbered from 1, since these formats want whole numbers for ids. Times are rounded by the writers.

    A pick's ``weight`` is what it weighs in the origin, and 1 where that is not known.
    """
    picks = bulletin.weighted_picks().sort_values("time", kind="stable")
    picks = picks.assign(
        number=np.arange(1, len(picks) + 1),
        is_s=label_classes(picks["phase"]) == S_LABEL,
        epoch_s=epoch_s(picks["time"]),
        weight=used_weights(picks).fillna(1),
        evaluation_mode=pick_modes(picks),
    )
    by_event: dict[str, list[Any]] = {}
    for pick in picks.itertuples():
        by_event.setdefault(pick.event_id, []).append(pick)
    events = evaluated_events(bulletin.events).assign(epoch_s=epoch_s(bulletin.events["time"]))
    for number, event in enumerate(events.itertuples(), 1):
        yield number, event, by_event.get(event.event_id, [])


def number_field(value: Any, width: int, decimals: int = 0, absent: float | None = None) -> str:
    """A number in its columns, with fewer decimals if it needs the room; blank if it is unknown or will not fit."""
    if not pd.isna(value):
        for places in range(decimals, -1, -1):
            if len(text := f"{value:{width}.{places}f}") <= width:
                return text
    return " " * width if absent is None else number_field(absent, width, decimals)


def fits(code: str, width: int) -> bool:
    return len(code) <= width and code.isascii() and len(code.split()) == 1


def station_field(code: str, width: int, form: str) -> str:
    if not fits(code, width):
        raise InputError(
            f"station {code!r} does not fit {form}, whose codes are one word of at most {width} ASCII letters"
        )
    return code.ljust(width)


def shared_codes(*tables: pd.DataFrame) -> set[str]:
    """The station codes that more than one network has."""
    codes = pd.concat([table[["network", "station"]] for table in tables]).drop_duplicates().query("network != ''")
    return set(codes["station"][codes["station"].duplicated()])


def word_field(text: str, width: int) -> str:
    """Free text as one word of ASCII, whose letters are a column each."""
    return "_".join(_printable(text).split()).encode("ascii", "replace").decode()[:width].ljust(width)


def comment_lines(text: str, width: int) -> list[str]:
    """No line break or control character of the text is left, which could pass for a record."""
    return textwrap.wrap(_printable(text), width) if text else []


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)


def first_motion(polarity: float, up: str, down: str, unknown: str) -> str:
    return up if polarity > 0 else down if polarity < 0 else unknown


def time_field(time: pd.Timestamp, form: str, decimals: int) -> str:
    rounded_up = time.to_pydatetime() + timedelta(microseconds=10 ** (6 - decimals) // 2)
    return rounded_up.strftime(f"{form}.%f")[: decimals - 6]


def defining_parts(pick: Any) -> tuple[bool, bool, bool]:
    """Of time, azimuth and slowness. The locator takes every direction of a defining pick, and gives it a residual."""
    time = pick.weight != 0
    return time, time and pd.notna(pick.azimuth_residual_deg), time and pd.notna(pick.slowness_residual_s_deg)


def events_with_our_mb(bulletin: Bulletin) -> set[str]:
    """Those whose preferred magnitude is an mb that seisml measured, and not one that came with a bulletin."""
    if (sizes := bulletin.sizes.get("magnitudes")) is None:
        return set()
    shown = bulletin.events["event_id"][bulletin.events["magnitude_type"] == "mb"]
    return set(shown) & set(sizes["event_id"][sizes["magnitude_type"] == "mb"])
