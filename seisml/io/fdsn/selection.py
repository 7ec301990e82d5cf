"""Which channels to ask a centre for."""

import math
from collections import defaultdict
from fnmatch import fnmatchcase
from itertools import product

from seisml.errors import InputError, nearest_hint
from seisml.io.fdsn.address import Centre
from seisml.io.fdsn.stations import FAST_BANDS, GROUND_SENSORS
from seisml.io.fdsn.stretches import Stretch, joined, widened, within
from seisml.io.fdsn.waveforms import PASSED_ON
from seisml.io.seedlink import check_words
from seisml.tables.channels import is_usable
from seisml.tables.waveforms import Channel, Instruments


def check_selection(centre: Centre) -> None:
    for name in centre.query:
        if name in ("starttime", "endtime"):
            raise InputError(f"{centre.label}: give the period as start= and end=, not in the address")
        if name not in (known := (*Channel._fields, *PASSED_ON)):
            raise InputError(f"{centre.label}: waveforms cannot be chosen by {name}; {nearest_hint(name, known)}")


def selections(
    centre: Centre, wanted_s: dict[tuple[str, str], list[Stretch]], instruments: Instruments
) -> dict[Channel, list[Stretch]]:
    """A station's channels of ground motion in their epochs, or else wildcards, as far as the address allows them."""
    # Codes are capitals as a rule, but a centre may have others, and may or may not mind the case.
    typed = {name: centre.query.get(name, "*") for name in Channel._fields}
    allowed = {name: list(dict.fromkeys(f"{text},{text.upper()}".split(","))) for name, text in typed.items()}
    allowed["location"] = [code.strip("-") for code in allowed["location"]]
    usual = allowed["channel"] if "channel" in centre.query else [f"?{sensor}?" for sensor in GROUND_SENSORS]

    def is_allowed(codes: tuple[str, ...]) -> bool:
        pairs = zip(codes, allowed.values(), strict=False)
        return all(code == "*" or any(fnmatchcase(code, each) for each in patterns) for code, patterns in pairs)

    listed = defaultdict(list)
    for channel in instruments:
        listed[channel[:2]].append(channel)
    found = {}
    for (network, station), stretches_s in wanted_s.items():
        if not is_allowed((network or "*", station)):
            continue
        check_words([network, station])
        for channel in listed[network, station]:
            if is_allowed(channel) and channel.channel[:1] in FAST_BANDS and is_usable(channel.channel, math.inf):
                epochs_s = joined((epoch.start_s, epoch.end_s) for epoch in instruments[channel])
                found[channel] = widened(within(stretches_s, epochs_s), 1)
        if not listed[network, station]:
            for codes in product([network] if network else allowed["network"], [station], allowed["location"], usual):
                found[Channel(*codes)] = stretches_s
    return {selection: stretches_s for selection, stretches_s in found.items() if stretches_s}
