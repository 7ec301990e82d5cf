"""The phases that seisml predicts, and what is expected of each before anything is learned."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Phase:
    name: str
    wave: str  # P or S, as it reaches the station
    rays: tuple[str, ...] = ()  # TauP's names, of which the earliest counts; ":ab" or ":bc" picks a branch
    range_deg: tuple[float, float] = (0, 180)
    deepest_km: float = np.inf
    guided_km_s: float = 0  # group speed of a wave trapped in the crust
    guided_delay_s: float = 0
    sigma_s: float = 1.0  # error of the predicted time on the global grid
    loss: tuple[tuple[float, float], ...] = ((0, 0),)  # (degrees, log10 amplitude below the first P's curve)
    detection_probability: float = 0.9  # how often a working station reports it when it is far above the noise
    is_first: bool = False  # opens a station's record of an event
    is_depth_phase: bool = False


LOCAL_PHASES = (Phase("P", "P", is_first=True), Phase("S", "S", detection_probability=0.8))
CRUSTAL_PHASES = (Phase("Pg", "P", detection_probability=0.3), Phase("Lg", "S", detection_probability=0.55))
GLOBAL_PHASES = (
    Phase("P", "P", ("p", "P", "Pn", "Pdiff"), (0, 105), sigma_s=0.8, detection_probability=0.95, is_first=True),
    Phase(
        "S", "S", ("s", "S", "Sn"), (0, 80), sigma_s=2.5, loss=((0, 0), (10, 0.1), (25, 0.7)), detection_probability=0.5
    ),
    Phase("PKP", "P", ("PKIKP", "PKiKP"), (104, 180), detection_probability=0.85, is_first=True),
    Phase("PKPbc", "P", ("PKP:bc",), loss=((144, -0.2), (155, -0.2)), detection_probability=0.7, is_first=True),
    Phase("PKPab", "P", ("PKP:ab",), (146, 180), sigma_s=1.2, loss=((146, 0.1), (170, 0.3)), detection_probability=0.5),
    Phase("Pg", "P", (), (1.5, 9), 40, 6.0, 0.3, sigma_s=1.5, loss=((2, 0), (9, 0.4)), detection_probability=0.4),
    Phase("Lg", "S", (), (1.4, 20), 40, 3.5, 0.5, sigma_s=2.5, loss=((2, -0.2), (20, 0.4)), detection_probability=0.55),
    Phase("pP", "P", ("pP",), (20, 98), sigma_s=1.3, loss=((0, 0.35),), detection_probability=0.4, is_depth_phase=True),
    Phase("sP", "P", ("sP",), (20, 98), sigma_s=1.6, loss=((0, 0.55),), detection_probability=0.2, is_depth_phase=True),
    Phase("PcP", "P", ("PcP",), (10, 75), loss=((0, 0.6),), detection_probability=0.5),
    Phase("ScP", "P", ("ScP",), (10, 62), sigma_s=1.5, loss=((0, 0.8),), detection_probability=0.4),
    Phase(
        "PP",
        "P",
        ("PP",),
        (30, 180),
        sigma_s=2.0,
        loss=((80, 0.8), (100, 0), (110, 0), (120, 0.6)),
        detection_probability=0.4,
    ),
    Phase(
        "pPKP",
        "P",
        ("pPKIKP",),
        (114, 180),
        sigma_s=1.5,
        loss=((0, 0.4),),
        detection_probability=0.3,
        is_depth_phase=True,
    ),
    Phase("SKPbc", "P", ("SKP:bc",), sigma_s=1.5, loss=((0, 0.5),), detection_probability=0.35),
    Phase(
        "PKKPbc",
        "P",
        ("PKKP:bc",),
        (85, 126),
        sigma_s=1.2,
        loss=((85, 1.0), (100, 0.2), (120, 0.6)),
        detection_probability=0.35,
    ),
)

_MOHO_KM = 40
_CRUSTAL_FIRST_DEG = 1.4  # nearer than this, the first arrival has not left the crust
_GUIDED_DEG = 3  # beyond this, crustal S is a train of reverberations
_UPPERMOST_MANTLE_DEG = 18
_ALIASES = {
    **dict.fromkeys(("p", "Pn", "Pb", "P*", "Pdiff", "Pdif", "PN", "P1"), "P"),
    **dict.fromkeys(("s", "Sn", "Sb", "S*", "SN", "S1"), "S"),
    **dict.fromkeys(("PKIKP", "PKPdf", "PKiKP"), "PKP"),
    "PKP2": "PKPab",
    "PG": "Pg",
    **dict.fromkeys(("Sg", "SG", "LG"), "Lg"),
}


def bulletin_names(
    names: np.ndarray,
    distance_deg: np.ndarray,
    depth_km: np.ndarray,
    moho_km: float = _MOHO_KM,
    crossover_deg: np.ndarray | float = _CRUSTAL_FIRST_DEG,
) -> np.ndarray:
    """IASPEI's names, which depend on the path.

    >>> bulletin_names(np.array(["S", "S", "Lg", "Lg", "S"]), np.array([1, 2, 2, 6, 30]), np.full(5, 10)).tolist()
    ['Sg', 'Sn', 'Sg', 'Lg', 'S']
    """
    named = names.astype(object)
    first_shallow = np.isin(names, ("P", "S")) & (depth_km <= moho_km)
    named[first_shallow & (distance_deg < crossover_deg)] += "g"
    named[first_shallow & (distance_deg >= crossover_deg) & (distance_deg < _UPPERMOST_MANTLE_DEG)] += "n"
    named[(names == "Lg") & (distance_deg < _GUIDED_DEG)] = "Sg"
    named[(names == "P") & (distance_deg > 100)] = "Pdiff"
    named[(names == "PKP") & (distance_deg < 113.7)] = "PKiKP"
    return named


def phase_index(phases: tuple[Phase, ...], name: str, distance_deg: float) -> int:
    """Which of ``phases`` a bulletin's name means, or -1: the inverse of ``bulletin_names``.

    >>> [GLOBAL_PHASES[phase_index(GLOBAL_PHASES, "Pg", degrees)].name for degrees in (0.5, 3)]
    ['P', 'Pg']
    """
    name = _ALIASES.get(name, name)
    names = [phase.name for phase in phases]
    if name in ("Pg", "Lg") and (name not in names or distance_deg < phases[names.index(name)].range_deg[0]):
        name = "P" if name == "Pg" else "S"
    return names.index(name) if name in names else -1
