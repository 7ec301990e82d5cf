"""Setting up the sizing stage."""

import numpy as np

from seisml.earth.attenuation import AttenuationTable
from seisml.errors import InputError
from seisml.io.inputs import raw_table
from seisml.pipeline.setting import Setting
from seisml.pipeline.sites import Site
from seisml.settings import Magnitudes
from seisml.source.size.short_period import Scales
from seisml.source.size.sizer import Sizer
from seisml.store.fits import veith_clawson
from seisml.tables.columns import Column, typed
from seisml.tables.waveforms import Instruments, Waveforms

_Q_COLUMNS = (
    Column("distance_deg", required=True, filled=True, low=0, high=180),
    Column("depth_km", required=True, filled=True),
    Column("q", required=True),
)


def build_sizer(
    settings: Magnitudes, setting: Setting, waveforms: Waveforms | None, sites: list[Site], instruments: Instruments
) -> Sizer:
    table = veith_clawson() if settings.mb_table is None else _read_mb_table(settings.mb_table)
    codes = {site.name: site.recorded_as[0] for site in sites}
    return Sizer(setting.predictor, Scales(tuple(settings.ml_terms), table), waveforms, codes, instruments)


def _read_mb_table(source: str) -> AttenuationTable:
    raw = raw_table(source, "mb_table", _Q_COLUMNS)
    rows = typed(raw, _Q_COLUMNS)
    raw.refuse(
        rows.duplicated(["distance_deg", "depth_km"]),
        "distance_deg",
        rows["distance_deg"],
        "is listed twice at this depth",
    )
    table = rows.pivot(index="distance_deg", columns="depth_km", values="q")
    if min(table.shape) < 2:
        raise InputError(f"{raw.source}: the table needs at least two distances and two depths")
    if (at_60_deg := table.iloc[np.abs(table.index - 60).argmin(), 0]) > 5:
        raise InputError(
            f"{raw.source}: q is {at_60_deg:g} near 60°, as in tables for "
            "micrometres; subtract 3, since amplitudes are in nm"
        )
    return AttenuationTable(table.index.to_numpy(), table.columns.to_numpy(), table.to_numpy())
