"""What a channel's code says of it."""

SLOWEST_RATE_HZ = 9.0
_ROW_OF_NAME = {"UD": 0, "NS": 1, "EW": 2, "Z": 0, "U": 0, "V": 0, "N": 1, "E": 2, "Y": 1, "X": 2, "R": 1, "T": 2}
_GROUND_SENSORS = {"H": 2, "L": 1, "P": 2, "N": 0, "G": 0}  # SEED's instrument codes, by preference


def is_usable(channel: str, rate_hz: float, slowest_hz: float = SLOWEST_RATE_HZ) -> bool:
    """Ground motion, sampled fast enough; not pressure, mass position or state of health."""
    is_seed = len(channel) == 3 and channel[:2] not in _ROW_OF_NAME
    return rate_hz >= slowest_hz and (not is_seed or channel[1] in _GROUND_SENSORS)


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


def sensor_merit(channel: str, n_components: int, rate_hz: float) -> tuple[int, int, float]:
    """Higher is better: a seismometer before an accelerometer, then more components, then a rate up to 100 Hz."""
    return _GROUND_SENSORS.get(sensor_code(channel)[1:2], 1), n_components, min(rate_hz, 100)
