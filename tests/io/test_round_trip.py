"""What an analyst said of events and picks, through export, locate and size. ObsPy writes the inputs and reads back."""

import copy
import io
import json
import random
from functools import cache
from pathlib import Path

import obspy
import pandas as pd
import pytest
from lxml import etree
from obspy.core import event as qml
from obspy.core.event.header import EvaluationStatus, EventType

import kit
import seisml
from seisml.errors import Notes
from seisml.io import quakeml
from seisml.io.bulletins import load_bulletin, load_picks
from seisml.io.inputs import load_arrivals

pytestmark = pytest.mark.filterwarnings("ignore")
STATIONS, TRUTH = kit.local_stations(5), kit.events()
OBSPY = Path(obspy.__path__[0]) / "io"
TEXT = 'Blast <b>&"noon"</b>, ]]> é 地\nflags=rejected\nEvent 2\n#PRIME'


@cache
def schemas():
    folder = OBSPY / "quakeml" / "data"
    return etree.RelaxNG(file=str(folder / "QuakeML-1.2.rng")), etree.XMLSchema(file=str(folder / "QuakeML-1.2.xsd"))


def valid(content):
    for schema in schemas():
        schema.assertValid(etree.fromstring(content))
    return obspy.read_events(io.BytesIO(content), "QUAKEML")


def exported(source, folder, name="out.xml"):
    return seisml.export(source, folder / name)[0]


def analysts_catalog(seed, truth=TRUTH):
    """Every field that is to be kept is drawn at random, or left out."""
    draw, catalog = random.Random(seed), obspy.Catalog()
    modes, statuses = ["manual", "automatic", None], [*EvaluationStatus, None]
    for e in truth.itertuples():
        origin = qml.Origin(time=e.time, latitude=e.latitude, longitude=e.longitude, depth=1000 * e.depth_km)
        origin.evaluation_mode, origin.evaluation_status = draw.choice(modes), draw.choice(statuses)
        event = qml.Event(resource_id=f"smi:test/event/{e.event_id}", origins=[origin])
        event.event_type = draw.choice([draw.choice(list(EventType)), "quarry blast", "not existing", None])
        if draw.random() < 0.5:
            event.creation_info, event.comments = qml.CreationInfo(author="A. <Núñez>"), [qml.Comment(text=TEXT)]
        event.magnitudes = [qml.Magnitude(mag=size) for size in draw.choice([[], [0.0], [-0.4], [2.5]])]
        for p in kit.arrivals(STATIONS, truth[truth["event_id"] == e.event_id]).itertuples():
            pick = qml.Pick(resource_id=f"smi:test/pick/{e.event_id}.{p.Index}", time=p.time, phase_hint=p.phase)
            pick.waveform_id = qml.WaveformStreamID(p.network, p.station, "00", "HHZ")
            pick.polarity = draw.choice(["positive", "negative", "undecidable", None])
            pick.evaluation_mode = draw.choice(modes)
            pick.evaluation_status = "rejected" if p.Index in (1, 2) else draw.choice(["final", "preliminary", None])
            event.picks.append(pick)
            if p.Index not in (2, 3):
                weight = 0 if p.Index in (1, 4) else draw.choice([1, 0.5, 0.25])
                origin.arrivals.append(qml.Arrival(pick_id=pick.resource_id, phase=p.phase, time_weight=weight))
        catalog.append(event)
    return catalog


def said(catalog):
    """By event, all that must come through."""
    found = []
    for event in catalog:
        origin = event.origins[0]
        weights = {str(arrival.pick_id): arrival.time_weight for arrival in origin.arrivals}
        picks = {
            (
                p.waveform_id.id,
                p.time.ns,
                p.polarity,
                p.evaluation_mode,
                p.evaluation_status,
                weights.get(p.resource_id.id),
            )
            for p in event.picks
        }
        author = event.creation_info and event.creation_info.author
        found.append(
            {
                "type": event.event_type,
                "evaluation": (origin.evaluation_mode, origin.evaluation_status),
                "author": None if not author or author.startswith("seisml") else author,
                "comments": [each.text for each in event.comments if not each.text.startswith("flags=")],
                "magnitudes": [each.mag for each in event.magnitudes],
                "picks": picks,
            }
        )
    return found


@pytest.mark.parametrize("seed", range(6))
def test_two_round_trips_change_nothing(seed):
    given = catalog = analysts_catalog(seed)
    for _ in range(2):
        catalog = valid("".join(quakeml.document(load_bulletin(catalog, Notes()))).encode())
        assert said(catalog) == said(given)


@pytest.fixture
def reviewed():
    catalog = analysts_catalog(0)
    for event, kind in zip(catalog, ("quarry blast", "earthquake", None), strict=True):
        event.event_type, event.comments = kind, [qml.Comment(text=TEXT)]
        event.creation_info = qml.CreationInfo(author="A. <Núñez>")
        event.origins[0].evaluation_mode, event.origins[0].evaluation_status = "manual", "final"
    return catalog


def test_locate_keeps_it_all_though_the_station_list_has_no_networks(reviewed, tmp_path):
    for event in reviewed:
        event.picks[1].time += 0.2  # the rejected one
    seisml.locate(reviewed, STATIONS.drop(columns="network"), velocity=kit.VELOCITY, out=tmp_path / "run")
    kit.assert_finds(seisml.Result(tmp_path / "run").events, TRUTH, km=0.3, seconds=0.1)
    for path in (tmp_path / "run" / "bulletin.xml", exported(tmp_path / "run", tmp_path)):
        assert said(valid(path.read_bytes())) == said(reviewed)


def test_size_keeps_it_all(reviewed):
    stream = kit.waveforms(STATIONS[:2], TRUTH[1:2], -30, 30)
    sized = seisml.size(stream, kit.inventory(STATIONS), reviewed[1:2], velocity=kit.VELOCITY).catalog()
    assert sized[0].magnitudes
    assert said(sized)[0] | {"magnitudes": []} == said(reviewed)[1] | {"magnitudes": []}


def test_the_other_formats_keep_what_they_have_a_field_for(reviewed, tmp_path):
    from pisces.tables import css3

    reviewed[1].event_type_certainty = "suspected"
    used = [p for e in reviewed for p in e.picks if p.resource_id in [a.pick_id for a in e.origins[0].arrivals]]
    polarities = [None if pick.polarity == "undecidable" else pick.polarity for pick in used]
    ims = obspy.read_events(exported(reviewed, tmp_path, "out.ims"), "IMS10BULLETIN")
    kinds = [("mining explosion", "known"), ("earthquake", "suspected"), (None, None)]
    assert [(e.event_type, e.event_type_certainty) for e in ims] == kinds
    back = load_bulletin(tmp_path / "out.ims", Notes()).events
    assert (back["evaluation_mode"].tolist(), back["flags"][1]) == (["manual"] * 3, "type:earthquake suspected")
    assert back["comment"].tolist() == [" ".join(TEXT.split())] * 3
    assert [(p.polarity, p.evaluation_mode) for e in ims for p in e.picks] == [
        (polarity, pick.evaluation_mode) for polarity, pick in zip(polarities, used, strict=True)
    ]
    assert ims[0].origins[0].creation_info.author == "A._<N??ez"
    assert " ".join(TEXT.split()) in ims[0].origins[0].comments[-1].text

    seisml.export(reviewed, tmp_path / "db", format="css")
    origins, arrivals, assocs, remarks = (
        [t.from_string(line, default_on_error=["lddate"]) for line in (tmp_path / f"db.{t.__tablename__}").open()]
        for t in (css3.Origin, css3.Arrival, css3.Assoc, css3.Remark)
    )
    weights = [arrival.time_weight for event in reviewed for arrival in event.origins[0].arrivals]
    assert [(o.etype, o.auth) for o in origins] == [(code, "A._<N??ez>") for code in ("qb", "eq", "-")]
    assert [{"c.": "positive", "d.": "negative"}.get(a.fm) for a in arrivals] == polarities
    assert [a.wgt for a in assocs] == [weight or -1 for weight in weights]  # pisces takes 0 for the null value
    assert [(r.commid, r.remark[:9]) for r in remarks] == [(o.commid, "Blast <b>") for o in origins]
    back = load_bulletin(tmp_path / "db", Notes())
    assert back.events["flags"].tolist() == ["type:quarry_blast", "type:earthquake", ""]
    assert back.weighted_picks()["time_weight"].tolist() == weights
    signs = [{"positive": 1, "negative": -1, None: 0}[polarity] for polarity in polarities]
    assert back.arrivals["polarity"].fillna(0).tolist() == signs

    observations = load_arrivals(exported(reviewed, tmp_path, "out.obs"), Notes())
    assert observations["polarity"].fillna(0).tolist() == signs
    assert observations["prior_weight"].fillna(1).tolist() == weights
    first = json.loads(exported(reviewed, tmp_path, "out.geojson").read_text())["features"][0]["properties"]
    names = ("event_type", "evaluation_mode", "evaluation_status", "author", "comment")
    assert [first[name] for name in names] == ["quarry blast", "manual", "final", "A. <Núñez>", TEXT]


def test_a_rejected_pick_is_no_arrival_and_no_label_and_of_two_copies_the_one_in_use_is_kept(reviewed):
    twin = copy.copy(used := reviewed[1].picks[0])
    twin.resource_id, twin.evaluation_mode, used.evaluation_mode = "smi:test/pick/twin", "automatic", "manual"
    reviewed[1].picks.insert(0, twin)
    reviewed[0].origins[0].arrivals = []
    bulletin = load_bulletin(reviewed, Notes())
    assert bulletin.picks().query("event_id == 'e0'")["evaluation_status"].ne("rejected").tolist() == [True] * 8
    assert bulletin.picks().query("event_id == 'e1'")["evaluation_mode"].iloc[0] == "manual"
    assert "rejected" not in set(load_picks(reviewed, Notes())["evaluation_status"])


def test_only_our_own_picks_and_origins_are_called_automatic(tmp_path):
    picks = kit.arrivals(STATIONS[:1], TRUTH)
    picks["arrival_id"] = ["1", "manual.XX.S00.20210301T000000.000P", "XX.S00.20210301T000000.000P", "a", "b", "c"]
    picks.to_csv(tmp_path / "picks.csv")
    TRUTH.assign(n_defining=[None, 2, 2], flags=["", "", "manual confirmed"]).to_csv(tmp_path / "events.csv")
    catalog = valid(exported(tmp_path, tmp_path).read_bytes())
    assert [p.evaluation_mode for e in catalog for p in e.picks] == [None, "manual", "automatic", None, None, None]
    evaluations = [(None, None), ("automatic", "preliminary"), ("manual", "confirmed")]
    assert [each["evaluation"] for each in said(catalog)] == evaluations


def test_quakeml_is_valid_whatever_the_codes_ids_and_text(tmp_path):
    picks = kit.arrivals(STATIONS, TRUTH[:1]).assign(event_id="a/b=c &~1~", phase="P" * 40, channel="<HHZ>")
    codes = ["CI_TOW2_--", "Mount Saint Helens 1", "Mount Saint Helens 2", '地"<&', "A/B"]
    picks = picks.replace({"station": dict(zip(STATIONS["station"], codes, strict=True))})
    picks = picks.assign(network=["a long network"] + [""] * 9, arrival_id="é #" + picks.index.astype(str))
    events = TRUTH[:1].assign(event_id=picks["event_id"], magnitude=1, magnitude_type="M" * 40, flags="type:no_such")
    events = events.assign(author="x" * 200, comment="bell \a, half \ud800", gap_deg=float("inf"))
    tables = {"events": events, "associations": picks, "arrivals": picks}
    path = exported(type("Tables", (), tables), tmp_path)
    (event,) = valid(path.read_bytes())
    assert ("CI", "TOW2") in {(p.waveform_id.network_code, p.waveform_id.station_code) for p in event.picks}
    back, names = load_bulletin(path, Notes()), ["event_id", "arrival_id", "network", "station", "channel"]
    assert back.picks()[names].to_numpy().tolist() == picks[names].to_numpy().tolist()
    assert back.events["comment"][0] == "bell \ufffd, half \ufffd"


def test_an_event_of_a_type_that_quakeml_lacks_is_not_lost(reviewed, tmp_path):
    reviewed.write(path := tmp_path / "in.xml", "QUAKEML")
    path.write_bytes(path.read_bytes().replace(b"quarry blast", b"not_locatable"))
    assert load_bulletin(path, notes := Notes()).events["flags"].tolist()[:2] == ["type:other_event", "type:earthquake"]
    assert "not locatable" in next(iter(notes))


def test_the_words_of_a_table_for_types_and_polarities():
    events = load_bulletin(TRUTH.assign(type=["quarry blast", "not existing", "?"], mag=[0, -9.99, None]), Notes())
    assert [event.event_type for event in valid("".join(quakeml.document(events)).encode())] == [
        *("quarry blast", "not existing", None)
    ]
    assert events.events["magnitude"].notna().tolist() == [True, False, False]
    picks = kit.arrivals(STATIONS[:1], TRUTH).assign(polarity=["U", "-", "negative", "0.7", "", "7"])
    read = load_arrivals(picks, notes := Notes())["polarity"]
    assert read.equals(pd.Series([1, -1, -1, 0.7, None, None], name="polarity"))
    assert "polarity left empty where it is 7" in next(iter(notes))


@pytest.mark.parametrize(
    "sample",
    [
        "quakeml/tests/data/qml-example-1.2-RC3.xml",
        "seiscomp/tests/data/westaus_events.xml",
        "nlloc/tests/data/nlloc.hyp",
        "nordic/tests/data/01-0411-15L.S201309",
    ],
)
def test_obspys_samples(sample, tmp_path):
    def essentials(catalog):
        origins = [event.preferred_origin() or event.origins[-1] for event in catalog]
        return (
            [event.event_type for event in catalog],
            [(origin.evaluation_mode, origin.evaluation_status) for origin in origins],
            {
                (p.waveform_id.network_code or "", p.waveform_id.station_code, p.time.ns, p.polarity, p.evaluation_mode)
                for event in catalog
                for p in event.picks
            },
        )

    assert essentials(valid(exported(OBSPY / sample, tmp_path).read_bytes())) == essentials(
        obspy.read_events(OBSPY / sample)
    )


@pytest.mark.parametrize(
    ("text", "has_id"),
    [("probability=high", False), ("probability=90", False), ("probability=0.9", True), ("flags=rejected", True)],
)
def test_a_persons_comment_in_our_own_file_stays_text(reviewed, tmp_path, text, has_id):
    catalog = valid(exported(reviewed, tmp_path).read_bytes())
    catalog[2].comments = [qml.Comment(text=text, force_resource_id=has_id)]
    catalog[2].origins[0].arrivals[1].comments = [qml.Comment(text="given_weight=low", force_resource_id=has_id)]
    catalog.write(tmp_path / "in.xml", "QUAKEML")
    for path in (tmp_path / "in.xml", exported(tmp_path / "in.xml", tmp_path, "again.xml")):
        valid(path.read_bytes())
        event = load_bulletin(path, Notes()).events.iloc[2]
        assert (event["comment"], event["flags"], pd.isna(event["probability"])) == (text, "", True)


def test_an_origins_comment_is_kept_and_what_is_not_is_named(reviewed, tmp_path):
    load_bulletin(reviewed, notes := Notes())
    assert not list(notes)
    origin = reviewed[0].origins[0]
    origin.comments, origin.creation_info = [qml.Comment(text="depth is a guess")], qml.CreationInfo(author="Bob")
    reviewed[0].magnitudes = [qml.Magnitude(mag=1), qml.Magnitude(mag=2)]
    reviewed[0].picks[0].comments = [qml.Comment(text="noisy")]
    back = valid("".join(quakeml.document(load_bulletin(reviewed, notes))).encode())
    assert said(back)[0]["comments"] == [f"{TEXT}\ndepth is a guess"]
    (note,) = notes
    assert all(words in note for words in ("all magnitudes but one", "authors other than", "comments on picks"))


def test_the_type_in_our_geojson_is_not_called_passed_over(reviewed, tmp_path):
    reviewed[1].event_type = "not existing"
    back = load_bulletin(exported(reviewed, tmp_path, "out.geojson"), notes := Notes())
    assert back.events["flags"][0] == "type:quarry_blast"
    assert not any("passed over" in note for note in notes)
    load_bulletin(TRUTH.assign(flags="", event_type="explosion"), notes)
    assert any("passed over event_type" in note for note in notes)
