"""Refit the shipped seismicity map and mb attenuation table.

    python scripts/fit_global_tables.py DATA

DATA holds neic-2012-2014/catalog.csv and mb-q/veith_clawson.csv.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from seisml.batching import tensor
from seisml.earth.geodesy import EARTH_RADIUS_KM
from seisml.earth.network import places
from seisml.earth.seismicity import Seismicity, global_pixels
from seisml.earth.seismicity_fit import fit_raster
from seisml.store.checkpoints import save_checkpoint, shipped_checkpoint

CPU = torch.device("cpu")
SMALLEST_MAGNITUDE = 4.0  # below this the catalog is mostly North American
FLOOR_SHARE = 0.15


def seismicity_raster(catalog: pd.DataFrame) -> torch.Tensor:
    shallow = Seismicity.uniform(10.0, 15.0, 40.0, CPU)
    area_km2 = 4 * math.pi * EARTH_RADIUS_KM**2
    place, depth_km = places(catalog, CPU), tensor(catalog["depth_km"], CPU)
    return fit_raster(global_pixels(360, CPU), place, depth_km, shallow, FLOOR_SHARE, area_km2, (60.0, 300.0))


def fit_seismicity(data: Path) -> None:
    catalog = pd.read_csv(data / "neic-2012-2014" / "catalog.csv").dropna(subset="depth_km")
    catalog = catalog[catalog["magnitude"] >= SMALLEST_MAGNITUDE]
    split = int(0.8 * len(catalog))
    later = Seismicity(seismicity_raster(catalog[:split])).at(places(catalog[split:], CPU))
    card = {
        "description": "Relative rate of epicentres, depth prior and depth mask, on 0.5 degree pixels",
        "data": f"{len(catalog):,} events of magnitude {SMALLEST_MAGNITUDE} or more, 2012-01-01 to 2014-02-22",
        "credit": "USGS National Earthquake Information Center (PDE) and contributing networks; public domain",
        "floor_share": FLOOR_SHARE,
        "split": "Scores are for the last 20% of events, from a fit to the first 80%. The shipped fit uses all.",
        "scores": {
            "mean_log_rate_over_uniform": round(float(later.relative_rate.log().mean()), 2),
            "share_inside_depth_mask": round(
                float((later.deepest_km.numpy() >= catalog["depth_km"][split:]).mean()), 3
            ),
        },
    }
    save_checkpoint(shipped_checkpoint("seismicity"), "seismicity", {"raster": seismicity_raster(catalog).half()}, card)
    print(card["scores"])


def fit_attenuation(data: Path) -> None:
    table = pd.read_csv(data / "mb-q" / "veith_clawson.csv").pivot(index="distance_deg", columns="depth_km", values="q")
    knots_deg = np.array(
        [0, 1, 2, 3, 5, 7, 10, 13, 16, 17, 19, 21, 23, 26, 28, 30, 34, 40, 48, 60, 72, 80, 84, 88, 92, 96, 100.0]
    )
    basis = np.stack([np.interp(table.index, knots_deg, unit) for unit in np.eye(len(knots_deg))], axis=1)
    q = np.linalg.lstsq(basis, table.to_numpy())[0]
    misfit = (basis @ q - table.to_numpy())[table.index >= 20]
    card = {
        "description": "Piecewise-linear least-squares fit of the mb correction: mb = log10(A / T) + q, A in nm",
        "data": "The table of Veith and Clawson (1972), BSSA 62, 435-452, for zero-to-peak amplitudes",
        "credit": "Sandia National Laboratories (GMS) and I. Bondar (iLoc), who publish it under BSD 3-clause",
        "split": "None: the score is the misfit to the table itself",
        "scores": {"rms_misfit_20_to_100_deg": round(float(np.sqrt((misfit**2).mean())), 4)},
    }
    arrays = {"distance_deg": knots_deg, "depth_km": table.columns, "q": q}
    tensors = {name: tensor(values, CPU, torch.float32) for name, values in arrays.items()}
    save_checkpoint(shipped_checkpoint("mb_attenuation"), "attenuation", tensors, card)
    print(card["scores"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data
    fit_seismicity(folder)
    fit_attenuation(folder)
