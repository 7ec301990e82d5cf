"""StationXML: places, orientations and responses."""

import io
import math
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd

from seisml.errors import InputError, Notes, first_line, listing
from seisml.io.files import read_xml
from seisml.tables.channels import is_usable, sensor_merit
from seisml.tables.columns import RawTable
from seisml.tables.waveforms import Channel, Instrument, Instruments

_METRES = {"M": 1.0, "CM": 1e-2, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9}
_DERIVATIVES = {"": 0, "S": 1, "SEC": 1, "S**2": 2, "S^2": 2, "S2": 2, "S/S": 2, "SEC**2": 2, "(S**2)": 2}


def read_inventory(path: Path) -> obspy.Inventory:
    content = read_xml(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return obspy.read_inventory(io.BytesIO(content), format="STATIONXML")
    except Exception as error:  # ObsPy raises all kinds
        raise InputError(f"{path}: not valid StationXML: {first_line(error)}") from error


def station_rows(inventory: obspy.Inventory, source: str) -> RawTable:
    rows = [
        (network.code, station.code, *epoch)
        for network in inventory
        for station in network
        for epoch in _epochs(station)
    ]
    cells = pd.DataFrame(
        rows, range(1, len(rows) + 1), ["network", "station", "latitude", "longitude", "elevation_m", "start"]
    )
    return RawTable(cells, source, "station number")


def _epochs(station: Any) -> Iterator[tuple[float, float, float, str]]:
    """Latitude, longitude, elevation and start, of the sensor that detection would prefer from each change on.

    In a borehole the elevation is that of the ground less the sensor's depth.
    """
    ground = float(station.latitude), float(station.longitude), float(station.elevation)
    usable = [channel for channel in station if is_usable(channel.code.upper(), channel.sample_rate or math.inf)]
    usable.sort(key=lambda channel: channel.location_code)
    ends_s = [channel.end_date.timestamp if channel.end_date else math.inf for channel in usable]
    starts_s = [channel.start_date.timestamp if channel.start_date else -math.inf for channel in usable]
    if not usable:
        yield *ground, str(station.start_date or "")
    for number, time_s in enumerate(sorted(set(starts_s))):
        working = [
            each for each, *span_s in zip(usable, starts_s, ends_s, strict=True) if span_s[0] <= time_s < span_s[1]
        ]
        best = max(working or usable, key=lambda each: (sensor_merit(each.code), min(each.sample_rate or 0, 100)))
        place = float(best.latitude), float(best.longitude)
        # Files made by hand often leave a channel at 0, 0.
        is_placed = all(place) and np.allclose(place, ground[:2], rtol=0, atol=1)
        start = (
            obspy.UTCDateTime(time_s)
            if time_s > -math.inf and (number or not station.start_date)
            else station.start_date
        )
        yield *(place if is_placed else ground[:2]), ground[2] - float(best.depth or 0), str(start or "")


def instruments_of(inventory: obspy.Inventory, source: str, notes: Notes) -> Instruments:
    instruments: Instruments = {}
    strange_units = set()
    for network in inventory:
        for station in network:
            for channel in station:
                name = Channel(network.code, station.code, channel.location_code.strip("- "), channel.code.upper())
                sensitivity = channel.response and channel.response.instrument_sensitivity
                transfer, has_shape = None, False
                if sensitivity and sensitivity.value:
                    length, _, per = (sensitivity.input_units or "").upper().partition("/")
                    if length in _METRES and per in _DERIVATIVES:
                        has_shape = any(len(getattr(stage, "poles", [])) for stage in channel.response.response_stages)
                        transfer = partial(_counts_per_m_s, channel.response, _METRES[length], _DERIVATIVES[per])
                    elif channel.code[1:2] in ("H", "L", "N", "P"):
                        strange_units.add(f"{name} ({sensitivity.input_units})")
                start_s = channel.start_date.timestamp if channel.start_date else -math.inf
                end_s = channel.end_date.timestamp if channel.end_date else math.inf
                azimuth_deg, dip_deg = (
                    None if angle is None else float(angle) for angle in (channel.azimuth, channel.dip)
                )
                instruments.setdefault(name, []).append(
                    Instrument(start_s, end_s, azimuth_deg, dip_deg, transfer, has_shape)
                )
    if strange_units:
        notes.add(f"{source}: responses not in units of ground motion were not used: {listing(sorted(strange_units))}")
    return instruments


def _counts_per_m_s(response: Any, metres_per_unit: float, derivative: int, frequency_hz: np.ndarray) -> np.ndarray:
    """The overall sensitivity, shaped by the analogue poles and zeros. Digital filters are flat where we measure."""
    sensitivity = response.instrument_sensitivity

    def shape(at_hz: np.ndarray) -> np.ndarray:
        total = np.ones_like(at_hz, complex)
        for stage in response.response_stages:
            kind = getattr(stage, "pz_transfer_function_type", "")
            if kind.startswith("LAPLACE"):
                s = 1j * at_hz[..., None] * (1 if "HERTZ" in kind else 2 * np.pi)
                total *= (s - np.array(stage.zeros, complex)).prod(-1) / (s - np.array(stage.poles, complex)).prod(-1)
        return total

    frequency_hz = np.maximum(frequency_hz, 1e-9)
    at_reference = abs(shape(np.array(max(sensitivity.frequency or 1.0, 1e-9))))
    counts_per_unit = sensitivity.value * shape(frequency_hz) / at_reference
    return counts_per_unit / metres_per_unit * (2j * np.pi * frequency_hz) ** (derivative - 1)
