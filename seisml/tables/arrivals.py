"""The arrival table: one row per onset at one station."""

import re

import numpy as np
import pandas as pd

from seisml.errors import Notes, counted, listing
from seisml.tables.columns import Column, RawTable, given_or_numbered, header_key, typed
from seisml.tables.evaluation import MODE, STATUS
from seisml.tables.layouts import as_arrivals
from seisml.tables.stations import NETWORK, STATION, split_codes, station_ids, with_listed_networks

P_LABEL, S_LABEL, NOISE_LABEL, NO_LABEL = range(4)
MANUAL_ID = "manual."  # begins the id of a pick that a person made or moved
_DETECTED_ID = r"[^.]*\.[^.]+\.\d{8}T\d{6}\.\d{3}[A-Za-z]*"  # as our detectors name their picks
ARRIVAL_COLUMNS = (
    Column("arrival_id", "text", synonyms=("arid", "pick_id")),
    NETWORK,
    STATION,
    Column(
        "time",
        "time",
        True,
        True,
        synonyms=("phase_time", "peak_time", "timestamp", "arrival_time", "pick_time", "picktime", "datetime"),
    ),
    Column("phase", "text", synonyms=("phase_type", "phase_hint", "iphase", "iscphase", "repphase", "label", "type")),
    Column("probability", low=0, high=1, synonyms=("phase_score", "peak_value", "prob", "score")),
    Column("snr", low=0),
    Column("azimuth_deg", low=-180, high=360, synonyms=("azimuth", "backazimuth", "back_azimuth", "baz")),
    Column("slowness_s_deg", low=0, high=900, synonyms=("slowness",)),
    Column("time_sigma_s", low=0, synonyms=("pickerror",)),
    Column("azimuth_sigma_deg", low=0, high=360),
    Column("slowness_sigma_s_deg", low=0, high=900),
    Column("amplitude_nm", low=0),
    Column("period_s", low=0, synonyms=("period",)),
    Column("peak_velocity_m_s", low=0),
    Column("location", "text", synonyms=("location_code",)),
    Column("channel", "text", synonyms=("channel_code", "chan")),
    Column("second_look", "count", low=0, high=1),  # 1: sought at the time that an event predicted
    Column("polarity", low=-1, high=1),  # from surely down to surely up; 0 is undecidable
    MODE,
    STATUS,
    Column("prior_weight", low=0),  # whatever event the pick may belong to
    Column("station_label", "text"),  # the one word, such as CI_CLC_--, that the codes were split from
    Column("parent_event_id", "text"),  # the event that a bulletin lists the pick under, without associating it
)
SAME_ARRIVAL = ["network", "station", "station_label", "time", "phase"]
AVAILABILITY_COLUMNS = (NETWORK, STATION, Column("start", "time", True, True), Column("end", "time", True, True))


def check_arrivals(
    raw: RawTable, notes: Notes, extra: tuple[Column, ...] = (), in_any_order: bool = False
) -> pd.DataFrame:
    """Arrivals in time order, each once and with an id: the given one, or else its row number from 1."""
    raw = as_arrivals(raw)
    table = _with_ids(raw, extra)
    raw.note_reading(notes)
    repeated = table.duplicated(SAME_ARRIVAL)
    if repeated.any():
        notes.add(
            f"{raw.source}: {counted(int(repeated.sum()), 'repeated arrival')} left out, "
            f"the first at {raw.row_word} {repeated.idxmax()}"
        )
    table = table[~repeated]
    raw.refuse(table["arrival_id"].duplicated(), "arrival_id", table["arrival_id"], "is already another arrival's id")
    if not (in_any_order or extra) and (early := int((table["time"].diff() < pd.Timedelta(0)).sum())):
        notes.add(f"{raw.source}: {counted(early, 'arrival')} out of time order, sorted")
    return in_time_order(table)


def other_amplitudes(raw: RawTable) -> list[str]:
    """The filled columns that look like amplitudes, but are not ``amplitude_nm``."""
    return [
        str(header)
        for header, cells in raw.cells.items()
        if re.search(
            r"(^|_)(amp(l|litude|litudes)?|pg[adv]|peak_(velocity|displacement|acceleration))(_|$)", header_key(header)
        )
        and header_key(header) != "amplitude_nm"
        and (cells.notna() & (cells.astype(str).str.strip() != "")).any()
    ]


def ids_of_first_copies(raw: RawTable) -> pd.Series:
    """By the id of each arrival, the id of its copy that ``check_arrivals`` keeps."""
    table = _with_ids(as_arrivals(raw.aside()), ()).drop_duplicates("arrival_id").set_index("arrival_id", drop=False)
    return table.groupby(SAME_ARRIVAL)["arrival_id"].transform("first")


def _with_ids(raw: RawTable, extra: tuple[Column, ...]) -> pd.DataFrame:
    table = split_codes(typed(raw, (*ARRIVAL_COLUMNS, *extra)))
    table["azimuth_deg"] %= 360
    table["arrival_id"] = given_or_numbered(raw, table["arrival_id"])
    return table


def label_classes(phase: pd.Series) -> np.ndarray:
    """P, S, noise or none, by the last leg that a name speaks of.

    >>> label_classes(pd.Series(["Pn", "pP", "ScP", "Lg", "s", "N", "tx", ""])).tolist()
    [0, 0, 0, 1, 1, 2, 0, 3]
    """
    classes = {}
    for name in phase.unique():
        legs = [letter for letter in name if letter in "PS"] or [name[:1].upper()]
        if name.upper() in ("N", "NOISE", "LR", "LQ", "T", "I", "H") or name.upper().startswith("IAM"):
            classes[name] = NOISE_LABEL
        elif legs[-1] == "S" or name.lower() in ("lg", "rg"):
            classes[name] = S_LABEL
        else:
            classes[name] = P_LABEL if legs[-1] == "P" or name == "tx" else NO_LABEL
    return phase.map(classes).to_numpy(int)


def is_second_look(arrivals: pd.DataFrame) -> np.ndarray:
    return arrivals["second_look"].to_numpy(float, na_value=0) == 1


def pick_modes(arrivals: pd.DataFrame) -> pd.Series:
    """As given, or as the id of one of our own picks shows. Empty where it is not known."""
    ids, mode = arrivals["arrival_id"], arrivals[MODE.name]
    mode = mode.mask((mode == "") & ids.str.fullmatch(_DETECTED_ID), "automatic")
    return mode.mask(ids.str.startswith(MANUAL_ID), "manual")


def is_rejected_pick(arrivals: pd.DataFrame) -> np.ndarray:
    return (arrivals[STATUS.name] == "rejected").to_numpy(bool)


def is_evidence(arrivals: pd.DataFrame) -> np.ndarray:
    """Whether a pick may help to find an event."""
    return ~is_second_look(arrivals) & ~is_rejected_pick(arrivals) & (arrivals["prior_weight"].to_numpy() != 0)


def in_time_order(arrivals: pd.DataFrame) -> pd.DataFrame:
    return arrivals.sort_values(["time", "network", "station", "phase"], ignore_index=True)


def at_known_stations(arrivals: pd.DataFrame, stations: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """The arrivals whose station is listed."""
    arrivals = with_listed_networks(arrivals, stations)
    ids = station_ids(arrivals)
    known = ids.isin(station_ids(stations))
    if not known.all():
        skipped = counted(int((~known).sum()), "arrival")
        notes.add(f"skipped {skipped} at stations with no coordinates: {listing(sorted(set(ids[~known])))}")
    return arrivals[known].reset_index(drop=True)
