"""What a channel's code says of it."""

from collections import defaultdict
from collections.abc import Iterable

from seisml.tables.waveforms import Channel

SLOWEST_RATE_HZ = 9.0
_ROW_OF_NAME = {"UD": 0, "NS": 1, "EW": 2, "Z": 0, "U": 0, "V": 0, "N": 1, "E": 2, "Y": 1, "X": 2, "R": 1, "T": 2}
_GROUND_SENSORS = {"H": 2, "L": 1, "P": 2, "N": 0, "G": 0}  # SEED's instrument codes, by preference
# SEISAN's B is a broadband seismometer. SEED's is a creep meter, which has no Z, N or E.
_SEISAN_BROADBAND = ("BZ", "BN", "BE")
_SEISAN_ACCELEROMETER = "A "


def is_usable(channel: str, rate_hz: float, slowest_hz: float = SLOWEST_RATE_HZ) -> bool:
    """Ground motion, sampled fast enough; not pressure, mass position or state of health."""
    is_seed = len(channel) == 3 and channel[1].isalpha() and channel[:2] not in _ROW_OF_NAME
    return rate_hz >= slowest_hz and (not is_seed or channel[1] in _GROUND_SENSORS or channel[1:] in _SEISAN_BROADBAND)


def names_vertical(channel: str) -> bool:
    return named_row(channel) == 0


def named_row(channel: str) -> int | None:
    return _ROW_OF_NAME.get(channel[:2], _ROW_OF_NAME.get(channel[-1:]))


def sensor_code(channel: str) -> str:
    """What the components of one sensor share.

    >>> sensor_code("HHZ"), sensor_code("UD2")
    ('HH', '2')
    """
    return channel[2:] if channel[:2] in _ROW_OF_NAME else channel[:-1]


def by_sensor(channels: Iterable[Channel]) -> list[list[Channel]]:
    """The components of each sensor. Some loggers give each its own location code, and those are joined.

    >>> named = [Channel("", "A", *name.split(".")) for name in ("11.HHE", "12.HHZ", "21.HHE", "22.HHN", "23.HHZ")]
    >>> [[channel.location for channel in sensor] for sensor in by_sensor(named)]
    [['11', '12'], ['21', '22', '23']]
    """
    located = defaultdict(list)
    for channel in sorted(channels):
        located[*channel[:3], sensor_code(channel.channel)].append(channel)
    sensors: dict[tuple[str, str, str], list[list[Channel]]] = defaultdict(list)
    for (network, station, location, code), own in located.items():
        alike, names = sensors[network, station, code], {channel.channel for channel in own}
        lacking = [each for each in alike if len(each) + len(own) <= 3 and not names & {c.channel for c in each}]
        if lacking:
            max(lacking, key=lambda each: each[0].location[:-1] == location[:-1]).extend(own)
        else:
            alike.append(own)
    found = [sensor for alike in sensors.values() for sensor in alike]
    return sorted(found, key=lambda sensor: (*sensor[0][:3], sensor_code(sensor[0].channel)))


def sensor_merit(channel: str, n_components: int, rate_hz: float) -> tuple[int, int, float]:
    """Higher is better: a seismometer before an accelerometer, more components, then a nominal rate up to 100 Hz."""
    code = sensor_code(channel)
    kind = "N" if code == _SEISAN_ACCELEROMETER else "H" if channel[1:] in _SEISAN_BROADBAND else code[1:2]
    return _GROUND_SENSORS.get(kind, 1), n_components, min(float(f"{rate_hz:.2g}"), 100)
