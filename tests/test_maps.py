"""Station names on a map, measured as matplotlib draws them."""

from itertools import combinations

import pandas as pd

import kit
from seisml.report.drawing import png
from seisml.report.maps import Chart


def test_the_names_of_close_stations_do_not_cover_each_other():
    wide = kit.local_stations()
    close = wide[:3].assign(station=["NEAR1", "NEAR2", "NEAR3"], latitude=46.0, longitude=[8.0, 8.01, 8.02])
    stations = pd.concat([wide, close], ignore_index=True)
    chart = Chart.around(stations)
    figure, axes = chart.new_map()
    chart.draw_stations(axes, stations)
    png(figure)
    boxes = [text.get_window_extent().shrunk(1, 0.7) for text in axes.texts]  # less the room for descenders
    assert len(boxes) >= len(stations) - 1
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
