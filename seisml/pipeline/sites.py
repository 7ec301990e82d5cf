"""Which waveforms belong to which listed station."""

from dataclasses import dataclass

import pandas as pd
import torch

from seisml.earth import geodesy
from seisml.earth.network import places
from seisml.errors import InputError, Notes, listing
from seisml.tables.channels import is_usable
from seisml.tables.colocated import Colocated
from seisml.tables.stations import sites, station_ids, with_listed_networks

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Site:
    """A station under its listed name, and the codes that its waveforms carry: a pair for each element or network."""

    network: str
    station: str
    recorded_as: tuple[tuple[str, str], ...]
    offset_km: tuple[tuple[float, ...], ...] = ()  # of an array's elements, east and north, nearest the centre first

    @property
    def name(self) -> str:
        return f"{self.network}.{self.station}"

    @property
    def is_array(self) -> bool:
        return bool(self.offset_km)


def usable_extents(extents: pd.DataFrame) -> pd.DataFrame:
    return extents[[is_usable(*row) for row in zip(extents["channel"], extents["rate_hz"], strict=True)]]


def match_sites(extents: pd.DataFrame, stations: pd.DataFrame | None, notes: Notes) -> list[Site]:
    """The stations that have both waveforms and coordinates; with no list, all that have waveforms."""
    recorded = extents[["network", "station"]].drop_duplicates().sort_values(["network", "station"], ignore_index=True)
    recorded["codes"] = list(zip(recorded["network"], recorded["station"], strict=True))
    if recorded.empty:
        raise InputError("none of the waveforms can be used: " + "; ".join(notes))
    if stations is None:
        return [Site(codes[0], codes[1], (codes,)) for codes in recorded["codes"]]

    listed = with_listed_networks(recorded, stations)
    known = station_ids(listed).isin(station_ids(stations))
    if not known.any():
        have, want = listing(station_ids(recorded)), listing(station_ids(stations))
        raise InputError(
            f"no station has both waveforms and coordinates: the waveforms have {have}, and the list has {want}"
        )
    if not known.all():
        alike = dict(zip(stations["station"].str.upper(), station_ids(stations), strict=True))
        unknown = zip(station_ids(recorded[~known]), recorded["station"][~known].str.upper(), strict=True)
        names = (f"{name} (is it {alike[code]}?)" if code in alike else name for name, code in unknown)
        notes.add(f"skipped waveforms of stations with no coordinates: {listing(names, 30)}")
    colocated = Colocated.of(stations, listed, notes)
    # The codes that a site keeps come first.
    listed = listed.iloc[station_ids(listed).isin(colocated.kept_for).argsort(kind="stable")]
    listed, stations = colocated.renamed(listed), colocated.stations
    if silent := sorted(set(station_ids(stations)) - set(station_ids(listed))):
        notes.add(f"no usable waveforms for {listing(silent, 30)}")

    both = listed.merge(stations, on=["network", "station"]).drop_duplicates("codes")
    singles: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for row in both[both["array"] == ""].itertuples():
        singles.setdefault((row.network, row.station), []).append(row.codes)
    found = [Site(*name, tuple(codes)) for name, codes in singles.items()]
    both = both.drop_duplicates(["network", "station"])
    centres = sites(stations).drop_duplicates(["network", "station"]).set_index(["network", "station"])
    for name, elements in both[both["array"] != ""].groupby(["network", "array"]):
        offset_km = geodesy.offset_km(geodesy.frame(places(centres.loc[[name]], _CPU)), places(elements, _CPU))
        order = offset_km.norm(dim=1).argsort(stable=True).tolist()
        found.append(
            Site(name[0], name[1], tuple(elements["codes"].iloc[order]), tuple(map(tuple, offset_km[order].tolist())))
        )
    return found
