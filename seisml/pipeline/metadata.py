"""The one place where station metadata are held against the waveforms. Detection and sizing read through it."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import pandas as pd

from seisml.errors import Notes, listing
from seisml.pipeline.ground_motion import in_recorded_units
from seisml.pipeline.rotation import Rotation, rotations
from seisml.pipeline.sites import Site
from seisml.tables.channels import is_usable
from seisml.tables.waveforms import Channel, Instrument, Instruments, Segment, Waveforms, outside, unbroken

_SEAM_S = 61.0  # between epochs that end at 23:59 and go on at midnight
_MOST_NAMED = 30
Codes = tuple[str, str]
Stretches = dict[Channel, list[tuple[float, float]]]


@dataclass(frozen=True)
class ResolvedWaveforms:
    """A site's sensors under any of its network codes, with tilted ones rotated. ``instruments`` describes them."""

    recorded: Waveforms
    instruments: Instruments
    with_response: frozenset[Channel]  # of the recorded channels
    rotations: dict[Codes, list[Rotation]]
    codes_at_site: dict[Codes, tuple[Codes, ...]]  # by the first of them

    @property
    def extents(self) -> pd.DataFrame:
        return self.recorded.extents

    def read(self, network: str, station: str, start_s: float, end_s: float) -> list[Segment]:
        segments = []
        for codes in self.codes_at_site.get((network, station), [(network, station)]):
            own = self.recorded.read(*codes, start_s, end_s)
            for rotation in self.rotations.get(codes, []):
                if rotation.start_s < end_s and rotation.end_s > start_s:
                    own = rotation(own)
            segments += own
        return segments

    def began_s(self, channel: Channel, time_s: float) -> float | None:
        for rotation in self.rotations.get(channel[:2], []):
            if channel in rotation.rotated and rotation.start_s <= time_s < rotation.end_s:
                return self.recorded.began_s(rotation.recorded[0], time_s)
        return self.recorded.began_s(channel, time_s)

    def take_notes(self) -> tuple[str, ...]:
        return self.recorded.take_notes()


def resolve(
    waveforms: Waveforms,
    listed: Instruments,
    sites: list[Site],
    unit: str,
    notes: Notes,
    replayed: Waveforms | None = None,
) -> ResolvedWaveforms:
    """A live feed has nothing to show yet, so its channels are taken to be as listed, or as in what is ``replayed``."""
    shown = replayed or waveforms
    at_sites = {codes: site for site in sites for codes in site.recorded_as}
    stretches = {channel: own for channel, own in _recorded(shown.extents).items() if channel[:2] in at_sites}
    instruments = listed | _under_other_codes(stretches, listed, at_sites, notes)
    channels = set(stretches) or {channel for channel in listed if channel[:2] in at_sites}
    instruments = in_recorded_units(instruments, shown, channels, unit, notes)
    with_response = frozenset(
        channel
        for channel, own in stretches.items()
        if any(
            e.counts_per_m_s and e.start_s < own[-1][1] and e.end_s > own[0][0] for e in instruments.get(channel, [])
        )
    )
    if any(epoch.counts_per_m_s for epochs in listed.values() for epoch in epochs):
        _note_missing_responses(stretches, instruments, notes)

    by_station = defaultdict(list)
    for rotation, own in list(rotations(channels, instruments)):
        by_station[rotation.recorded[0][:2]].append(rotation)
        for channel, epochs in own.items():
            others = [part for epoch in instruments.get(channel, []) for part in outside(epoch, epochs)]
            instruments[channel] = sorted(others + epochs, key=lambda epoch: epoch.start_s)
    if rotated := sorted({channel for own in by_station.values() for each in own for channel in each.recorded}):
        notes.add(f"tilted components are rotated to the vertical and horizontal: {listing(rotated, _MOST_NAMED)}")
    _drop_unrotated(channels, instruments, notes)
    merged = {site.recorded_as[0]: site.recorded_as for site in sites if not site.is_array}
    return ResolvedWaveforms(waveforms, instruments, with_response, dict(by_station), merged)


def _recorded(extents: pd.DataFrame) -> Stretches:
    """Of the channels of ground motion. A live run lists only the stations or channels that it expects."""
    if "start_s" not in extents:
        return {}
    stretches = unbroken(extents[extents["start_s"] > -math.inf])
    return {channel: own for channel, own in stretches.items() if is_usable(channel.channel, math.inf)}


def _under_other_codes(
    stretches: Stretches, listed: Instruments, at_sites: dict[Codes, Site], notes: Notes
) -> Instruments:
    """Many formats have no network or location code. Such a channel is the site's only listed one of its name."""
    by_name = defaultdict(list)
    for channel in listed:
        by_name[channel.network, channel.station, channel.channel].append(channel)
    found = {}
    for channel in sorted(stretches.keys() - listed.keys()):
        site = at_sites[channel[:2]]
        named = by_name[*channel[:2], channel.channel] or by_name[site.network, channel.station, channel.channel]
        alike = [each for each in named if each.location == channel.location]
        alike = alike or [each for each in named if "" in (each.location, channel.location) and each not in stretches]
        if len(alike) == 1:
            found[channel] = alike[0]
    if pairs := [f"{channel} as {other}" for channel, other in found.items() if channel.location != other.location]:
        notes.add(f"where a location code is blank, the only listed channel of that name is taken: {listing(pairs)}")
    return {channel: listed[other] for channel, other in found.items()}


def _note_missing_responses(stretches: Stretches, instruments: Instruments, notes: Notes) -> None:
    by_cause = defaultdict(list)
    for channel, own in sorted(stretches.items()):
        epochs = instruments.get(channel, [])
        known = [epoch for epoch in epochs if epoch.counts_per_m_s or epoch.is_bypassed or epoch.is_reported]
        during = (Instrument(start_s, end_s, None, None, None, False) for start_s, end_s in own)
        if any(
            part.end_s - part.start_s > min(_SEAM_S, (each.end_s - each.start_s) / 2)
            for each in during
            for part in outside(each, known)
        ):
            cause = (
                "their responses do not cover all of their records" if known else "they are listed without a response"
            )
            by_cause[cause if epochs else "the station metadata do not list them, so they have no response"].append(
                channel
            )
    for cause, channels in by_cause.items():
        notes.add(f"amplitudes and magnitudes are missing from {listing(channels, _MOST_NAMED)}: {cause}")


def _drop_unrotated(channels: set[Channel], instruments: Instruments, notes: Notes) -> None:
    """A tilted component measures neither the vertical nor the horizontal motion that a magnitude needs."""
    left = []
    for channel in sorted(channels & instruments.keys()):
        epochs = instruments[channel]
        if any(epoch.is_tilted and epoch.counts_per_m_s for epoch in epochs):
            instruments[channel] = [replace(e, counts_per_m_s=None) if e.is_tilted else e for e in epochs]
            left.append(channel)
    if left:
        notes.add(
            f"no amplitudes or magnitudes from {listing(left, _MOST_NAMED)}: they are tilted, and rotating them takes "
            "three recorded components with their dips and azimuths"
        )
