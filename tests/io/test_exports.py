import json

import obspy
import pytest

import kit
import seisml
from seisml.errors import Notes
from seisml.io.bulletins import load_bulletin

STATIONS = kit.local_stations()
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def run():
    arrivals = kit.arrivals(STATIONS, kit.events())
    arrivals = arrivals.assign(amplitude_nm=(9000 / arrivals["path_km"] ** 1.5).round(1), period_s=0.2)
    return seisml.associate(arrivals, STATIONS, velocity=kit.VELOCITY)


def export(run, form, path):
    seisml.export(run, path, format=form)
    return path


@pytest.mark.parametrize(
    ("form", "reader"), [("quakeml", "QUAKEML"), ("ims", "IMS10BULLETIN"), ("hypodd", "HYPODDPHA")]
)
def test_obspy_reads_it_back(run, tmp_path, form, reader):
    catalog = obspy.read_events(export(run, form, tmp_path / "out"), reader)
    for theirs, ours in zip(catalog, run.events.itertuples(), strict=True):
        origin = theirs.origins[0]
        assert (origin.latitude, origin.longitude) == pytest.approx((ours.latitude, ours.longitude), abs=1e-4)
        assert (origin.depth / 1000, theirs.magnitudes[0].mag) == pytest.approx(
            (ours.depth_km, ours.magnitude), abs=0.06
        )
        assert origin.time.timestamp == pytest.approx(ours.time.timestamp(), abs=0.006)
    picks = sorted(
        (round(pick.time.timestamp, 3), pick.waveform_id.station_code, pick.phase_hint)
        for event in catalog
        for pick in event.picks
    )
    assert picks == sorted(
        (round(pick.time.timestamp(), 3), pick.station, pick.phase) for pick in run.arrivals.itertuples()
    )


def test_pisces_reads_the_css_tables_and_so_do_we(run, tmp_path):
    from pisces.tables import css3

    export(run, "css", tmp_path / "db")
    origins, arrivals, assocs = (
        [
            table.from_string(line, default_on_error=["lddate"])
            for line in (tmp_path / f"db.{table.__tablename__}").read_text().splitlines()
        ]
        for table in (css3.Origin, css3.Arrival, css3.Assoc)
    )
    assert [(o.time, o.ml, o.nass) for o in origins] == [
        (e.time.timestamp(), e.magnitude, 16) for e in run.events.itertuples()
    ]
    assert [(a.sta, a.time, a.amp, a.per) for a in arrivals] == [
        (a.station, a.time.timestamp(), a.amplitude_nm, 0.2) for a in run.arrivals.itertuples()
    ]
    assert [(a.arid, a.phase, a.timedef) for a in assocs] == [(a.arid, a.iphase, "d") for a in arrivals]
    kit.assert_finds(load_bulletin(tmp_path / "db", Notes()).events, run.events, km=0.02)


def test_no_magnitude_type_or_spelling_of_a_phase_is_lost(tmp_path, capsys):
    from pisces.tables import css3

    events = kit.events().assign(magnitude=[6.4, 2.1, None], magnitude_type=["Mwp", "ML", ""])
    events.to_csv(tmp_path / "reference_events.csv")
    picks = kit.arrivals(STATIONS[:2], events)
    names = {"S00P": "Pb", "S00S": "s", "S01P": "P", "S01S": "PmP"}
    picks.assign(phase=(picks["station"] + picks["phase"]).map(names)).to_csv(tmp_path / "reference_picks.csv")
    kit.command("export", f"run={tmp_path}", "format=css", f"out={tmp_path / 'css' / 'db'}")
    lines = (tmp_path / "css" / "db.netmag").read_text().splitlines()
    sizes = [css3.Netmag.from_string(line, default_on_error=["lddate"]) for line in lines]
    assert [(size.orid, size.magtype, size.magnitude) for size in sizes] == [(1, "Mwp", 6.4), (2, "ML", 2.1)]
    read = load_bulletin(tmp_path / "css", Notes()).events
    assert read[["magnitude", "magnitude_type"]].equals(events[["magnitude", "magnitude_type"]])
    kit.command("export", f"run={tmp_path}", f"out={tmp_path / 'out.pha'}")
    assert "3 picks of other phases" in capsys.readouterr().out
    assert [len(event.picks) for event in obspy.read_events(tmp_path / "out.pha")] == [3] * 3
    assert ".csv names no format" in kit.refusal(capsys, "export", f"run={tmp_path}", f"out={tmp_path / 'out.csv'}")


def test_nonlinloc_lines_are_those_that_obspy_writes(run, tmp_path):
    ours = export(run, "nonlinloc", tmp_path / "ours").read_text().split("\n\n")[0].splitlines()[1:]
    run.catalog()[:1].write(tmp_path / "theirs", "NLLOC_OBS")
    theirs = [line for line in (tmp_path / "theirs").read_text().splitlines() if "GAU" in line]

    def essentials(lines):
        return sorted(
            (words[0], words[4], words[6], words[7], float(words[8]), len(words)) for words in map(str.split, lines)
        )

    assert essentials(ours) == essentials(theirs)


def test_geojson_and_no_overwriting(run, tmp_path, capsys):
    (first, *_) = json.loads(export(run, "geojson", tmp_path / "out").read_text())["features"]
    event = run.events.iloc[0]
    assert first["geometry"]["coordinates"] == pytest.approx(
        [event["longitude"], event["latitude"], -1000 * event["depth_km"]]
    )
    source = export(run, "quakeml", tmp_path / "in.xml")
    assert "already exists" in kit.refusal(capsys, "export", f"run={source}", f"out={tmp_path / 'out'}")
