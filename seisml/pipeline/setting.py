"""The Earth that a run works in: its network, grid and travel times, chosen from the inputs."""

from dataclasses import dataclass

import pandas as pd
import torch

from seisml.associate.schedule import Schedule
from seisml.batching import host
from seisml.earth.grid import Grid, global_grid, regional_grid, wants_global
from seisml.earth.network import Network
from seisml.earth.predictions import Predictor
from seisml.earth.travel_times import global_travel_times, local_travel_times
from seisml.earth.velocity import VelocityModel
from seisml.errors import InputError
from seisml.memory import keep_freed_memory
from seisml.settings import AssociatorSettings, Compute, GridSettings
from seisml.store.fits import empirical_times, global_seismicity, veith_clawson


@dataclass(frozen=True)
class Setting:
    grid: Grid
    predictor: Predictor
    schedule: Schedule

    @classmethod
    def of(
        cls,
        stations: pd.DataFrame,
        model: VelocityModel,
        settings: GridSettings,
        device: torch.device,
        associator: AssociatorSettings | None = None,
    ) -> "Setting":
        # WCEDS has no directions to prune with and sharpens its own peaks; PEDAL leaves that to the locator.
        is_wceds = associator is not None and associator.name == "wceds"
        empirical = empirical_times(associator.stack) if associator and associator.stack else None
        network = Network.of(stations, device)
        if wants_global(network, settings):
            if empirical:
                raise InputError("associator.stack holds regional travel times, which a global grid cannot use")
            if not model.is_standard:
                raise InputError(
                    f"{model.name}: a global grid needs velocity=iasp91 or ak135; use grid=regional with this model"
                )
            seismicity = global_seismicity(device)
            grid = global_grid(
                settings, seismicity if settings.prior else seismicity.without_rates(), 2.0 if is_wceds else 0.5
            )
            table = global_travel_times(model, veith_clawson())
        else:
            grid = regional_grid(network, settings, 24 if is_wceds else 14)
            table = local_travel_times(
                model, host(network.depth_km), (grid.top_km, grid.bottom_km), grid.farthest_km(network), empirical
            )
        return cls(grid, Predictor(network, table), Schedule.of(table))


def choose_device(settings: Compute) -> torch.device:
    keep_freed_memory()
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but PyTorch sees no GPU here")
    return torch.device("cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu")
