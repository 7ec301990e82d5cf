"""The same simulated stations, picks, events and model in each program's layout must read as the clean table does."""

# ruff: noqa: E501  (a line of a format is easiest to read whole)
import json
import re

import numpy as np
import obspy
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from obspy.io.sac import SACTrace
from pyproj import Transformer

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io import csv_table
from seisml.io.bulletins import load_bulletin, load_picks
from seisml.io.inputs import load_arrivals, load_stations, load_velocity, raw_table
from seisml.tables.arrivals import at_known_stations, is_evidence
from seisml.tables.delays import DELAY_COLUMNS, check_delays

STATIONS = kit.local_stations(4, centre=(46.0, -8.0)).round({"latitude": 5, "longitude": 5, "elevation_m": 0})
EVENTS = kit.events(centre=(-46.0, 8.0)).assign(magnitude=[1.5, 2.25, 3.0]).round({"latitude": 4, "longitude": 4})
PICKS = kit.arrivals(STATIONS, kit.events(centre=(46.0, -8.0))).assign(
    time=lambda table: table["time"].dt.round("10ms")
)


def lines(table, form):
    return "".join(form(row) + "\n" for row in table.itertuples())


def minutes(degrees):
    return int(abs(degrees)), 60 * (abs(degrees) % 1)


def seconds(time):
    return time.second + time.microsecond / 1e6


def as_utm(table):
    east, north = Transformer.from_crs(4326, 32629, always_xy=True).transform(table["longitude"], table["latitude"])
    crs = ["EPSG:32629", *[""] * (len(table) - 1)]
    return table.drop(columns=["latitude", "longitude"]).assign(easting=east, northing_km=north / 1000, crs=crs)


def hypoinverse_summary(e, event_id=0):
    (lat, lat_min), (lon, lon_min) = minutes(e.latitude), minutes(e.longitude)
    place = f"{lat:2}{'S' if e.latitude < 0 else ' '}{100 * lat_min:4.0f}{lon:3}{'E' if e.longitude > 0 else ' '}{100 * lon_min:4.0f}"
    start = f"{e.time:%Y%m%d%H%M}{100 * seconds(e.time):4.0f}{place}{100 * e.depth_km:5.0f}"
    return f"{start:136}{event_id:10}L{100 * e.magnitude:3.0f}"


def hypoinverse_archive():
    def phase(p):
        start = f"{p.station:5}{p.network:2}  HHZ "
        if p.phase == "P":
            return f"{start}IP 0{p.time:%Y%m%d%H%M}{100 * seconds(p.time):5.0f}"
        return f"{start}   4{p.time:%Y%m%d%H%M}    0{'':7}{100 * seconds(p.time):5.0f}ES 1"

    return "".join(
        f"{hypoinverse_summary(e, e.Index + 1)}\n{lines(PICKS[PICKS['event_id'] == e.event_id], phase)}{e.Index + 1:72}\n"
        for e in EVENTS.itertuples()
    )


def eqtransformer():
    wide = PICKS.pivot(index=["event_id", "network", "station"], columns="phase", values="time").reset_index()
    wide = wide.rename(columns={"P": "p_arrival_time", "S": "s_arrival_time"}).assign(
        p_probability=0.8, s_probability=0.7
    )
    return wide.to_csv(index=False) + "e9,XX,S00,,,,\n"


STATION_FILES = {
    "quakemigrate.txt": "Latitude,Longitude,Elevation,Name\n"
    + lines(STATIONS, lambda s: f"{s.latitude},{s.longitude},{s.elevation_m / 1000},{s.station}"),
    "numbered.csv": STATIONS.rename(columns={"station": "name"}).to_csv(index_label="id"),
    "remarks.csv": "Site;Latitude (°N);Longitude (deg E);Elevation (metres asl)\n"
    + lines(STATIONS, lambda s: f"{s.station};{s.latitude};{s.longitude};{s.elevation_m}"),
    "utm.csv": as_utm(STATIONS).to_csv(index=False),
    "station.dat": lines(STATIONS, lambda s: f"{s.station}  {s.latitude:.5f} {s.longitude:.5f} {s.elevation_m:.0f}"),
    "all.sta": lines(
        STATIONS,
        lambda s: "{:5} XX  HHZ  {:2} {:7.4f}N{:3} {:7.4f}W{:4.0f}".format(
            s.station, *minutes(s.latitude), *minutes(s.longitude), s.elevation_m
        ),
    ),
    "nlloc.in": "CONTROL 1 54321\n# label lat lon\n"
    + lines(
        STATIONS, lambda s: f"GTSRCE {s.station} LATLON {s.latitude} {s.longitude} 0.1 {s.elevation_m / 1000 + 0.1}"
    ),
    "station_list.json": json.dumps(
        {
            s.station: {"network": "XX", "channels": ["HHZ"], "coords": [s.latitude, s.longitude, s.elevation_m]}
            for s in STATIONS.itertuples()
        }
    ),
}
PICK_FILES = {
    "X_prediction_results.csv": eqtransformer(),
    "pyocto.csv": PICKS.rename(columns={"time": "time_pick"}).merge(EVENTS).to_csv(index=False),
    "1.picks": "Station,Phase,ModelledTime,PickTime,PickError,SNR\nS00,P,2021-03-01T00:00:00Z,-1,-1,-1\n"
    + lines(PICKS, lambda p: f"{p.station},{p.phase},2021-03-01T00:00:00Z,{p.time.isoformat()},0.05,9"),
    "split.csv": "Station\tPhase\tDate\tTime (UTC)\n"
    + lines(PICKS, lambda p: f"{p.station}\t{p.phase}\t{p.time:%Y/%m/%d\t%H:%M:%S.%f}"),
    "all.obs": lines(
        PICKS, lambda p: f"{p.station} ? ? ? {p.phase} ? {p.time:%Y%m%d %H%M} {seconds(p.time):.4f} GAU 1e-1 -1 -1 -1"
    ),
    "all.arc": hypoinverse_archive(),
}
EVENT_FILES = {
    "isc.csv": "DATA_TYPE EVENT_CATALOGUE\nEVENTID,TYPE,AUTHOR,DATE,TIME,LAT,LON,DEPTH,DEPFIX,AUTHOR,TYPE,MAG\n"
    + lines(
        EVENTS,
        lambda e: (
            f"{e.Index},ke,ISC,{e.time:%Y-%m-%d,%H:%M:%S.%f},{e.latitude},{e.longitude},{e.depth_km},,ISC,mb,{e.magnitude},NEIC,Mw,9"
        ),
    )
    + "STOP\nAgencies, with thanks\n",
    "fdsn.txt": "#EventID|Time|Latitude|Longitude|Depth/km|Magnitude\n"
    + lines(EVENTS, lambda e: f"{e.Index}|{e.time.isoformat()}|{e.latitude}|{e.longitude}|{e.depth_km}|{e.magnitude}"),
    "parts.csv": "yr mo dy hr mi sec lat lon depth_m ML\n"
    + lines(
        EVENTS, lambda e: f"{e.time:%Y %m %d %H %M %S.%f} {e.latitude} {e.longitude} {1000 * e.depth_km} {e.magnitude}"
    ),
    "1.event": "EventID,DT,X,Y,Z,COA,ML\n"
    + lines(
        EVENTS, lambda e: f"{e.Index},{e.time.isoformat()},{e.longitude},{e.latitude},{e.depth_km},2,{e.magnitude}"
    ),
    "hypoDD.reloc": lines(
        EVENTS,
        lambda e: (
            f"{e.Index} {e.latitude} {e.longitude} {e.depth_km} 1 -2 3 0 0 0 {e.time:%Y %m %d %H %M %S.%f} {e.magnitude} 0 0 5 5 -9.0 0.1 1"
        ),
    ),
    "event.dat": lines(
        EVENTS,
        lambda e: (
            f"{e.time:%Y%m%d} {int(e.time.strftime('%H%M%S%f')[:-4]):9} {e.latitude} {e.longitude} {e.depth_km} {e.magnitude} 0.1 0.2 0.04 {e.Index}"
        ),
    ),
    "hypoinverse.sum": lines(EVENTS, lambda e: hypoinverse_summary(e, e.Index + 1)),
    "hypoinverse.arc": hypoinverse_archive(),
    "hypo71.sum": lines(
        EVENTS,
        lambda e: "{:%Y%m%d %H%M}{:6.2f}{:3}S{:5.2f}{:4}E{:5.2f}{:7.2f} L{:5.2f}".format(
            e.time, seconds(e.time), *minutes(e.latitude), *minutes(e.longitude), e.depth_km, e.magnitude
        ),
    ),
    "comcat.geojson": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {
                    "id": e.event_id,
                    "properties": {"mag": e.magnitude, "time": e.time.value // 10**6},
                    "geometry": {"coordinates": [e.longitude, e.latitude, e.depth_km]},
                }
                for e in EVENTS.itertuples()
            ],
        }
    ),
}
MODEL_FILES = {
    "tops.csv": "top_km,vp,vs\n0,5,2.5\n10,6,3\n",
    "thickness.csv": "thickness (m),Vp (m/s),Vp/Vs\n10000,5000,2\n,6000,2\n",
    "model.nd": "0 5 2.5 2.6 # upper crust\n10 5 2.5 2.6\nmantle\n10 6 3 2.9 600 300\n",
    "model.tvel": "P\nS\n0 5 2.5 2.6\n10 5 2.5 2.6\n10 6 3 2.9\n",
    "nlloc.in": "# depth vp\nLAYER 0 5 0 2.5 0 2.7 0\nVGTYPE P\nLAYER 10 6 0 3 0 2.7 0\n",
}
READERS = [
    (load_stations, STATION_FILES),
    (load_arrivals, PICK_FILES),
    (load_bulletin, EVENT_FILES),
    (load_velocity, MODEL_FILES),
]


def written(folder, name, text, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(text.replace("\n", "\n" if encoding == "utf-8" else "\r\n").encode(encoding))
    return folder / name


def assert_stations(found):
    assert found["station"].tolist() == STATIONS["station"].tolist()
    columns = ["latitude", "longitude", "elevation_m"]
    assert found[columns].to_numpy() == pytest.approx(STATIONS[columns].to_numpy(), abs=1e-5)


def assert_picks(found):
    columns = ["time", "station", "phase"]
    assert found[columns].to_numpy().tolist() == PICKS.sort_values(columns)[columns].to_numpy().tolist()
    assert found["arrival_id"].is_unique


def assert_events(found):
    assert found["time"].tolist() == EVENTS["time"].tolist()
    columns = ["latitude", "longitude", "depth_km", "magnitude"]
    assert found[columns].to_numpy() == pytest.approx(EVENTS[columns].to_numpy(), abs=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("read", "name", "text"),
    [(read, *file) for read, files in READERS for file in files.items()],
    ids=lambda value: value if len(str(value)) < 26 else "",
)
def test_each_layout_reads_as_the_clean_table(tmp_path, read, name, text, encoding):
    found = read(written(tmp_path, name, text, encoding), Notes())
    if read is load_velocity:
        assert found.table().to_numpy().tolist() == [[0, 5, 2.5], [10, 5, 2.5], [10, 6, 3]]
    elif read is load_arrivals:
        assert_picks(found)
    else:
        assert_stations(found[0]) if read is load_stations else assert_events(found.events)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.data())
def test_a_damaged_file_gives_a_result_or_one_message(tmp_path_factory, data):
    name, text = data.draw(st.sampled_from([file for _, files in READERS for file in files.items()]))
    for _ in range(data.draw(st.integers(1, 3))):
        at, length = data.draw(st.integers(0, len(text))), data.draw(st.sampled_from([0, 1, 2, 9, 60, 9999]))
        text = (
            text[:at]
            + data.draw(st.sampled_from(["", " ", "\n", ",", "x", "-", "9", "1e999", '"', "nan", "\t"]))
            + text[at + length :]
        )
    path = written(tmp_path_factory.getbasetemp() / "damaged", name, text)
    for read, files in READERS:
        if name in files or data.draw(st.booleans()):
            try:
                read(path, Notes())
            except InputError as error:
                assert str(path) in str(error)


def test_the_reading_and_every_column_passed_over_are_named(tmp_path):
    path = written(tmp_path, "s.csv", "Sta,Lat,Lon,Elevation (m),Owner,Empty,Sensor\nA,1,2,3,us,,STS-2\n")
    load_stations(path, notes := Notes())
    assert list(notes) == [f"{path}: Sta as station; Lat as latitude; Lon as longitude; passed over Owner, Sensor"]
    load_velocity(written(tmp_path, "v.csv", "depth,vp\n0,5\n10,6\n"), notes)
    assert re.search(r"depth in km; vs is vp / 1\.73.*linear between them.*top_km", list(notes)[-1])


def test_a_ratio_and_a_gradient(tmp_path):
    assert load_velocity(written(tmp_path, "m.crh", "My model\n 5.00 0.00\n 6.0010.00\n"), Notes(), 2).vs.tolist() == [
        2.5,
        2.5,
        3,
    ]
    model = load_velocity(written(tmp_path, "g.in", "LAYER 0 4 0.1 2 0.05 2 0\nLAYER 10 6 0.01 3 0 2 0\n"), Notes())
    assert model.speed("P", np.array([5, 9.999, 30])) == pytest.approx([4.5, 5, 6.2], abs=1e-3)


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (load_velocity, "depth,vp,vs\n0,1.8,0.9\n40,2.6,1.4\n280,4.5,2.6\n", "line 3.*may be metres"),
        (load_bulletin, "time,lat,lon,depth,mag\n2020-01-01T01:00,1,2,650,0.1\n", "'650' may be metres"),
        (load_stations, "station,easting,northing\nA,455000,3950000\n", "column crs, such as EPSG"),
        (load_stations, "station,easting,northing,crs\nA,455000,3950000,EPSG:1\n", "line 2, column crs"),
        (load_stations, "station,latitude,longitude (W)\nA,1,2\n", "no column named longitude"),
        (load_stations, "B050F03     Station:     FURT\n", "RESP.*no coordinates"),
        (load_stations, EVENT_FILES["hypoDD.reloc"], "a hypoDD list of events, and holds no stations"),
        (load_arrivals, STATION_FILES["station.dat"], "a hypoDD station list, and holds no arrivals"),
        (load_bulletin, PICK_FILES["all.obs"], "NonLinLoc observations, and holds no events"),
    ],
)
def test_what_is_in_doubt_or_of_another_kind_is_named(tmp_path, read, text, words):
    with pytest.raises(InputError, match=words):
        read(written(tmp_path, "given.txt", text), Notes())


def test_deep_earthquakes_are_not_taken_for_metres():
    deep = EVENTS.drop(columns="depth_km").assign(depth=[560, 600, 650], magnitude=3.5)
    assert load_bulletin(deep, Notes()).events["depth_km"].tolist() == [560, 600, 650]


def test_folders_and_globs(tmp_path):
    for name in ("stations", "picks", "events"):
        written(tmp_path / name, "README", "Made in the field\n")
    for number, half in enumerate((slice(None, 2), slice(2, None))):
        kit.inventory(STATIONS[half]).write(str(tmp_path / f"stations/{number}.xml"), "STATIONXML")
        written(tmp_path / "picks", f"{number}.csv", PICKS[half].to_csv(index=False))
        written(tmp_path / "events", f"{number}.csv", EVENTS[half].drop(columns="event_id").to_csv(index=False))
    for ending in ("", "/[01].*"):
        notes = Notes()
        stations, instruments = load_stations(f"{tmp_path}/stations{ending}", notes)
        assert_stations(stations)
        assert len(instruments) == 12
        assert_picks(load_arrivals(f"{tmp_path}/picks{ending}", notes))
        assert_picks(load_picks(f"{tmp_path}/picks{ending}", notes))
        assert_events(load_bulletin(f"{tmp_path}/events{ending}", notes).events)
        assert any("README" in note for note in notes) == (not ending)
    written(tmp_path / "picks", "2.csv", "station,time\nA,yesterday\n")
    with pytest.raises(InputError, match=r"2\.csv, line 2"):
        load_arrivals(tmp_path / "picks", Notes())


def test_coordinates_in_sac_headers(tmp_path):
    for s in STATIONS.itertuples():
        place = {
            "stla": s.latitude,
            "stlo": s.longitude,
            "stel": s.elevation_m + 200,
            "stdp": 200,
            "cmpinc": 180,
            "cmpaz": 0,
        }
        SACTrace(kstnm=s.station, knetwk="XX", kcmpnm="HHZ", delta=0.01, data=np.zeros(9, "f4"), **place).write(
            str(tmp_path / s.station)
        )
    stations, instruments = load_stations(tmp_path, Notes())
    assert_stations(stations)
    assert {epoch.dip_deg for epochs in instruments.values() for epoch in epochs} == {90}


@pytest.mark.parametrize("sample", ["xseed/tests/data/dataless.seed.BW_FURT", "seiscomp/tests/data/EB_response_sc3ml"])
@pytest.mark.filterwarnings("ignore")
def test_the_inventories_that_obspy_reads(sample):
    path = f"{obspy.__path__[0]}/io/{sample}"
    (stations, instruments), theirs = load_stations(path, Notes()), obspy.read_inventory(path)[0][0]
    assert stations[["station", "latitude"]].to_numpy().tolist() == [[theirs.code, theirs.latitude]]
    assert all(epoch.counts_per_m_s for epochs in instruments.values() for epoch in epochs)


@pytest.fixture(scope="module")
def run():
    return seisml.associate(PICKS, STATIONS, velocity=kit.VELOCITY)


@pytest.mark.parametrize("name", ["out.xml", "out.pha", "out.ims", "out.obs", "css"])
def test_the_picks_of_any_bulletin_are_those_of_the_clean_file(run, tmp_path, name):
    seisml.export(run, tmp_path / name, format="css" if name == "css" else "auto")
    found = at_known_stations(load_arrivals(tmp_path / name, Notes()), kit.checked(STATIONS), Notes())
    assert_picks(found)
    assert is_evidence(found).all()


def test_our_own_geojson_is_read_back(run, tmp_path):
    seisml.export(run, tmp_path / "out.geojson")
    pd.testing.assert_frame_equal(load_bulletin(tmp_path / "out.geojson", Notes()).events, run.events)


def test_nonlinlocs_delays(tmp_path):
    table = check_delays(
        raw_table(written(tmp_path, "d.in", "LOCDELAY S00 P 12 -0.25\n"), "corrections", DELAY_COLUMNS)
    )
    assert table[["station", "phase", "delay_s"]].to_numpy().tolist() == [["S00", "P", -0.25]]


def test_a_run_reads_back_any_station_that_it_wrote(tmp_path):
    codes = {"S01": "=cmd", "S02": "#1", "S03": "'@x"}
    stations, picks = (table.replace({"station": codes}).assign(network="") for table in (STATIONS, PICKS))
    picks = picks.assign(arrival_id=picks["station"] + picks.index.astype(str))
    result = seisml.associate(picks, stations, velocity=kit.VELOCITY, out=tmp_path)
    assert (tmp_path / "report.html").exists()
    assert result.arrivals["station"].value_counts().to_dict() == dict.fromkeys(stations["station"], 6)
    assert len(result.associations.merge(result.arrivals, on="arrival_id")) == len(PICKS)


def test_a_table_that_memory_cannot_hold_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_table, "free_memory_bytes", lambda: 4 << 30)
    with (tmp_path / "picks.csv").open("w") as file:
        file.write("station,time\n")
        file.truncate(900_000_000)
    with pytest.raises(InputError, match=r"over the 179 MB that can be read with the 4\.0 GiB"):
        load_arrivals(tmp_path / "picks.csv", Notes())
