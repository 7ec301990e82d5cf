"""NonLinLoc's observations and hypoDD's phase files, as those programs mean them."""

import numpy as np
import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.errors import InputError, Notes
from seisml.io.bulletins import load_bulletin
from seisml.io.inputs import load_arrivals, load_stations
from seisml.tables.arrivals import at_known_stations
from seisml.tables.stations import station_ids, with_listed_networks

pytestmark = pytest.mark.filterwarnings("ignore")
STATIONS, TRUTH = kit.local_stations(6).assign(network="CI", elevation_m=[0.0, 120, 0, 0, 0, 0]), kit.events()
PICKS = kit.arrivals(STATIONS, TRUTH)


def written(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def observation(label, rest, phase="P ?", time=kit.MIDNIGHT):
    return f"{label} ? HHZ ? {phase} {time:%Y%m%d %H%M %S.%f} {rest}"


def test_every_kind_of_observation_is_read(tmp_path):
    lines = [
        "PUBLIC_ID smi:local/1",
        observation("CI_CLC_--", "GAU 5.0e-02 -1 -1 -1", "P U"),
        observation("PB_B921_01", "QUAL 1 -1 -1 -1 1", "P d"),
        observation("CI_TOW2", "QUAL 4 -1 -1 -1 1", "P +"),
        observation("BH_01", "GAU -1 -1 -1 -1 0.00e+00", "P ."),
        observation("UH1", "BOX 0.2 -1 -1 -1 > 0.44 0.01 0.99"),
        "!END_EVENT",
    ]
    read = load_arrivals(written(tmp_path / "a.obs", lines), Notes()).sort_values("arrival_id").fillna(-9)
    assert read[["network", "station", "location", "polarity", "time_sigma_s", "prior_weight"]].values.tolist() == [
        ["CI", "CLC", "", 1, 0.05, -9],
        ["PB", "B921", "01", -1, 0.5, 1],
        ["CI", "TOW2", "", 1, -9, 0],
        ["", "BH_01", "", -9, -9, 0],
        ["", "UH1", "", -9, 0.2, -9],
    ]
    with pytest.raises(InputError, match=r"a\.obs, line 3: not a line of NonLinLoc observations"):
        load_arrivals(written(tmp_path / "a.obs", [*lines[:2], lines[2].replace(" HHZ", "")]), Notes())


def test_a_pick_of_prior_weight_0_has_no_say_and_labels_go_out_as_they_came(tmp_path):
    picks = PICKS.assign(weight=(PICKS["station"] != "S01").astype(int))
    picks["time"] += pd.to_timedelta(0.1 * (1 - picks["weight"]), "s")
    lines = [
        observation(f"CI_{p.station}_--", f"QUAL 0 -1 -1 -1 {p.weight}", f"{p.phase} ?", p.time)
        for p in picks.itertuples()
    ]
    sources = [
        f"GTSRCE CI_{s.station}_-- LATLON {s.latitude} {s.longitude} 0 {s.elevation_m / 1000}"
        for s in STATIONS.itertuples()
    ]
    run = seisml.associate(
        written(tmp_path / "a.obs", lines), written(tmp_path / "s.in", sources), velocity=kit.VELOCITY
    )
    kit.assert_finds(run.events, TRUTH, km=0.05, seconds=0.02)
    assert {pick.waveform_id.id for pick in run.catalog()[0].picks} == {f"CI.S0{n}..HHZ" for n in range(6)}
    rows = [
        line.split() for line in seisml.export(run, tmp_path / "b.obs")[0].read_text().splitlines() if "GAU" in line
    ]
    assert [(row[0], len(row) == 14) for row in rows] == [
        (f"CI_{p.station}_--", p.weight == 1) for p in picks.itertuples()
    ]


def test_labels_find_their_stations_whether_or_not_the_list_splits_them(tmp_path):
    labels = ["CI_CLC_--", "W1_GEO_01", "W1_GEO_02"]
    picks = load_arrivals(
        written(tmp_path / "a.obs", [observation(each, "GAU 1 -1 -1 -1") for each in labels]), Notes()
    )
    sources = written(tmp_path / "s.in", [f"GTSRCE {each} LATLON 46 8 {km} 0" for km, each in enumerate(labels)])
    split, whole = load_stations(sources, Notes())[0], kit.checked(STATIONS[:3].assign(network="", station=labels))
    assert sorted(station_ids(at_known_stations(picks, split, Notes()))) == [".W1_GEO_01", ".W1_GEO_02", "CI.CLC"]
    assert sorted(at_known_stations(picks, whole, Notes())["station"]) == labels
    assert station_ids(with_listed_networks(whole[:1], split)).tolist() == ["CI.CLC"]


@pytest.mark.parametrize("form", ["quakeml", "ims", "css", "hypodd", "geojson"])
def test_a_missing_magnitude_stays_missing_and_0_stays_0(tmp_path, form):
    path, *_ = seisml.export(TRUTH.assign(magnitude=[None, 0, -0.5], magnitude_type="ML"), tmp_path / "a", format=form)
    assert load_bulletin(path, Notes()).events["magnitude"].tolist() == pytest.approx([np.nan, 0, -0.5], nan_ok=True)
    if form in ("quakeml", "ims", "hypodd"):
        assert [len(event.magnitudes) for event in obspy.read_events(path)] == [0, 1, 1]


@pytest.mark.parametrize("none", ["0.00", "NaN"])
@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("a.pha", "# 2021 3 1 0 0 2.87 46.0 8.0 7.0 {} 1.2 3.2 0.1 1"),
        ("event.dat", "20210301 287 46.0 8.0 7.0 {} 1.2 3.2 0.1 1"),
        ("hypoDD.reloc", "1 46.0 8.0 7.0 0 0 0 1 1 1 2021 3 1 0 0 2.87 {} 0 0 9 9 -9 0.1 1"),
    ],
)
def test_hypodds_marks_for_no_magnitude(tmp_path, name, line, none):
    events = load_bulletin(written(tmp_path / name, [line.format(none)]), Notes()).events
    assert (events["depth_km"].tolist(), events["magnitude"].isna().all()) == ([7], True)


def test_an_empty_phase_file_is_called_so(tmp_path):
    with pytest.raises(InputError, match=r"a\.pha: the file is empty"):
        load_bulletin(written(tmp_path / "a.pha", []), Notes())


def test_hypodd_gets_the_picks_in_use_by_their_errors_with_its_stations_and_ids(tmp_path):
    stations = STATIONS.assign(network=["CI", "CI", "PB", "CI", "CI", "CI"]).replace({"station": {"S02": "S01"}})
    picks = kit.arrivals(stations[:3], TRUTH[:1]).sort_values(["network", "station", "phase"])
    picks = picks.assign(time_sigma_s=[0.02, 0.04, 0.02, 0.2, 0.04, None], time_weight=[1, 1, 0.5, 1, 0, 1])
    early = picks[:1].assign(time=picks["time"] - pd.Timedelta(seconds=1), time_weight=None, time_defining=0)
    for name, table in {"events": TRUTH[:1], "picks": pd.concat([picks, early]), "stations": stations}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    phases, ids, listed = seisml.export(tmp_path, tmp_path / "dd" / "phase.pha")
    (event,) = obspy.read_events(phases)
    read = {
        (p.waveform_id.station_code, a.phase): a.time_weight
        for p, a in zip(event.picks, event.origins[0].arrivals, strict=True)
    }
    assert read == {("S00", "P"): 1, ("S00", "S"): 0.5, ("CIS01", "P"): 0.5, ("CIS01", "S"): 0.1, ("PBS01", "S"): 0.667}
    assert min(pick.time.timestamp for pick in event.picks) == pytest.approx(picks["time"].min().timestamp(), abs=1e-3)
    assert pd.read_csv(ids)[["hypodd_id", "event_id"]].values.tolist() == [[1, "e0"]]
    places = pd.read_csv(listed, sep=r"\s+", header=None, index_col=0)
    assert (listed.name, places.index.is_unique, len(places)) == ("station.dat", True, 6)
    assert places.loc["CIS01"].tolist() == pytest.approx(stations.iloc[1, 2:].tolist(), abs=1e-6)


def test_a_phase_file_keeps_its_weights_and_takes_its_stations_from_an_option(tmp_path, capsys):
    lines = ["# 2020 1 1 12 0 0.00 46.0 8.0 5.0 1.0 0.1 0.2 0.05 1", "S01 2.1 -0.5 P", "S02 9.9 0.0 P", "GONE 3 1 P"]
    given = f"run={written(tmp_path / 'in.pha', lines)}"
    kit.command("export", given, f"out={tmp_path / 'a.pha'}")
    assert "add stations=FILE" in capsys.readouterr().out
    assert [row.split()[::2] for row in (tmp_path / "a.pha").open()][1:] == [["S01", "-0.500"], ["GONE", "1.000"]]
    assert not (tmp_path / "station.dat").exists()
    STATIONS.to_csv(tmp_path / "s.csv")
    kit.command("export", given, f"out={tmp_path / 'b.pha'}", f"stations={tmp_path / 's.csv'}")
    assert "station.dat lacks GONE" in capsys.readouterr().out
    own = f"stations={written(tmp_path / 'station.dat', ['S01 46.0 8.0'])}"
    kit.command("export", given, f"out={tmp_path / 'c.pha'}", own, "overwrite=true")
    assert (tmp_path / "station.dat").read_text() == "S01 46.0 8.0\n"
    assert "does not apply to ims" in kit.refusal(capsys, "export", given, f"out={tmp_path / 'd.ims'}", own)
