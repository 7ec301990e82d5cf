import re

import pandas as pd
import pytest

import kit
import seisml
from seisml.commands.run import run_to_folder
from seisml.errors import Notes
from seisml.io.inputs import load_arrivals
from seisml.pipeline.job import arrival_digests
from seisml.settings import AssociateSettings, AssociatorSettings, RunSettings

STATIONS = kit.local_stations()


@pytest.mark.renders
def test_a_run_folder_holds_it_all_and_bad_parts_are_listed(tmp_path, capsys):
    stations = STATIONS.replace({"station": {"S07": "<b>$x"}})
    inputs = kit.write_inputs(tmp_path, kit.waveforms(stations, kit.events()), stations)
    stations.assign(latitude=stations["latitude"].where(stations.index != 3)).to_csv(tmp_path / "stations.csv")
    (tmp_path / "waves" / "<i>notes.txt").write_text("not a waveform")
    kit.command("run", *inputs, f"out={tmp_path / 'out'}")
    summary = capsys.readouterr().out
    kit.assert_finds(seisml.Result(tmp_path / "out").events, kit.events())
    for part in (
        "3 events from",
        "Grid: regional",
        "station XX.S03 has no coordinates",
        "notes.txt: not a waveform file",
    ):
        assert part in summary
    assert {"arrivals.csv", "associations.csv", "bulletin.xml", "config.yaml", "run.log"} <= {
        path.name for path in (tmp_path / "out").iterdir()
    }
    availability = pd.read_csv(tmp_path / "out" / "availability.csv", parse_dates=["start", "end"])
    assert (availability["end"] - availability["start"]).dt.total_seconds().round().tolist() == [279] * 7

    page = (tmp_path / "out" / "report.html").read_text()
    assert len(re.findall('src="data:image/png', page)) == page.count("src=") == 8
    assert "<i>" not in page
    assert "&lt;i&gt;notes" in page


def test_with_no_model_iasp91_is_used_and_said_to_be():
    assert (
        "no velocity model was given, so iasp91 is used"
        in seisml.associate(kit.arrivals(STATIONS, kit.events()), STATIONS).notes
    )


@pytest.mark.parametrize(("n_stations", "size", "why"), [(8, 0, "found no onset"), (2, 3000, "takes three stations")])
@pytest.mark.renders
def test_an_empty_bulletin_says_why(tmp_path, n_stations, size, why):
    stream = kit.waveforms(STATIONS[:n_stations], kit.events(), size=size)
    assert why in str(seisml.run(stream, STATIONS, velocity=kit.VELOCITY, out=tmp_path))
    assert why in (tmp_path / "report.html").read_text()


def test_the_callers_data_are_left_alone():
    stream, stations = kit.waveforms(STATIONS, kit.events()), STATIONS.copy()
    for trace in stream:
        trace.data = trace.data.astype(float)
        trace.data[5000] = 1e6
    before = stream.copy()
    seisml.run(stream, stations, velocity=kit.VELOCITY)
    assert stream == before
    assert stations.equals(STATIONS)


@pytest.mark.parametrize("associator", ["pedal", "wceds"])
@pytest.mark.slow
def test_the_bulletin_does_not_depend_on_where_spans_are_cut(tmp_path, associator):
    inputs = {"waveforms": kit.waveforms(STATIONS, kit.events()), "stations": STATIONS, "velocity": kit.VELOCITY}
    for span_s in (3600, 130):
        run_to_folder(
            RunSettings(**inputs, associator=AssociatorSettings(associator), out=tmp_path / str(span_s)), True, span_s
        )
    for name in ("events.csv", "associations.csv", "arrivals.csv", "availability.csv"):
        assert (tmp_path / "130" / name).read_text() == (tmp_path / "3600" / name).read_text()


@pytest.mark.slow
def test_nothing_is_lost_or_doubled_at_a_border_wherever_the_run_starts(tmp_path):
    truth = kit.events(
        [(1800 * n + offset_s, 3, -2, 6) for n, offset_s in enumerate((-6, -0.01, 0, 0.01, -2.5, 3), -3)]
    )
    inputs = {"arrivals": kit.arrivals(STATIONS, truth), "stations": STATIONS, "velocity": kit.VELOCITY}
    whole = run_to_folder(AssociateSettings(**inputs, out=tmp_path / "whole"), True)
    kit.assert_finds(whole.events, truth)
    assert whole.associations["arrival_id"].is_unique
    parts = [seisml.associate(**inputs, **{edge: "2021-02-28T23:29:59"}).events for edge in ("end", "start")]
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), whole.events)


def test_a_table_of_arrivals_is_still_known_as_the_first_release_knew_it():
    """Else its runs could not go on. The digest is the one that version 0.1.0 wrote for this table."""
    times = ["2021-03-01T00:00:01Z", "2021-03-01T00:00:02Z"]
    table = pd.DataFrame({"network": "XX", "station": ["A", "B"], "time": times, "phase": ["P", "S"], "snr": [5, 7]})
    plain, marked = (
        arrival_digests("arrivals", load_arrivals(each, Notes())) for each in (table, table.assign(channel="HHZ"))
    )
    assert plain["arrivals"] == marked["arrivals"] == "4d7de63fb80aa042f4f3" and plain != marked
