"""CSS 3.0 flat files, in the standard's widths or the IDC's wider ones."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from seisml.errors import InputError
from seisml.io.files import read_text
from seisml.io.fixed_width import (
    comment_lines,
    defining_parts,
    events_with_our_mb,
    events_with_picks,
    first_motion,
    number_field,
    station_field,
    word_field,
)
from seisml.tables.bulletin import Bulletin
from seisml.tables.columns import RawTable
from seisml.tables.evaluation import type_flags
from seisml.tables.sizes import MB_REMARK
from seisml.tables.times import from_epoch_s, iso_times

_ORIGIN = (
    "latitude longitude depth_km time event_id evid jdate nass ndef ndp grn srn etype depdp dtype mb mbid ms msid ml"
)
_ARRIVAL = (
    "station time arrival_id jdate stassid chanid chan phase stype time_sigma_s azimuth_deg azimuth_sigma_deg "
    "slowness_s_deg slowness_sigma_s_deg ema rect amplitude_nm period_s logat clip fm snr"
)
_ASSOC = "arrival_id event_id station phase belief distance_deg seaz esaz time_residual_s timedef"
_ASSOC_REST = "azres azdef slores slodef emares time_weight"
_TYPES = {"eq": "earthquake", "qb": "quarry blast", "ex": "explosion", "me": "explosion", "o": "other event"}
_NETMAG = "magid net event_id evid magnitude_type nsta magnitude"
# Width and decimals of the arrival table's measurements. We have no ema or rect.
_MEASURED = {
    "time_sigma_s": (6, 3),
    **dict.fromkeys(("azimuth_deg", "azimuth_sigma_deg", "slowness_s_deg", "slowness_sigma_s_deg", "ema"), (7, 2)),
    "rect": (7, 3),
    "amplitude_nm": (10, 1),
    "period_s": (7, 2),
}


def origin_file(path: Path) -> Path | None:
    """From a folder, the tables' common prefix, or any one of the tables."""
    found = sorted(path.glob("*.origin")) if path.is_dir() else [Path(f"{path}.origin"), path.with_suffix(".origin")]
    found = [each for each in found if each.is_file()]
    if path.is_dir() and len(found) > 1:
        raise InputError(f"{path}: holds several CSS databases; name one, such as {found[0]}")
    is_table = path.suffix in (".origin", ".arrival", ".assoc", ".event", ".netmag", ".remark")
    return found[0] if found and (is_table or not path.is_file()) else None


def read_css(origin_path: Path) -> tuple[RawTable, RawTable | None, RawTable | None]:
    """Events, associations and arrivals. An event's id is the orid of its preferred origin, or else of its last."""
    origins = _read(origin_path, _ORIGIN)
    preferred = {}
    if (event_path := origin_path.with_suffix(".event")).is_file():
        rows = (re.match(r"\s*(\d+)\s+\S.*?\s(\d+)\s", line) for line in read_text(event_path).splitlines())
        preferred = {row[1]: row[2] for row in rows if row}  # between the two stands a name, which may have spaces
    evid = origins["evid"].mask(origins["evid"] == "-1", "orid " + origins["event_id"])
    rank = (origins["event_id"] == origins["evid"].map(preferred)).sort_values(kind="stable").index
    origins = origins.loc[rank][~evid[rank].duplicated(keep="last")].sort_index()
    sizes = origins[["mb", "ms", "ml"]].apply(pd.to_numeric, errors="coerce").where(lambda values: values > -9)
    origins["magnitude"] = sizes["mb"].fillna(sizes["ms"]).fillna(sizes["ml"])
    origins["magnitude_type"] = np.select([sizes[name].notna() for name in sizes], ["mb", "Ms", "ML"], "")
    if (netmag_path := origin_path.with_suffix(".netmag")).is_file():
        others = _without_nulls(_read(netmag_path, _NETMAG), ["magnitude"], -9).query("magnitude != ''")
        others = others.drop_duplicates("event_id").set_index("event_id")
        unsized = origins["magnitude"].isna() & origins["event_id"].isin(others.index)
        for name in ("magnitude", "magnitude_type"):
            origins[name] = origins[name].astype(object).mask(unsized, origins["event_id"].map(others[name]))
    origins["flags"] = origins.pop("etype").map(_TYPES).fillna("").map(type_flags)
    events = RawTable(_without_nulls(origins.drop(columns=list(sizes)), ["depth_km"], -998), str(origin_path))

    arrival_path, assoc_path = origin_path.with_suffix(".arrival"), origin_path.with_suffix(".assoc")
    if not (arrival_path.is_file() and assoc_path.is_file()):
        return events, None, None
    arrivals = _read(arrival_path, _ARRIVAL)
    measured = [name for name in arrivals if name.endswith(("_s", "_deg", "_nm")) or name == "snr"]
    arrivals = _without_nulls(arrivals, measured, -0.5).replace({"phase": {"-": ""}})
    arrivals["polarity"] = arrivals.pop("fm").str[:1].map({"c": 1, "d": -1})
    assoc = _read(assoc_path, _ASSOC, _ASSOC_REST)
    is_weighted = (assoc["timedef"] == "d") & (pd.to_numeric(assoc["time_weight"], errors="coerce") > 0)
    assoc["time_weight"] = assoc["time_weight"].where(is_weighted, "")
    assoc = assoc[assoc["event_id"].isin(origins["event_id"])]
    assoc = _without_nulls(assoc.assign(time_defining=(assoc["timedef"] == "d").astype(int)), ["time_residual_s"], -998)
    return (
        events,
        RawTable(_without_nulls(assoc, ["distance_deg"], -0.5), str(assoc_path)),
        RawTable(arrivals, str(arrival_path)),
    )


def _read(path: Path, fields: str, optional: str = "") -> pd.DataFrame:
    n_needed, names, rows = len(fields.split()), f"{fields} {optional}".split(), {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        # Numbers that fill their columns touch: a belief has two decimals, and a minus sign starts a number.
        spaced = re.sub(r"(?<=\d)-(?=[\d.])", " -", re.sub(r"(?<= )(-?\d\.\d\d)(\d*\.\d+)", r"\1 \2", line))
        if words := spaced.split():
            if len(words) < n_needed:
                raise InputError(
                    f"{path}, line {number}: {len(words)} fields, and a CSS 3.0 row has at least {n_needed}"
                )
            rows[number] = (words + [""] * len(names))[: len(names)]
    table = pd.DataFrame(list(rows.values()), list(rows), names, dtype=str)
    if "time" in table:  # as ISO text, since epoch times before 1973 are too short to be told from other numbers
        seconds = pd.to_numeric(table["time"], errors="coerce")
        table["time"] = iso_times(from_epoch_s(seconds).set_axis(table.index)).mask(seconds.isna(), table["time"])
    return table


def _without_nulls(table: pd.DataFrame, names: list[str], below: float) -> pd.DataFrame:
    return table.assign(
        **{name: table[name].mask(pd.to_numeric(table[name], errors="coerce") < below, "") for name in names}
    )


def css_tables(bulletin: Bulletin) -> dict[str, str]:
    """By table name. What is unknown gets the standard's null values."""
    tables: dict[str, list[str]] = {"origin": [], "arrival": [], "assoc": [], "event": [], "netmag": []}
    author, load_date = "seisml".ljust(15), "-".ljust(17)
    with_our_mb, n_events = events_with_our_mb(bulletin), len(bulletin.events)
    for number, e, picks in events_with_picks(bulletin):
        commid = number if e.event_id in with_our_mb else -1
        comment = comment_lines(e.comment.encode("ascii", "replace").decode(), 80)
        origin_commid, origin_author = n_events + number if comment else -1, word_field(e.author or "seisml", 15)
        for own_id, lines in ((commid, [MB_REMARK] * (commid > 0)), (origin_commid, comment)):
            for line_number, line in enumerate(lines, 1):
                tables.setdefault("remark", []).append(f"{own_id:8} {line_number:8} {line:80} {load_date}")
        size, kind = number_field(e.magnitude, 7, 2, -999), "".join(e.magnitude_type.split())[:6] or "-"
        sizes = " ".join(
            f"{size} {number:8}" if kind.lower() == column and pd.notna(e.magnitude) else f"{-999:7.2f} {-1:8}"
            for column in ("mb", "ms", "ml")
        )
        if pd.notna(e.magnitude):  # an origin has columns for three types only
            tables["netmag"].append(
                f"{number:8} {'-':8} {number:8} {number:8} {kind:6} {-1:8} {size} {-1:7.2f} {author} "
                f"{commid:8} {load_date}"
            )
        where = (
            f"{number_field(e.latitude, 9, 4)} {number_field(e.longitude, 9, 4)} "
            f"{number_field(e.depth_km, 9, 4, -999)} {number_field(e.epoch_s, 17, 5)}"
        )
        counts = f"{len(picks):4} {sum(p.weight != 0 for p in picks):4} {-1:4} {-1:8} {-1:8}"
        tables["origin"].append(
            f"{where} {number:8} {number:8}  {e.time:%Y%j} {counts} {_type_code(e.event_type):7} {-999:9.4f} "
            f"f {sizes} {author} {origin_author} {origin_commid:8} {load_date}"
        )
        tables["event"].append(f"{number:8} {'-':15} {number:8} {author} {-1:8} {load_date}")
        for p in picks:
            code, label = station_field(p.station, 6, "CSS 3.0"), (p.label or "-")[:8].ljust(8)
            values = " ".join(number_field(getattr(p, name, None), *form, -1) for name, form in _MEASURED.items())
            tables["arrival"].append(
                f"{code} {number_field(p.epoch_s, 17, 5)} {p.number:8}  {p.time:%Y%j} {-1:8} {-1:8} {'-':8} "
                f"{label} - {values} {-999:7.2f} - {first_motion(p.polarity, 'c.', 'd.', '- ')} "
                f"{number_field(p.snr, 10, 2, -1)} - {author} {-1:8} {load_date}"
            )
            path = (
                f"{number_field(p.distance_deg, 8, 3, -1)} {-999:7.2f} "
                f"{number_field(p.event_to_station_deg, 7, 2, -999)}"
            )
            timedef, azdef, slodef = ("d" if is_used else "n" for is_used in defining_parts(p))
            residuals = (
                f"{number_field(p.time_residual_s, 8, 3, -999)} {timedef} "
                f"{number_field(p.azimuth_residual_deg, 7, 1, -999)} {azdef} "
                f"{number_field(p.slowness_residual_s_deg, 7, 2, -999)} {slodef}"
            )
            wgt = None if pd.isna(p.time_weight) else abs(p.weight)
            tables["assoc"].append(
                f"{p.number:8} {number:8} {code} {(p.phase or '-')[:8]:8} 9.99 {path} {residuals} "
                f"{-999:7.1f} {number_field(wgt, 6, 3, -1)} {'-':15} {-1:8} {load_date}"
            )
    return {name: "".join(f"{row}\n" for row in rows) for name, rows in tables.items()}


def _type_code(kind: str) -> str:
    return next((code for code, name in _TYPES.items() if name == kind), "ex" if "explosion" in kind else "-")
