import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import kit
from seisml.earth import geodesy
from seisml.earth.grid import global_grid, regional_grid
from seisml.earth.network import Network
from seisml.earth.tree import nest
from seisml.errors import InputError
from seisml.settings import GridSettings
from seisml.store.fits import global_seismicity


def grid_at(centre, **settings):
    return regional_grid(Network.of(kit.checked(kit.local_stations(centre=centre)), kit.CPU), GridSettings(**settings))


def at(latitude, longitude):
    return geodesy.unit_vector(*torch.tensor([latitude, longitude], dtype=torch.float64))


@pytest.mark.parametrize("centre", [(-17.0, 180.0), (89.95, 30.0)])
def test_the_antimeridian_and_the_pole_get_an_ordinary_grid(centre):
    assert len(grid_at(centre)) == pytest.approx(len(grid_at((46.0, 8.0))), rel=0.3)
    assert float(geodesy.distance_km(grid_at(centre).place, at(*centre)).max()) < 70


def test_a_given_spacing_is_kept():
    grid = grid_at((46.0, 8.0), spacing_km=2)
    surface = grid.place[grid.depth_km == grid.depth_km.min()]
    assert float(geodesy.distance_km(surface[0], surface[1:]).min()) == pytest.approx(2, rel=1e-3)


def test_a_grid_too_large_is_refused_with_a_spacing_that_fits():
    with pytest.raises(InputError, match="would fit") as refusal:
        grid_at((46.0, 8.0), spacing_km=0.01)
    assert (
        len(grid_at((46.0, 8.0), spacing_km=float(str(refusal.value).split("spacing_km=")[1].split()[0]))) > 1_000_000
    )


@pytest.mark.parametrize("degrees", [1, 2, 3])
def test_the_globe_is_covered_and_deep_only_where_earthquakes_are(degrees):
    grid = global_grid(GridSettings(spacing_deg=degrees), global_seismicity(kit.CPU))

    def deepest_km(*place):
        return float(
            grid.depth_km[geodesy.distance_km(grid.place, at(*place)) < 0.85 * degrees * geodesy.KM_PER_DEG].max()
        )

    assert deepest_km(-21, -179) > 550
    assert deepest_km(90, 0) == deepest_km(55, 60) == 15


def test_the_prior_favours_known_zones_and_has_a_floor():
    seismicity = global_seismicity(kit.CPU)
    assert float(seismicity.at(at(38, 142.5)).relative_rate) > 30
    assert float(seismicity.raster[..., 0].min()) > 0.14


@given(st.integers(1, 700))
def test_every_node_is_in_the_tree_once_and_within_its_cells_radius(n_nodes):
    random = np.random.default_rng(n_nodes)
    place = geodesy.normalised(torch.from_numpy(random.normal(size=(n_nodes, 3)) + np.array([0, 0, n_nodes % 7])))
    tree = nest(place.numpy(), random.uniform(0, 600, n_nodes), 0.5)

    def nodes_of(cell):
        nodes = [cell] if cell < n_nodes else [node for child in set(tree.children[cell]) for node in nodes_of(child)]
        assert (
            float(geodesy.distance_km(place[nodes], torch.from_numpy(tree.centre[cell])).max())
            <= tree.radius_km[cell] + 1e-3
        )
        return nodes

    assert sorted(nodes_of(len(tree.level) - 1)) == list(range(n_nodes))
