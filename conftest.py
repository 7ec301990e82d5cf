"""The examples in the verbs' docstrings run in a folder that holds a user's files, simulated."""

import shutil

import pytest


def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith("seisml.api.training."):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def example_files(tmp_path_factory):
    import kit  # not at the top: tests/conftest.py must set the threads before torch is loaded

    folder, stations = tmp_path_factory.mktemp("examples"), kit.local_stations(4)
    places_km = [(1, -2, 6), (-2, 3, 9), (8, 7, 4), (-7, -5, 5), (4, -8, 7), (0, 6, 8)]
    truth = kit.events([(20 + 25 * number, *place) for number, place in enumerate(places_km)])
    kit.write_inputs(folder, kit.waveforms(stations, truth, 0, 175), stations)
    (folder / "waves").rename(folder / "archive")
    kit.inventory(stations).write(str(folder / "stations.xml"), "STATIONXML")
    kit.arrivals(stations, truth).to_csv(folder / "picks.csv", index=False)
    truth.to_csv(folder / "catalog.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def among_example_files(request):
    if request.node.name.startswith(("seisml.api.", "seisml.result.")):
        files, scratch, monkeypatch = map(request.getfixturevalue, ("example_files", "tmp_path", "monkeypatch"))
        monkeypatch.chdir(shutil.copytree(files, scratch / "work"))
