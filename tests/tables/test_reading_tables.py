import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kit
from seisml.errors import InputError, Notes
from seisml.io.csv_table import read_table, write_table
from seisml.io.inputs import load_arrivals, load_stations, load_velocity
from seisml.tables.columns import Column, typed
from seisml.tables.stations import sites, spread_subset
from seisml.tables.times import epoch_s, from_epoch_s, iso_times, parse_times

CLEAN = "network,station,latitude,longitude,elevation_m\nNA,00,46.5,-8.25,120\nNO,NA,-47.5,179.5,-3\n"


def stations_from(tmp_path, content, notes=None):
    path = tmp_path / "stations.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_stations(path, notes or Notes())[0]


def test_codes_stay_text(tmp_path):
    table = stations_from(tmp_path, CLEAN)
    assert table[["network", "station", "longitude"]].to_numpy().tolist() == [["NA", "00", -8.25], ["NO", "NA", 179.5]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-8-sig"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", "   "),
        "Stations, as of March\n\n" + CLEAN.replace("\nNO", "\n,,,,\n\nNO"),
        CLEAN.replace("network,station,latitude,longitude,elevation_m", "Net, STA ,Lat,LON,Elevation (m)"),
        CLEAN.replace("-8.25", "351.75"),
        CLEAN.replace("_m", "_m,note")
        .replace("120", '120,"a vault\nkey at 3 High St, Brig, Valais"')
        .replace("elevation_m", "Altitude"),
        "#Network|Station|Latitude|Longitude|Elevation|SiteName\nNA|00|46.5|-8.25|120|A, b\nNO|NA|-47.5|179.5|-3|C\n",
        "id\tlongitude\tlatitude\televation(m)\nNA.00..HH\t-8.25\t46.5\t120\nNA.00..HN\t-8.25\t46.5\t120\nNO.NA..HH\t179.5\t-47.5\t-3\n",
    ],
    ids=lambda content: ascii(content[:14])[:20] if content[:2] != b"\x1f\x8b" else "gzip",
)
def test_a_table_as_people_save_it_reads_like_a_clean_one(tmp_path, content):
    pd.testing.assert_frame_equal(stations_from(tmp_path, content), stations_from(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("46.5", "4o.5"), r"stations.csv, line 2, column latitude: '4o.5' is not a number"),
        (CLEAN.replace("-47.5", "-147.5"), r"line 3, column latitude: '-147.5' is below -90; are .* swapped"),
        ("a,b\n1,2\n", "no line names a known column; it needs a header with station"),
        (CLEAN.replace("longitude", "east"), "no column named longitude"),
        (CLEAN + "NA,00,40,8,0\n", r"line 4, column station: 'NA.00' is listed again, at another place"),
        (CLEAN + "A,B,1,2,3,4\n", "line 4: 6 cells, but the header names 5"),
        (CLEAN.replace("NO", "Ö").encode("cp1252"), "line 3: not UTF-8"),
        ("", "the file is empty"),
        (CLEAN.replace("_m", "_m,note").replace("120", '120,"windy'), "line 2: a quote opens here"),
        (CLEAN.replace("_m", "_m,note").replace("120", '120,"windy').replace("-3", '-3,6"'), "line 2: a quote opens"),
        (CLEAN.replace(",", "\t").replace("120", "1,469"), "line 2, column elevation_m: '1,469' may mark thousands"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("120", "1.469"), "'1.469' may mark thousands"),
    ],
)
def test_a_bad_table_is_refused_by_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        stations_from(tmp_path, content)


def test_a_station_without_coordinates_is_skipped_and_named(tmp_path):
    notes = Notes()
    assert len(stations_from(tmp_path, CLEAN + "XX,LOST,,,\n", notes)) == 2
    assert "line 4: station XX.LOST has no coordinates" in next(iter(notes))


@pytest.mark.parametrize(
    "text",
    [
        "2020-04-03T10:00:00.5Z",
        "2020-04-03 10:00:00,5",
        "2020/04/03 10:00:00.5 UTC",
        "2020-04-03T12:00:00.5+02:00",
        "1585908000.5",
    ],
)
def test_times_in_their_usual_spellings(text):
    assert epoch_s(parse_times(pd.Series([text])))[0] == 1585908000.5


@pytest.mark.parametrize(
    "text", ["03/04/2020 10:00", "12.5", "2020", "10:00:00", "2020-13-01", "2020-04-03", "2019070417"]
)
def test_a_time_that_is_ambiguous_or_impossible_is_refused(text):
    with pytest.raises(InputError, match="row 1, column time"):
        load_arrivals(pd.DataFrame({"station": ["A"], "time": [text]}), Notes())


@given(st.lists(st.integers(-2 * 10**15, 4 * 10**15), min_size=1, max_size=5))
def test_times_survive_a_file_to_the_microsecond(microseconds):
    times = from_epoch_s(np.array(microseconds) / 1e6)
    assert (parse_times(iso_times(times)) == times).all()
    assert np.abs(np.rint(epoch_s(times) * 1e6) - microseconds).max() <= 1


@given(st.text("=+-@'ab ,\"é", min_size=1).map(str.strip).filter(bool))
def test_text_stays_text_for_a_spreadsheet_and_comes_back_whole(tmp_path_factory, text):
    path, columns = tmp_path_factory.getbasetemp() / "text.csv", (Column("station", "text"), Column("snr"))
    write_table(path, pd.DataFrame({"station": [text], "snr": [-1.0]}))
    assert pd.read_csv(path)["station"][0][0] not in "=+-@"
    assert typed(read_table(path, columns), columns).to_numpy().tolist() == [[text, -1.0]]


def test_unsorted_and_repeated_arrivals_are_counted():
    table, notes = kit.arrivals(kit.local_stations(), kit.events()), Notes()
    read = load_arrivals(pd.concat([table[::-1], table[:3]]), notes)
    assert read["time"].tolist() == table["time"].tolist()
    assert [note.split(": ")[1].split(" arrival")[0] for note in list(notes)[1:]] == ["3 repeated", "47"]


@pytest.mark.parametrize(
    ("change", "message"),
    [({"vp": 6000}, "not a P speed in km/s"), ({"vs": 7}, "below vp"), ({"depth_km": [5, 1]}, "must not decrease")],
)
def test_a_bad_velocity_model_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        load_velocity(kit.VELOCITY.assign(**change), Notes())


def test_depths_that_may_be_metres_are_not_taken_for_kilometres():
    model = pd.DataFrame({"depth": [0, 3000, 5000], "vp": [4, 5, 6], "vs": [2, 3, 3.5]})
    with pytest.raises(InputError, match=r"row 2, column depth_km: '3000\.0' may be metres"):
        load_velocity(model, Notes())
    assert load_velocity(model.assign(depth=[0, 30, 999], vp=[4, 6, 6]), Notes()).depth_km[-1] == 999


def test_an_array_across_the_antimeridian_is_one_station_in_its_middle():
    elements = pd.DataFrame(
        {"station": ["A1", "A2"], "latitude": [10, 10.2], "longitude": [179.9, -179.7], "array": "ARR"}
    )
    assert sites(kit.checked(elements))[["station", "latitude", "longitude", "kind"]].round(6).to_numpy().tolist() == [
        ["ARR", 10.1, -179.9, "array"]
    ]


def test_a_subset_keeps_the_middle_and_the_ends():
    line = kit.checked(pd.DataFrame({"station": list("ABCDEFG"), "latitude": np.arange(7) / 10, "longitude": 0}))
    assert spread_subset(line, 3)["station"].tolist() == ["A", "D", "G"]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#REF!", "#NAME?", "#VALUE!", "#N/A"])
def test_a_spreadsheet_error_in_the_first_column_is_no_comment(tmp_path, cell):
    (tmp_path / "v.csv").write_text(f"depth_km,vp,vs\n0,5,3\n{cell},6,3.5\n20,7,4\n")
    with pytest.raises(InputError, match="line 3"):
        load_velocity(tmp_path / "v.csv", Notes())


def test_a_row_behind_a_hash_is_a_comment(tmp_path):
    (tmp_path / "v.csv").write_text("depth_km,vp,vs\n0,5,3\n#10,6,3.5\n20,7,4\n")
    assert 10 not in load_velocity(tmp_path / "v.csv", Notes()).depth_km
