"""Velocity models."""

import hashlib
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pandas as pd

from seisml.earth.volume import Volume
from seisml.errors import InputError, Notes, counted
from seisml.tables.columns import Column, RawTable, known_headers, typed

STANDARD_MODELS = ("iasp91", "ak135")
VP_RANGE_KM_S = (0.1, 15)
USUAL_VP_VS = 1.73
_SHAPES = {  # how each way of giving depth may be named, without its unit
    "depth": ("depth", "z"),
    "top": ("top", "top_of_layer", "layer_top", "top_depth", "depth_top", "ztop", "z_top", "depth_to_top"),
    "thickness": ("thickness", "thick", "h"),
}
_UNITS = {"_km": 1.0, "_m": 1e-3, "": 1.0}
_RATIO = Column("vp_vs", filled=True, low=1.2, high=20, synonyms=("vpvs", "vp_vs_ratio", "ratio"))
_NAMES = {
    wave: [f"{stem}{unit}" for unit in ("", "_km_s", "_m_s") for stem in (wave, f"{wave[1]}_velocity")]
    for wave in ("vp", "vs")
}
VELOCITY_COLUMNS = (  # by which a header is known
    Column(
        "depth_km",
        required=True,
        synonyms=tuple(name + unit for names in _SHAPES.values() for name in names for unit in _UNITS),
    ),
    Column("vp", required=True, synonyms=tuple(_NAMES["vp"])),
    Column("vs", synonyms=tuple(_NAMES["vs"])),
    _RATIO,
)


@dataclass(frozen=True)
class VelocityModel:
    """Speeds in km/s: linear between rows, constant beyond the ends. A repeated depth is a discontinuity."""

    name: str
    depth_km: np.ndarray
    vp: np.ndarray
    vs: np.ndarray
    volume: Volume | None = None  # of a 3-D model, whose mean the rows are

    @property
    def is_standard(self) -> bool:
        return self.name in STANDARD_MODELS

    @property
    def fingerprint(self) -> str:
        """The same for the same numbers, whatever the file is called."""
        rows = hashlib.sha256(np.stack([self.depth_km, self.vp, self.vs]).round(6).tobytes()).hexdigest()[:16]
        return rows + (self.volume.fingerprint if self.volume else "")

    def over(self, earth: "VelocityModel") -> "VelocityModel":
        """Below its last row it goes on as ``earth``, wherever that is faster."""
        below = earth.depth_km > self.depth_km[-1]
        vp, vs = (
            np.append(own, deep[below].clip(min=own[-1])) for own, deep in ((self.vp, earth.vp), (self.vs, earth.vs))
        )
        return VelocityModel(self.name, np.append(self.depth_km, earth.depth_km[below]), vp, vs)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"depth_km": self.depth_km, "vp": self.vp, "vs": self.vs})

    def speed(self, wave: str, depth_km: np.ndarray) -> np.ndarray:
        """P or S speed. The sea is given the speeds of the rock below, on which its stations stand."""
        solid = np.flatnonzero(self.vs > 0)
        speeds = self.vp[np.arange(len(self.vp)).clip(min=solid[0])]
        if wave == "S":
            speeds = self.vs[solid[np.searchsorted(solid, np.arange(len(self.vs))).clip(max=len(solid) - 1)]]
        return np.interp(depth_km, self.depth_km, speeds)


def standard_model(name: str) -> VelocityModel:
    """iasp91 or ak135, from the tables that ObsPy ships."""
    lines = files("obspy").joinpath("taup", "data", f"{name}.tvel").read_text().splitlines()
    depth_km, vp, vs = np.loadtxt(lines[2:], usecols=(0, 1, 2)).T
    return VelocityModel(name, depth_km, vp, vs)


def check_velocity(raw: RawTable, notes: Notes, vp_vs: float | None = None) -> VelocityModel:
    """``vp_vs`` is for a table that gives neither vs nor the ratio."""
    shape, depth_km, is_unit_stated = _depths_km(raw)
    if depth_km.empty:
        raise InputError(f"{raw.source}: the model has no rows")
    vp = _speeds_km_s(raw, "vp")
    raw.refuse(~vp.between(*VP_RANGE_KM_S), "vp", vp, "is not a P speed in km/s (0.1 to 15); for m/s name it vp_m_s")
    has_ratio, has_vs = raw.key_among(list(known_headers([_RATIO]))), raw.key_among(_NAMES["vs"])
    if vp_vs is not None and (has_vs or has_ratio):
        raise InputError(f"{raw.source}: vp_vs= is for a model of P alone, and this one has its own vs")
    if has_vs:
        vs = _speeds_km_s(raw, "vs")
    elif has_ratio:
        vs = vp / typed(raw, [_RATIO])["vp_vs"]
    else:
        vs = vp / (vp_vs or USUAL_VP_VS)
        raw.readings.append(f"vs is vp / {vp_vs or USUAL_VP_VS:g}" + ", which vp_vs= changes" * (vp_vs is None))
    raw.refuse((vs < 0) | (vs >= vp), "vs", vs, "must be below vp, and not negative")
    if not is_unit_stated:  # no rock is so slow so far down
        is_too_slow = (vp < np.interp(depth_km, (20, 100, 300), (4.5, 6.8, 7.5), left=0)) & (vp.diff().abs() > 0)
        raw.refuse(is_too_slow, f"{shape}_km", depth_km, f"may be metres; name the column {shape}_m or {shape}_km")
    if not (vs > 0).any():
        raise InputError(f"{raw.source}: vs is 0 in every row")
    columns = [values.to_numpy() for values in (depth_km, vp, vs)]
    raw.readings.append(_described(shape, depth_km))
    raw.note_reading(notes)
    if shape != "depth":
        columns = [np.repeat(columns[0], 2)[1:], *(np.repeat(values, 2)[:-1] for values in columns[1:])]
    return VelocityModel(raw.source, *columns)


def _depths_km(raw: RawTable) -> tuple[str, pd.Series, bool]:
    """Which of the shapes the rows have, their depths or tops, and whether the header gave the unit."""
    keys = ((shape, name + unit, unit) for shape, names in _SHAPES.items() for unit in _UNITS for name in names)
    shape, key, unit = next((each for each in keys if each[1] in raw.keys), ("depth", "depth_km", "_km"))
    if shape == "depth" and raw.key_among([name + unit for name in _SHAPES["thickness"] for unit in _UNITS]):
        shape = "top"  # only a layer has a thickness
    is_thickness = shape == "thickness"
    limits = (0 if is_thickness else -10 / _UNITS[unit], 6371 / _UNITS[unit])
    length_km = _UNITS[unit] * typed(raw, [Column(key, "number", True, not is_thickness, *limits)])[key]
    if unit != "_km":
        raw.readings.append(f"{key} in {'metres' if unit == '_m' else 'km'}")
    if is_thickness:
        raw.refuse(length_km.iloc[:-1].isna(), key, length_km, "is empty, as only that of the last layer may be")
        length_km = length_km.fillna(0).cumsum().shift(fill_value=0.0).round(6)
    raw.refuse(length_km.diff() < 0, key, length_km, "lies above the row before it; depths must not decrease")
    return shape, length_km, bool(unit)


def _speeds_km_s(raw: RawTable, wave: str) -> pd.Series:
    key = raw.key_among(_NAMES[wave]) or wave
    return typed(raw, [Column(key, required=True, filled=True)])[key] / (1000 if key.endswith("_m_s") else 1)


def _described(shape: str, depth_km: pd.Series) -> str:
    if shape != "depth":
        return f"{counted(len(depth_km), 'layer')} of constant speed, the last from {depth_km.iloc[-1]:g} km down"
    rows = f"{counted(len(depth_km), 'row')} to {depth_km.iloc[-1]:g} km, with speeds linear between them"
    if n_steps := int(depth_km.duplicated().sum()):
        return f"{rows}, and {counted(n_steps, 'step')} where a depth is repeated"
    return f"{rows}; if they are the tops of layers, name the column top_km"
