"""An inventory's places, orientations and responses, whatever format it was read from."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import obspy
import pandas as pd
from obspy.geodetics import degrees2kilometers, locations2degrees

from seisml.errors import Notes, listing
from seisml.io.responses import AGREEMENT, Resolved, polarity, resolve
from seisml.tables.channels import is_usable, sensor_code, sensor_merit
from seisml.tables.columns import RawTable
from seisml.tables.waveforms import APART_KM, Channel, Instrument, Instruments, outside

_NOTED_DEPTH_M, _NOTED_HEIGHT_M, _SEAM_S = 100.0, 20.0, 61.0
_BLANK_M = 10.0  # an elevation under this, far from the station's, is a placeholder or the depth
_ELEVATIONS_M = (-13000.0, 9000.0)
_MOST_NAMED = 30


def station_rows(inventory: obspy.Inventory, source: str, notes: Notes) -> RawTable:
    """A row for each change of a station's sensors, at the one that detection would prefer from then on."""
    rows, in_doubt, off_level = [], set(), set()
    for network, station in _stations(inventory):
        ground = float(station.latitude), float(station.longitude)
        for start, working in _epochs(station):
            best = working[0] if working else station
            place, depths_m = (float(best.latitude), float(best.longitude)), [each.depth or 0 for each in working]
            # Files made by hand often leave a channel at 0, 0.
            place = place if all(place) and np.allclose(place, ground, rtol=0, atol=1) else ground
            elevation_m = _sensor_elevation_m(station, best) if working else float(station.elevation)
            if working and abs(elevation_m + depths_m[0] - station.elevation) > _NOTED_HEIGHT_M:
                off_level.add(f"{network}.{station.code} ({elevation_m:g} m)")
            ground_m = float(station.elevation) if elevation_m < station.elevation else None
            rows.append((network, station.code, *place, elevation_m, ground_m, str(start or "")))
            if working and np.ptp(depths_m) > _NOTED_DEPTH_M:
                in_doubt.add(f"{network}.{station.code}.{best.location_code}.{sensor_code(best.code)}")
    if in_doubt:
        notes.add(f"{source}: of sensors at several depths, these place their stations: {listing(sorted(in_doubt))}")
    if off_level:
        notes.add(
            f"{source}: the channels' elevation is not the station's less their depth, and the channels' is used: "
            f"{listing(sorted(off_level))}"
        )
    cells = pd.DataFrame(
        rows,
        range(1, len(rows) + 1),
        ["network", "station", "latitude", "longitude", "elevation_m", "ground_m", "start"],
    )
    return RawTable(cells, source, "station epoch")


def _sensor_elevation_m(station: Any, channel: Any) -> float:
    """By the standard a channel's elevation is its sensor's. Many files give the ground's there, or leave it at 0."""
    ground_m, stated_m, depth_m = float(station.elevation), float(channel.elevation), float(channel.depth or 0)
    is_blank = not stated_m or (abs(stated_m) < _BLANK_M and abs(stated_m + depth_m - ground_m) > _NOTED_HEIGHT_M)
    if is_blank or not _ELEVATIONS_M[0] < stated_m < _ELEVATIONS_M[1]:
        return ground_m - depth_m
    return stated_m - depth_m if abs(stated_m - ground_m) <= abs(depth_m) / 4 else stated_m


def _stations(inventory: obspy.Inventory) -> list[tuple[str, Any]]:
    """Each epoch of a station once, after its network's code. A folder of SAC files repeats it for every file."""
    found: dict[tuple, tuple[Any, dict[tuple, Any]]] = {}
    for network in inventory:
        for station in network.stations:
            key = (network.code, station.code, _span_s(station), *_place(station))
            channels = found.setdefault(key, (station, {}))[1]
            for each in station.channels:
                said = (
                    *_place(each),
                    float(each.depth or 0),
                    float(each.sample_rate or 0),
                    *_angles_deg(each),
                    *_gains(each),
                )
                channels.setdefault((each.location_code, each.code, _span_s(each), *said), each)
    merged = []
    for (network, *_), (first, channels) in found.items():
        station = copy.copy(first)  # the inventory may be the caller's
        station.channels = list(channels.values())
        merged.append((network, station))
    return merged


def _place(node: Any) -> tuple[float, float, float]:
    return float(node.latitude), float(node.longitude), float(node.elevation)


def _angles_deg(channel: Any) -> tuple[float | None, float | None]:
    azimuth_deg, dip_deg = (None if angle is None else float(angle) for angle in (channel.azimuth, channel.dip))
    return azimuth_deg, dip_deg


def _gains(channel: Any) -> list[Any]:
    """The overall one and those of the stages, as far as they are given."""
    if not (response := channel.response):
        return []
    return [getattr(response.instrument_sensitivity, "value", None), *(s.stage_gain for s in response.response_stages)]


def _epochs(station: Any) -> Iterator[tuple[obspy.UTCDateTime | None, list[Any]]]:
    """Each time that the ground-motion channels change, and those that work from then on, the best first."""
    usable = [channel for channel in station if is_usable(channel.code.upper(), channel.sample_rate or math.inf)]
    usable.sort(key=lambda channel: (channel.location_code, channel.code, _span_s(channel)[0]))  # which settles ties
    spans_s = [_span_s(channel) for channel in usable]
    start = station.start_date
    if not usable:
        yield start, []
    # Epochs that end at 23:59:59 and go on at midnight leave a seam that is no change.
    for time_s in sorted({edge_s for first_s, end_s in spans_s for edge_s in (first_s, end_s + _SEAM_S)} - {math.inf}):
        working = [each for each, span_s in zip(usable, spans_s, strict=True) if span_s[0] <= time_s < span_s[1]]
        latest_s = {(each.location_code, each.code): _span_s(each)[0] for each in working}
        working = [each for each in working if _span_s(each)[0] == latest_s[each.location_code, each.code]]
        n_components = Counter((each.location_code, sensor_code(each.code)) for each in working)
        working.sort(
            key=lambda each: sensor_merit(
                each.code, n_components[each.location_code, sensor_code(each.code)], each.sample_rate or 0
            ),
            reverse=True,
        )
        if working:
            yield start or (obspy.UTCDateTime(time_s) if time_s > -math.inf else None), working
            start = None


def _span_s(channel: Any) -> tuple[float, float]:
    return (
        channel.start_date.timestamp if channel.start_date else -math.inf,
        channel.end_date.timestamp if channel.end_date else math.inf,
    )


def instruments_of(inventory: obspy.Inventory, source: str, notes: Notes) -> Instruments:
    listed: Instruments = defaultdict(list)
    remarks: dict[str, set[str]] = defaultdict(set)  # the channels of each
    for network, station in _stations(inventory):
        for channel in station:
            name = Channel(network, station.code, channel.location_code.strip("- "), channel.code.upper())
            resolved = resolve(channel.response) if channel.response else Resolved()
            listed[name].append(_instrument(station, channel, resolved))
            if resolved.remark and (resolved.counts_per_m_s or is_usable(name.channel, math.inf)):
                remarks[resolved.remark + ("" if resolved.counts_per_m_s else ", so there is no magnitude")].add(
                    str(name)
                )
    instruments = {}
    for name, epochs in listed.items():
        instruments[name], own = _without_overlaps(epochs)
        for remark in own:
            remarks[remark].add(str(name))
    for remark, names in sorted(remarks.items()):
        notes.add(f"{source}: {remark}: {listing(sorted(names), _MOST_NAMED)}")
    if apart := {
        f"{c.network}.{c.station}" for c, own in instruments.items() if any(e.apart_km > APART_KM for e in own)
    }:
        notes.add(
            f"{source}: check the coordinates of {listing(sorted(apart))}, whose channels are listed more than "
            f"{APART_KM:g} km from the station"
        )
    return instruments


def _instrument(station: Any, channel: Any, resolved: Resolved) -> Instrument:
    return Instrument(
        *_span_s(channel),
        *_angles_deg(channel),
        resolved.counts_per_m_s,
        resolved.has_shape,
        _apart_km(station, channel),
        polarity(channel.response) if channel.response else 1,
        resolved.sensitivity,
        is_reported=bool(resolved.remark) and not resolved.counts_per_m_s,
    )


def _without_overlaps(epochs: list[Instrument]) -> tuple[list[Instrument], set[str]]:
    """Of those with a response the later holds, and of two that began together the fuller. Also what to tell."""
    kept: list[Instrument] = []
    remarks = set()
    ranked = sorted(epochs, key=lambda epoch: (epoch.counts_per_m_s is None, -epoch.start_s, not epoch.has_shape))
    for rank, epoch in enumerate(ranked):
        for other in ranked[:rank]:
            if min(epoch.end_s, other.end_s) - other.start_s <= _SEAM_S or (
                other.counts_per_m_s and not epoch.counts_per_m_s
            ):
                continue
            gains_differ = _gains_differ(epoch, other)
            is_turned = (epoch.azimuth_deg, epoch.dip_deg, epoch.polarity) != (
                other.azimuth_deg,
                other.dip_deg,
                other.polarity,
            )
            if other.start_s > epoch.start_s:
                if gains_differ or is_turned:
                    remarks.add("epochs with another gain or orientation overlap, and the later one is used")
            elif gains_differ:
                remarks.add("epochs with different gains begin at the same time, so there is no magnitude")
                both = replace(other, end_s=min(epoch.end_s, other.end_s))
                undecided = replace(both, counts_per_m_s=None, has_shape=False, is_reported=True)
                later = [each for each in ranked if each.start_s > epoch.start_s]
                unknown = outside(undecided, later)
                kept = [*(part for each in kept for part in outside(each, unknown)), *unknown]
            elif is_turned:
                remarks.add("listed again for the same time with another orientation, and the first is used")
        kept += outside(epoch, kept)
    return sorted(kept, key=lambda epoch: (epoch.counts_per_m_s is None, epoch.start_s)), remarks


def _gains_differ(one: Instrument, other: Instrument) -> bool:
    if not (one.counts_per_m_s and other.counts_per_m_s):
        return False
    # Where only one has its stages, they can be compared only by what they state.
    ratio = one.sensitivity / other.sensitivity
    if one.has_shape == other.has_shape:
        ratio = float(abs(one.counts_per_m_s(np.array(1.0)) / other.counts_per_m_s(np.array(1.0))))
    return bool(abs(abs(ratio) - 1) > AGREEMENT)


def _apart_km(station: Any, channel: Any) -> float:
    """A channel at 0, 0 was only left blank, and one that records no ground motion places nothing."""
    place, ground = ((float(each.latitude), float(each.longitude)) for each in (channel, station))
    if place == ground or not all(place) or not is_usable(channel.code.upper(), channel.sample_rate or math.inf):
        return 0.0
    return float(degrees2kilometers(locations2degrees(*place, *ground)))
