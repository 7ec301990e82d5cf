"""Each mess must give the bulletin of the clean archive."""

import gzip
import pickle

import numpy as np
import obspy
import pandas as pd
import pytest
from pymseed import MS3TraceList

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io.archive import Archive
from seisml.io.inputs import load_arrivals, load_stations

STATIONS = kit.local_stations(6)
MIDNIGHT = obspy.UTCDateTime(kit.MIDNIGHT.timestamp())


def clean(**options):
    return kit.waveforms(STATIONS, kit.events(), **options)


def run(waveforms, stations=STATIONS, truth=None):
    result = seisml.run(waveforms, stations, velocity=kit.VELOCITY)
    kit.assert_finds(result.events, kit.events() if truth is None else truth)
    return result


@pytest.fixture(scope="module")
def expected():
    return run(clean()).events


def write_sds(stream, folder):
    for trace in stream:
        for day in (trace.slice(endtime=MIDNIGHT - 0.01), trace.slice(MIDNIGHT)):
            path = (
                folder
                / "2021"
                / "XX"
                / trace.stats.station
                / f"{trace.stats.channel}.D"
                / f"{trace.id}.D.2021.{day.stats.starttime.julday:03}"
            )
            path.parent.mkdir(parents=True, exist_ok=True)
            day.write(str(path), "MSEED")


def write_mixed(stream, folder):
    for number, trace in enumerate(stream):
        path = folder / f"{number}"
        if number % 3 == 0:
            trace.write(str(path), "SAC")
        else:
            traces = MS3TraceList()
            source = f"FDSN:XX_{trace.stats.station}__{'_'.join(trace.stats.channel)}"
            traces.add_data(source, trace.data, "i", 100.0, starttime=trace.stats.starttime.ns)
            traces.to_file(path, format_version=1 + number % 3)
        if number % 2:
            path.write_bytes(gzip.compress(path.read_bytes()))
    (folder / "README").write_text("stray")
    (folder / "empty").touch()


def write_overlapping(stream, folder):
    (stream.slice(endtime=MIDNIGHT + 4) + stream.slice(MIDNIGHT - 30, MIDNIGHT + 2)).write(
        str(folder / "first"), "MSEED"
    )
    later = stream.slice(MIDNIGHT + 1).copy()
    for trace in later:
        trace.data = trace.data.astype(np.float32)
    for name in ("second", "again"):
        later.write(str(folder / name), "MSEED")


def write_fragments(stream, folder):
    for number, start_s in enumerate(range(-150, 130, 7)):
        stream.slice(MIDNIGHT + start_s, MIDNIGHT + start_s + 6.99).write(str(folder / f"{number * 17 % 40}"), "MSEED")


def write_backfilled(stream, folder):
    stream.slice(MIDNIGHT - 20, MIDNIGHT + 90).write(str(folder / "recovered"), "MSEED")
    for number, trace in enumerate(stream):
        trace.data = trace.data.astype(np.float32)
        trace.data[14_000:23_000] = np.nan if number % 2 else 0
    stream.write(str(folder / "filled"), "MSEED")
    stream.slice(MIDNIGHT - 30).write(str(folder / "filled again"), "MSEED")


@pytest.mark.parametrize("write", [write_sds, write_mixed, write_overlapping, write_fragments, write_backfilled])
def test_however_it_lies_on_disk(expected, tmp_path, write):
    folder = tmp_path / "a b=[é]"
    folder.mkdir()
    write(clean(), folder)
    pd.testing.assert_frame_equal(run(folder).events, expected)


def test_a_glob_under_brackets_and_links_that_loop_or_lead_nowhere(tmp_path):
    folder, notes = tmp_path / "data [2021]", Notes()
    write_sds(clean()[:1], folder)
    (folder / "2021" / "again").symlink_to(folder / "2021")
    (folder / "2020").symlink_to(tmp_path / "unmounted")
    assert len(Archive(f"{folder}/20*", notes).extents) == 2
    assert list(notes) == [f"skipped {folder / '2020'}: it links to {tmp_path / 'unmounted'}, which is not there"]


def test_years_outside_the_period_are_not_opened(tmp_path):
    write_sds(clean()[:1], tmp_path)
    (tmp_path / "XX.S00..HHZ.D.2015.100").write_text("would be noted as stray if it were opened")
    notes = Notes()
    assert len(Archive(str(tmp_path), notes, (MIDNIGHT.timestamp, np.inf)).extents) == 2
    assert not list(notes)


def test_a_truncated_file_is_read_as_far_as_it_goes_and_a_pickle_not_at_all(tmp_path):
    kit.write_inputs(tmp_path, clean(), STATIONS)
    path = next((tmp_path / "waves").glob("XX.S02..HHZ*"))
    path.write_bytes(path.read_bytes()[:-5001])
    (tmp_path / "waves" / "stream.pkl").write_bytes(pickle.dumps(clean()[:1], protocol=2))
    notes = " ".join(run(tmp_path / "waves" / "*").notes)
    assert f"{path}: damaged" in notes
    assert "stream.pkl: cannot be read: it is a pickle" in notes


def test_rates_that_drift_and_change():
    pieces = ((50, -150, -60), (49.9986, -60, 40), (100, 40, 130))
    run(sum((clean(rate_hz=rate, start_s=start, end_s=end, size=6000) for rate, start, end in pieces), obspy.Stream()))


def test_two_sensors_at_a_site_are_one_station(expected):
    second = clean(seed=3)
    for trace in second:
        trace.stats.location, trace.stats.channel = "10", f"HN{trace.stats.channel[-1]}"
    pd.testing.assert_frame_equal(run(clean() + second).events, expected)


@pytest.mark.parametrize("associator", ["pedal", "wceds"])
def test_the_next_sensor_fills_the_holes_of_the_best(associator):
    """Each pair of stations changes in its own way between the first event and the second."""
    stream, switch = clean(), MIDNIGHT - 50
    later = stream.slice(switch).copy()
    for before, after in zip(stream, later, strict=True):
        way = int(before.stats.station[1:]) % 3
        after.stats.location, after.stats.channel = ("00", "", "")[way], ("HH", "EH", "HN")[way] + after.id[-1]
        before.data = before.data[:10_000] if way < 2 else np.where(np.arange(len(before)) < 15_600, before.data, 0)
    result = seisml.run(stream + later, STATIONS, velocity=kit.VELOCITY, associator=associator)
    kit.assert_finds(result.events, kit.events())
    assert result.events["n_associated"].tolist() == [12] * 3
    assert (result.arrivals["probability"] > 0.5).sum() == 36


def test_lower_case_channels_a_zero_vertical_and_a_location_for_each_component(expected):
    stream = clean()
    for trace in stream.select(station="S00"):
        trace.stats.channel = trace.stats.channel.lower()
    for number, trace in enumerate(stream.select(station="S01")):
        trace.stats.channel = f"CH{number}"
    for number, trace in enumerate(stream.select(station="S02")):
        trace.stats.location = f"0{number}"
    result = run(stream)
    assert len(result.arrivals) == 36
    assert (result.events["time"] - expected["time"]).abs().max() < pd.Timedelta(seconds=0.02)
    assert "no channel is named as the vertical at XX.S01;" in str(result)


def test_check_names_what_looks_like_a_mistake(tmp_path, capsys):
    stream = clean(end_s=-100)
    stream[0].stats.starttime = obspy.UTCDateTime(0)
    stream[3].stats.station = "s01"
    flipped = STATIONS.assign(longitude=STATIONS["longitude"].mask(STATIONS.index == 4, -STATIONS["longitude"]))
    kit.command("check", *kit.write_inputs(tmp_path, stream, flipped))
    said = capsys.readouterr().out
    for part in (
        "coordinates of XX.S04: up to 1,2",
        "XX.S00..HHZ.0.mseed: it starts at 1970",
        "XX.s01 (is it XX.S01?)",
    ):
        assert part in said


def test_one_code_in_two_networks_is_two_stations():
    stations = STATIONS.assign(network=["XX", "YY"] * 3, station=["A", "A", "B", "B", "C", "C"])
    assert run(kit.waveforms(stations, kit.events()), stations).events["n_stations"].tolist() == [6] * 3


@pytest.mark.parametrize("associator", ["pedal", "wceds"])
@pytest.mark.slow
def test_a_station_that_moves_and_changes_gain(associator):
    truth = kit.events([(-86400, 3, -4, 6), (0, 3, -4, 6)])
    moved = STATIONS.assign(latitude=STATIONS["latitude"] + 0.06 * (STATIONS.index == 1))
    before, after = (
        kit.waveforms(STATIONS, truth[:1], -86450, -86350, size=5e4),
        kit.waveforms(moved, truth[1:], -50, 50, size=5e5),
    )
    inventory = kit.inventory(STATIONS, 1e9, start_date=MIDNIGHT - 1e6, end_date=MIDNIGHT - 40000) + kit.inventory(
        moved, 1e10, start_date=MIDNIGHT - 40000
    )
    result = seisml.run(before + after, inventory, velocity=kit.VELOCITY, associator=associator)
    kit.assert_finds(result.events, truth, km=0.4)
    assert result.events["n_stations"].tolist() == [6, 6]
    assert result.events["magnitude"][1] == pytest.approx(result.events["magnitude"][0], abs=0.05)


def test_a_station_is_where_its_best_sensor_is_at_each_time():
    inventory = kit.inventory(STATIONS[:1], channels=("HNZ", "HHZ", "HHZ", "HHZ", "LDO"))
    strong, first, moved, buried, pressure = inventory[0][0]
    for channel, year in ((strong, 2001), (first, 2001), (moved, 2005), (buried, 2010), (pressure, 2015)):
        channel.start_date = obspy.UTCDateTime(year, 1, 1)
    first.end_date, moved.end_date = moved.start_date, buried.start_date
    moved.latitude = buried.latitude = first.latitude + 0.02
    buried.depth, pressure.latitude = 1000, 0
    stations, _ = load_stations(inventory, Notes())
    assert (stations["latitude"] - first.latitude).round(6).tolist() == [0, 0.02, 0.02]
    assert stations["elevation_m"].tolist() == [0, 0, -1000]
    assert stations["start"][1:].dt.year.tolist() == [2005, 2010]


def test_a_lone_or_retired_borehole_sensor_does_not_place_the_station():
    inventory = kit.inventory(STATIONS[:1], channels=("EHZ", "HHZ", "HHN", "HHE", "DHZ", "DHN", "DHE"))
    lone, *_ = channels = inventory[0][0].channels
    for channel in (lone, *channels[4:]):
        channel.depth = 1500
    for channel in channels[4:]:
        channel.end_date = obspy.UTCDateTime(2010, 1, 1)
    stations, _ = load_stations(inventory, notes := Notes())
    assert (stations["elevation_m"].tolist(), stations["start"][1].year) == ([-1500, 0], 2010)
    assert "these place their stations: XX.S00..DH, XX.S00..HH" in next(iter(notes))


def test_a_move_in_a_table_with_channels():
    rows = {
        "station": "A",
        "channel": "HHZ",
        "latitude": [46, 46.008],
        "longitude": 8,
        "start": ["2010-01-01", "2015-01-01"],
    }
    assert len(kit.checked(pd.DataFrame(rows))) == 2


def test_what_python_callers_hold():
    picks = kit.arrivals(STATIONS, kit.events())
    found = seisml.associate(
        picks.rename_axis("arrival_id").set_index("network", append=True),
        STATIONS.set_index(["network", "station"]),
        velocity=kit.VELOCITY,
        max_stations=np.int64(5),
        threads=1.0,
    )
    assert (found.arrivals["arrival_id"].astype(int).min(), set(found.arrivals["network"])) == (0, {"XX"})
    with pytest.raises(InputError, match="float32 holds a time only"):
        seisml.associate(picks.assign(time=np.float32(1.6e9)), STATIONS)
    with pytest.raises(InputError, match="stations= must be given"):
        seisml.associate(picks, None)


def test_fdsn_text_with_two_sensors_apart_is_one_station(tmp_path):
    rows = [
        "00|HHZ|35.5|-117.4|3.5|2001-01-01",
        "10|HNZ|35.502|-117.4|2|2001-01-01",
        "20|HNZ|35.5|-117.403|2|2010-01-01",
    ]
    header = "#Network|Station|Location|Channel|Latitude|Longitude|Elevation|StartTime|EndTime\n"
    (tmp_path / "fdsn.txt").write_text(header + "".join(f"CI|CCC|{row}|\n" for row in rows))
    stations, _ = load_stations(tmp_path / "fdsn.txt", notes := Notes())
    assert stations.iloc[:, :5].to_numpy().tolist() == [["CI", "CCC", 35.5, -117.4, 3.5]]
    assert any("the sensors of CI.CCC stand apart" in note for note in notes)


def test_ocean_bottom_and_borehole_stations_under_a_water_layer():
    stations = STATIONS.assign(elevation_m=[-2000, -2100, -2500, -2000, -3800, -2200])
    model = pd.DataFrame({"depth_km": [0, 2, 2, 60], "vp": [1.5, 1.5, kit.VP, kit.VP], "vs": [0, 0, kit.VS, kit.VS]})
    found = seisml.associate(kit.arrivals(stations, kit.events()), stations, velocity=model).events
    kit.assert_finds(found, kit.events(), km=0.2, seconds=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "station_id,phase_time,phase_score,phase_type\nCI.CCC..HH,2019-07-04T17:00:01.5,0.9,P",  # PhaseNet
        "id\ttimestamp\tprob\tamp\ttype\nCI.CCC..HH\t2019-07-04T17:00:01.500\t0.9\t1e-6\tP",  # GaMMA
        ",trace_id,peak_time,peak_value,phase\n0,CI.CCC.,2019-07-04T17:00:01.5Z,0.9,P",  # SeisBench
        "station,phase,time,probability\nCI.CCC.,P,1562259601.5,0.9",  # PyOcto
    ],
)
def test_other_programs_picks(tmp_path, text):
    (tmp_path / "picks.csv").write_text(text)
    (pick,) = load_arrivals(tmp_path / "picks.csv", Notes()).itertuples()
    assert (pick.network, pick.station, pick.phase, pick.probability, pick.time.timestamp()) == (
        "CI",
        "CCC",
        "P",
        0.9,
        1562259601.5,
    )


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "phasenet.json",
            '{"CI.CCC..HH": {"latitude": 35.5, "longitude": -117.4, "elevation(m)": 670, "unit": "m/s"}}',
        ),
        (
            "gamma.csv",
            "station\tlongitude\tlatitude\televation(m)\tcomponent\nCI.CCC..BH\t-117.4\t35.5\t670\tE,N,Z\nCI.CCC..HH\t-117.4\t35.5\t670\tE,N,Z",
        ),
        ("pyocto.csv", ",id,longitude,latitude,elevation,x,y,z\n0,CI.CCC.,242.6,35.5,670.0,3.1,4.2,-0.67"),
        (
            "seisbench.csv",
            "station_network_code,station_code,station_latitude_deg,station_longitude_deg,station_elevation_m\nCI,CCC,35.5,-117.4,670",
        ),
        (
            "fdsn.txt",
            (
                "#Network | Station | Latitude | Longitude | Elevation | SiteName | StartTime | "
                "EndTime\nCI|CCC|35.5|-117.4|670.0|Christmas Canyon, China Lake|2001-06-22T00:00:00|"
            ),
        ),
    ],
)
def test_other_programs_stations(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    stations, _ = load_stations(tmp_path / name, Notes())
    assert stations.iloc[:, :5].to_numpy().tolist() == [["CI", "CCC", 35.5, -117.4, 670]]


def test_real_files_of_gamma_and_phasenet(data):
    salton, gamma = (data / name / "original-format" for name in ("salton-picks", "ridgecrest-picks"))
    stations = load_stations(salton / "stations.tsv", Notes())[0].set_index("station")
    assert stations.loc["BOM", ["latitude", "longitude", "elevation_m"]].tolist() == [33.365, -115.73, -54]
    assert load_stations(gamma / "gamma_stations.tsv", Notes())[0]["station"].is_unique
    listed = load_stations(gamma / "gamma_format_mendocino_stations.csv", Notes())[0]
    picks = load_arrivals(gamma / "gamma_format_mendocino_picks.csv", Notes())
    assert len(picks.merge(listed, on=["network", "station"])) == len(
        pd.read_csv(gamma / "gamma_format_mendocino_picks.csv")
    )
    with pytest.raises(InputError, match="sample numbers but no rate"):
        load_arrivals(salton / "phasenet_picks_sample.tsv", Notes())


def test_a_catalog_with_depths_in_metres_says_so_in_its_header():
    catalog = kit.events().assign(**{"depth(m)": 1000 * kit.events()["depth_km"]}).drop(columns="depth_km")
    assert seisml.compare(catalog, kit.events()).scores["median_depth_km"] == 0


def test_magnitudes_under_their_types_name_and_gammas_null():
    places = kit.events().rename(columns={"depth_km": "dep"})
    read = seisml.compare(places.assign(ML=[1.5, 2, None], Mw=[None, 2.2, None]), kit.events()).events
    assert read[["depth_km", "magnitude", "magnitude_type"]][:2].to_numpy().tolist() == [[6, 1.5, "ML"], [9, 2.2, "Mw"]]
    assert seisml.compare(places.assign(magnitude=999, gamma_score=9), kit.events()).events["magnitude"].isna().all()


def test_a_table_past_the_limit_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("seisml.io.csv_table.free_memory_bytes", lambda: 1 << 40)
    with (tmp_path / "picks.csv").open("wb") as file:
        file.truncate(3 << 30)
    with pytest.raises(InputError, match="larger than the limit of 2 GiB"):
        load_arrivals(tmp_path / "picks.csv", Notes())


def test_elevations_that_may_be_kilometres_are_not_guessed():
    table = STATIONS.drop(columns="elevation_m").assign(elev=[1.234, 0.8, 2, 0.4, 1.9, 0])
    with pytest.raises(InputError, match="may be metres or kilometres"):
        load_stations(table, Notes())
    assert load_stations(table.rename(columns={"elev": "Elevation (km)"}), Notes())[0]["elevation_m"][0] == 1234


def test_check_tells_all_and_writes_nothing(tmp_path, capsys):
    inputs = kit.write_inputs(tmp_path, clean(), STATIONS)
    kit.local_stations(6)[1:].to_csv(tmp_path / "stations.csv")
    kit.command("check", *inputs, f"out={tmp_path / 'out'}")
    said = capsys.readouterr().out
    for part in (
        "18 channels at 100 Hz",
        "5 with both",
        "Grid: regional",
        "Time: roughly",
        "Memory: roughly 0.",
        "no coordinates: XX.S00",
    ):
        assert part in said
    assert not (tmp_path / "out").exists()
