import re

import obspy
import pytest
from obspy.core.event import Pick
from obspy.io.quakeml.core import _validate

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io.bulletins import load_bulletin
from seisml.io.inputs import load_stations
from seisml.tables.arrivals import at_known_stations


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    stations = kit.local_stations().replace({"station": {"S01": "<&'>"}})
    arrivals = kit.arrivals(stations, kit.events()).assign(arrival_id=lambda table: 'id "é:/' + table.index.astype(str))
    return seisml.associate(arrivals, stations, velocity=kit.VELOCITY, out=tmp_path_factory.mktemp("run"))


def test_quakeml_is_valid_and_reads_back_whole(run):
    assert _validate(str(run.folder / "bulletin.xml"))
    back = load_bulletin(run.folder / "bulletin.xml", Notes())
    names = ["event_id", "time", "latitude", "longitude", "depth_km", "probability"]
    assert back.events[names].equals(run.events[names])
    assert back.arrivals[["arrival_id", "station", "time"]].equals(run.arrivals[["arrival_id", "station", "time"]])
    origin = obspy.read_events(run.folder / "bulletin.xml")[0].preferred_origin()
    assert origin.origin_uncertainty.max_horizontal_uncertainty == pytest.approx(1000 * run.events["semi_major_km"][0])


@pytest.mark.filterwarnings("ignore")
def test_nordic(run, tmp_path):
    obspy.read_events(run.folder / "bulletin.xml").write(tmp_path / "nordic.out", "NORDIC")
    back = load_bulletin(tmp_path / "nordic.out", Notes())
    kit.assert_finds(back.events, run.events)
    assert len(back.picks()) == 48


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["ims", "hypodd", "css"])
def test_an_export_without_networks_or_magnitudes_matches_its_run_by_arrivals(run, tmp_path, form):
    kit.command("export", f"run={run.folder}", f"format={form}", f"out={tmp_path / 'out'}")
    if form != "css":  # as after an edit by hand
        (tmp_path / "out").write_text("\n" + re.sub("(?im)^event ", "  Event ", (tmp_path / "out").read_text()))
    assert seisml.compare(run, tmp_path / "out", match="ecs").events["ecs"].min() > 2.9


def test_the_preferred_css_origin_is_not_the_comment_id(run, tmp_path):
    kit.command("export", f"run={run.folder}", "format=css", f"out={tmp_path / 'db'}")
    path = tmp_path / "db.origin"
    path.write_text(path.read_text().replace("       2        2 ", "       2        1 "))
    (tmp_path / "db.event").write_text("1 Lake Thun 1 me 2 -\n")
    assert load_bulletin(path, Notes()).events["event_id"].tolist() == ["1", "3"]


def test_quakeml_as_agencies_write_it(run):
    catalog = obspy.read_events(run.folder / "bulletin.xml")
    catalog[0].resource_id = "quakeml:example.org/fdsnws/event/1/query?eventid=ci37285320&format=quakeml"
    catalog[1].event_type = "not existing"
    for event in catalog:  # the automatic picks, which a review kept as they were
        event.picks[:0] = [Pick(time=p.time, waveform_id=p.waveform_id, phase_hint=p.phase_hint) for p in event.picks]
    back = load_bulletin(catalog, Notes())
    assert (back.events["event_id"][0], back.is_rejected.tolist()) == ("ci37285320", [False, True, False])
    assert len(back.picks()) == 48


def test_xml_entities_are_not_expanded(tmp_path):
    (tmp_path / "a.xml").write_text('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY e "text">]><a>&e;</a>')
    for load in (load_bulletin, load_stations):
        with pytest.raises(InputError, match="DOCTYPE is refused"):
            load(tmp_path / "a.xml", Notes())


@pytest.mark.parametrize(
    ("name", "n_events", "n_picks", "first_time"),
    [
        ("19670130012028.isf", 1, 255, "1967-01-30T01:20"),
        ("gse_2.0_2_events.txt", 2, 16, "1995-01-16T07:26"),
        ("ipe202409sel_ims.txt", 2, 14, "2024-09"),
    ],
)
def test_text_bulletins(data, name, n_events, n_picks, first_time):
    bulletin = load_bulletin(data / "formats" / name, Notes())
    assert (len(bulletin.events), len(bulletin.picks())) == (n_events, n_picks)
    assert bulletin.events["time"][0].isoformat().startswith(first_time)


def test_css_tables_give_the_same_bulletin_as_their_csv(data):
    css, csv = (
        load_bulletin(data / "ueb-2010-05-20" / part, Notes()).picks().sort_values("arrival_id", ignore_index=True)
        for part in ("css", ".")
    )
    names = ["event_id", "arrival_id", "phase", "station", "time_defining", "distance_deg", "azimuth_deg", "snr"]
    assert css[names].equals(csv[names])


@pytest.mark.slow
def test_a_hypodd_phase_file_finds_its_stations(data):
    folder = data / "calaveras-bulletin"
    bulletin = load_bulletin(folder / "original-format" / "Calaveras.pha", Notes())
    known = at_known_stations(bulletin.arrivals, load_stations(folder / "stations.csv", Notes())[0], Notes())
    assert (len(bulletin.events), len(known)) == (308, len(load_bulletin(folder, Notes()).arrivals))
