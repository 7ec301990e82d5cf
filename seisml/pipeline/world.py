"""The Earth that a run works in: its network, grid and travel times, chosen from the inputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import torch

from seisml.associators.timing import Timing
from seisml.batching import host
from seisml.earth.experience import Experience
from seisml.earth.grid import Grid, global_grid, regional_grid, wants_global
from seisml.earth.network import Network
from seisml.earth.predictions import Predictor
from seisml.earth.seismicity import Seismicity
from seisml.earth.travel_times import global_travel_times, local_travel_times
from seisml.earth.velocity import VelocityModel
from seisml.errors import InputError
from seisml.memory import keep_freed_memory
from seisml.settings import AssociatorSettings, Compute, GridSettings
from seisml.store.fits import empirical_times, global_seismicity, veith_clawson
from seisml.store.tolerances import Learned


@dataclass(frozen=True)
class World:
    grid: Grid
    predictor: Predictor
    timing: Timing
    experience: Experience
    _grid_for: Callable[[Seismicity | None], Grid]

    @classmethod
    def of(
        cls,
        stations: pd.DataFrame,
        model: VelocityModel,
        settings: GridSettings,
        device: torch.device,
        associator: AssociatorSettings | None = None,
    ) -> "World":
        network = Network.of(stations, device)
        grid_for = partial(_grid, network, settings, associator is not None and associator.name == "wceds")
        grid = grid_for(None)
        empirical = empirical_times(associator.stack) if associator and associator.stack else None
        if not grid.is_global:
            depth_range_km = (grid.top_km, grid.bottom_km)
            table = local_travel_times(
                model, host(network.depth_km), depth_range_km, grid.farthest_km(network), empirical
            )
        elif empirical:
            raise InputError("associator.stack holds regional travel times, which a global grid cannot use")
        elif not model.is_standard:
            raise InputError(
                f"{model.name}: a global grid needs velocity=iasp91 or ak135; use grid=regional with this model"
            )
        else:
            table = global_travel_times(model, veith_clawson())
        return cls(grid, Predictor(network, table), Timing.of(table), Experience(), grid_for)

    def taught(self, learned: Learned) -> "World":
        assert learned.experience.tolerances is not None
        predictor = self.predictor.corrected(learned.experience.tolerances)
        return replace(
            self, grid=self._grid_for(learned.seismicity), predictor=predictor, experience=learned.experience
        )


def _grid(network: Network, settings: GridSettings, is_wceds: bool, learned: Seismicity | None) -> Grid:
    """WCEDS pays for every node alike, so its globe is coarser; its regions are finer, as it has no picks to locate
    from."""
    if not wants_global(network, settings):
        grid = regional_grid(network, settings, 24 if is_wceds else 14)
        return grid.with_seismicity(learned) if learned and settings.prior else grid
    seismicity = learned if learned and settings.prior else global_seismicity(network.device)
    return global_grid(settings, seismicity if settings.prior else seismicity.without_rates(), 2.0 if is_wceds else 0.5)


def choose_device(settings: Compute) -> torch.device:
    keep_freed_memory()
    if settings.threads:
        torch.set_num_threads(settings.threads)
    if settings.device == "cuda" and not torch.cuda.is_available():
        raise InputError("device=cuda, but PyTorch sees no GPU here")
    return torch.device("cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu")
