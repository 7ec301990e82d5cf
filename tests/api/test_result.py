import io
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import numpy as np
import obspy
import pytest

import kit
import seisml

STORED = Path(__file__).parents[1] / "stored" / "format-1"
STATIONS = kit.local_stations(4)


def drawn(figure):
    """The places of the stations and of the events on the map, once the figure has been shown as a notebook would."""
    assert figure._repr_png_().startswith(b"\x89PNG")
    return [np.asarray(dots.get_offsets()) for dots in figure.axes[0].collections]


def test_a_released_run_has_a_figure():
    result = seisml.Result(STORED / "run")
    assert [len(dots) for dots in drawn(result.plot())] == [4, len(result.events)]


def statements(catalog):
    """Each text and attribute of its QuakeML, with the ids of the elements that hold it."""

    def walk(element, path):
        path = (*path, element.tag, element.get("publicID"))
        yield path, (element.text or "").strip()
        for child in element:
            yield from walk(child, path)

    catalog.write(text := io.BytesIO(), "QUAKEML")
    return set(walk(ElementTree.fromstring(text.getvalue()), ()))


def test_the_catalog_of_a_released_run_says_all_that_its_quakeml_does():
    catalog = seisml.Result(STORED / "run").catalog()
    assert catalog[0].station_magnitudes
    assert statements(obspy.read_events(STORED / "run" / "bulletin.xml")) - statements(catalog) == set()


def test_a_result_with_no_folder():
    truth = kit.events()
    result = seisml.associate(kit.arrivals(STATIONS, truth), STATIONS, velocity=kit.VELOCITY)
    origins = [event.preferred_origin() for event in result.catalog()]
    assert [origin.latitude for origin in origins] == pytest.approx(list(truth["latitude"]), abs=0.01)
    assert [len(origin.arrivals) for origin in origins] == [8, 8, 8]
    stations, events = drawn(result.plot())
    assert len(stations) == 4
    assert events[1] - events[0] == pytest.approx([-9, 9], abs=0.5)  # km, as in kit.SOURCES


def test_empty_results(tmp_path):
    result = seisml.associate(kit.arrivals(STATIONS, kit.events())[:2], STATIONS, velocity=kit.VELOCITY)
    assert (len(result.catalog()), [len(dots) for dots in drawn(result.plot())]) == (0, [4])
    seisml.detect(obspy.read(), out=tmp_path)
    result = seisml.Result(tmp_path)
    assert (len(result.catalog()), [len(dots) for dots in drawn(result.plot())]) == (0, [0])


@pytest.mark.slow
def test_a_global_result_is_drawn_in_degrees_and_matplotlib_is_left_alone():
    result = seisml.simulate(kit.global_stations(), hours=2, grid=seisml.GridSettings(spacing_deg=6))
    with mpl.rc_context({"font.size": 17}):
        before = dict(dict.items(mpl.rcParams))  # as stored: to look up the backend would choose one
        events = drawn(result.plot())[1]
        assert dict(dict.items(mpl.rcParams)) == before
    assert events == pytest.approx(result.events[["longitude", "latitude"]].to_numpy(), abs=0.01)
    assert len(result.catalog()) == len(events) > 0
