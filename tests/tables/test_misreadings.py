"""Tables that could be read in a wrong way without anyone's noticing."""

import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io.bulletins import load_bulletin, load_picks
from seisml.io.inputs import load_arrivals, load_stations, load_velocity

NOON, PICKS = "2020-01-01T12:00:01Z", "event_id,station,phase,time\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        "# station lon lat elev\nZUR -70.5 -33.1 1381\n",
        "# stations of 2020\n#station lat lon elevation_km\nZUR -33.1 -70.5 1.381\n",
        "# station lat lon elev (m)\nZUR -33.1 -70.5 1381\n",
        "# station lat lon elev\n1 ZUR -33.1 -70.5 1381\n",
        "station,lat,NS,lon,EW,elev\nZUR,33.1,S,70.5,W,1381\n",
        "Name,Site,Latitude,Longitude,Elevation\nCerro Azul,ZUR,-33.1,-70.5,1381\n",
        'station,latitude,longitude,elevation_m\nZUR,"-33,1","-70,5",1381\n',
        "station;easting;northing;elevation_m;crs\nZUR;-70,5;-33,1;1381;EPSG:4326\n",
    ],
)
def test_a_station(saved, text):
    assert load_stations(saved(text), Notes())[0].iloc[0, 1:5].tolist() == ["ZUR", -33.1, -70.5, 1381]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,Date (UTC),Time (UTC),lat,lon,depth\n2020-01-02,00:00:01,2020-01-01,12:00:01,1,2,8\n",
        "time,tz,lat,lon,depth\n2020-01-01T21:00:01+09:00,JST,1,2,8\n",
        "date,time,timezone,lat,lon,depth\n2020-01-01,12:00:01,UTC,1,2,8\n",
        f"Date,lat,lon,z(km)\n{NOON},1,2,8\n",
        "yyyy-mm-dd, hh:mm:ss.ss, lat, lon, depth\n2020-01-01, 12:00:01.0, 1, 2, 8\n",
        f"time                  lat  lon  depth  mag\n{NOON}  1    2    8\n",
    ],
)
def test_an_event(saved, text):
    assert load_bulletin(saved(text), Notes()).events.iloc[0, 1:5].tolist() == [pd.Timestamp(NOON), 1, 2, 8]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,time,timezone,lat,lon\n2020-01-01,09:00:01,JST,35,139\n", "line 2, column timezone: 'JST' is not read"),
        (f"time                  lat  lon  depth  mag\n{NOON}  1    2           3.4\n", "line 2: a cell is blank"),
    ],
)
def test_an_event_that_reads_two_ways(saved, text, words):
    with pytest.raises(InputError, match=words):
        load_bulletin(saved(text), Notes())


@pytest.mark.parametrize("name", ["phase_time", "peak_time", "arrival_time"])
def test_a_picks_own_time_goes_before_a_plain_one(saved, name):
    path = saved(f"station,time,{name},label,type\nA,2020-01-01T11:59:00Z,{NOON},S,prediction\n", "picks.csv")
    assert load_arrivals(path, Notes())[["time", "phase"]].iloc[0].tolist() == [pd.Timestamp(NOON), "S"]


def test_what_is_left_out_is_named(saved):
    rows = "".join(f"{n},S{n},P,{NOON},\n" for n in range(1100))
    path = saved(f"id,station,phase,time,remark\n#7,A,P,{NOON},\n{rows}last,B,P,{NOON},odd\n", "arrivals.csv")
    saved(path.read_text(), "arrivals_2.csv")
    load_arrivals(path.parent, notes := Notes())
    for words in ("and not arrivals_2.csv", "1 row that began with #", "passed over id, remark"):
        assert words in " ".join(notes)


def test_files_share_an_event_only_if_they_hold_different_picks_of_it(saved):
    folder = saved(f"{PICKS}0,A,P,{NOON}\n", "P.csv").parent
    saved(f"{PICKS}0,A,S,2020-01-01T12:00:04Z\n", "S.csv")
    assert load_picks(folder, Notes())["event_id"].nunique() == 1
    saved(f"{PICKS}0,A,P,2020-01-01T12:01:04Z\n", "S.csv")
    assert load_picks(folder, Notes())["event_id"].nunique() == 2


def test_picks_of_the_event_minus_one_are_no_event(saved):
    path = saved(f"{PICKS}-1,A,P,{NOON}\n-1,A,P,2020-01-01T15:00:00Z\n", "picks.csv")
    assert load_picks(path, Notes())["event_id"].nunique() == 2


@pytest.mark.parametrize(
    "text",
    [
        "Layer,Depth (km),Thickness (km),Vp\n1,0,5,4\n2,5,25,6\n",
        "Top of layer (km),P velocity (km/s)\n0,4\n5,6\n",
        "LAYER 0.0 4.0 0 -1 0 2.7 0\nLAYER 5 6 0 -1 0 2.7 0\n",
    ],
)
def test_layers(saved, text):
    model = load_velocity(saved(text), Notes(), 2)
    assert (model.depth_km.tolist(), model.vs.tolist()) == ([0, 5, 5], [2, 2, 3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["bulletin.ims", "bulletin.pha"])
def test_a_bulletin_as_windows_saves_it(tmp_path, name, encoding):
    path, *_ = seisml.export(kit.events(), tmp_path / name)
    clean = load_bulletin(path, Notes()).events
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert len(clean) == 3
    pd.testing.assert_frame_equal(load_bulletin(path, Notes()).events, clean)
