"""Fits kept as checkpoints: those that ship with seisml, and a user's empirical travel times."""

from pathlib import Path

import torch

from seisml.earth.attenuation import AttenuationTable
from seisml.earth.empirical import EmpiricalTimes
from seisml.earth.seismicity import Seismicity
from seisml.store.checkpoints import load_checkpoint, shipped_checkpoint


def global_seismicity(device: torch.device) -> Seismicity:
    return Seismicity(
        load_checkpoint(shipped_checkpoint("seismicity"), "seismicity", device).tensors["raster"].double()
    )


def veith_clawson() -> AttenuationTable:
    tensors = load_checkpoint(shipped_checkpoint("mb_attenuation"), "attenuation", torch.device("cpu")).tensors
    return AttenuationTable(*(tensors[name].double().numpy() for name in ("distance_deg", "depth_km", "q")))


def empirical_times(path: str) -> EmpiricalTimes:
    tensors = load_checkpoint(Path(path).expanduser(), "stack", torch.device("cpu")).tensors
    return EmpiricalTimes(tensors["distance_km"].numpy(), tensors["time_s"].numpy())
