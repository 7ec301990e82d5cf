"""The FDSN event service against its specification, on a stored run whose two events are moved to the antimeridian."""

import os
import re
import shutil
from pathlib import Path

import httpx
import pandas as pd
import pytest

from seisml.settings import Serving
from seisml.web.server import serving


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/format-2/run", tmp_path_factory.mktemp("fdsn") / "run")
    events = pd.read_csv(folder / "events.csv")
    events.assign(event_id=["west", "east"], longitude=[170, -175], flags=["", "type:explosion"]).to_csv(
        folder / "events.csv", index=False
    )
    for name in ("associations", "magnitudes", "station_magnitudes"):
        (folder / f"{name}.csv").unlink()
    os.utime(folder / "events.csv", (1.7e9, 1.7e9))  # in November 2023
    with serving(folder, Serving(port=0)) as address, httpx.Client(base_url=address, trust_env=False) as client:
        yield lambda query: client.get(f"/fdsnws/event/1/query?format=text&orderby=time-asc&{query}")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("minlongitude=160&maxlongitude=190", "west east"),
        ("minlongitude=-200&maxlongitude=-180", "west"),
        ("minlongitude=175&maxlongitude=-170", "east"),
        ("minlongitude=-180&maxlongitude=180", "west east"),
        ("minlon=170", "west"),
        ("maxlon=-175", "east"),
        ("eventtype=earthquake", "west"),
        ("eventtype=unknown", "west"),
        ("eventtype=explosion,landslide", "east"),
        ("updatedafter=2023-11-01", "west east"),
        ("updatedafter=2023-12-01", ""),
    ],
)
def test_what_a_query_selects(ask, query, expected):
    answer = ask(query)
    assert " ".join(line.split("|")[0] for line in answer.text.splitlines()[1:]) == expected
    assert answer.status_code == (200 if expected else 204)


@pytest.mark.parametrize(
    "query",
    [
        *("minlat=95", "lat=-91", "maxlon=400", "maxradius=181", "minradius=-1", "limit=0", "minmag=nan"),
        *("minlat=5&maxlat=4", "mindepth=9&maxdepth=8", "minmag=3&maxmag=2", "minradius=2&maxradius=1"),
        *("start=2021-02-01&end=2021-01-01", "minmag=1&minmagnitude=2"),
    ],
)
def test_a_bad_request_is_told_so_in_the_prescribed_form(ask, query):
    answer = ask(query)
    form = r"Error 400: .+\n\n.+\n\nUsage details are available from http.+\n\nRequest:\nhttp.+\n\n"
    assert answer.status_code == 400
    assert re.fullmatch(form + r"Request Submitted:\n[\dT:-]+\n\nService version:\n1\.2\.0\n", answer.text)
