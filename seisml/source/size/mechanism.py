"""Reading a moment tensor, given in north, east and down."""

import numpy as np

_SYMMETRIES = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_UP_SOUTH_EAST = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])
_PARTS = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


def scalar_moment(tensor: np.ndarray) -> float:
    return float(np.ptp(np.linalg.eigvalsh(tensor)) / 2)


def to_catalog(tensor: np.ndarray) -> np.ndarray:
    """mrr, mtt, mpp, mrt, mrp and mtp."""
    return (_UP_SOUTH_EAST @ tensor @ _UP_SOUTH_EAST.T)[_PARTS]


def from_catalog(parts: np.ndarray) -> np.ndarray:
    tensor = np.zeros((3, 3))
    tensor[_PARTS] = tensor[_PARTS[::-1]] = parts
    return _UP_SOUTH_EAST.T @ tensor @ _UP_SOUTH_EAST


def nodal_planes(tensor: np.ndarray) -> list[tuple[float, float, float]]:
    """Strike, dip and rake of both, the shallower first."""
    pressure, _, tension = np.linalg.eigh(tensor)[1].T
    one, other = (tension + pressure) / np.sqrt(2), (tension - pressure) / np.sqrt(2)
    return sorted((_plane(one, other), _plane(other, one)), key=lambda plane: plane[1])


def _plane(normal: np.ndarray, slip: np.ndarray) -> tuple[float, float, float]:
    """ObsPy's aux_plane would do, but it reverses a rake of exactly 0."""
    if normal[2] > 0:  # the normal points up, into the hanging wall
        normal, slip = -normal, -slip
    strike = np.arctan2(-normal[0], normal[1])
    along = np.array([np.cos(strike), np.sin(strike), 0])
    rake = np.arctan2(slip @ np.cross(normal, along), slip @ along)
    return float(np.degrees(strike) % 360), float(np.degrees(np.arccos(min(-normal[2], 1)))), float(np.degrees(rake))


def kagan_angle_deg(one: np.ndarray, other: np.ndarray) -> float:
    """The smallest rotation that takes one's principal axes onto the other's."""
    axes = [np.linalg.eigh(tensor)[1] for tensor in (one, other)]
    first, second = (each * np.linalg.det(each) for each in axes)
    trace = (_SYMMETRIES @ np.diag(first.T @ second)).max()
    return float(np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))))
