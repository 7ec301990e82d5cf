import gzip
import io
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymseed import MS3Record, MS3TraceList

from seisml.errors import InputError, Notes
from seisml.io.archive import Archive


@pytest.mark.parametrize("name", ["XX.A_1..HHZ", "XX.A_1.00.HHZ", ".A_B_C..EHZ", "XX.AB.__.HHZ", "XX.A_1..Z"])
def test_a_code_with_an_underscore_is_read_as_it_was_written(tmp_path, name):
    trace = obspy.Trace(np.arange(500, dtype="i4"), {"sampling_rate": 100})
    trace.id = name
    trace.write(str(tmp_path / "a.mseed"), "MSEED")
    (segment,) = Archive(str(tmp_path), Notes()).read(*name.split(".")[:2], 0, 10)
    assert (str(segment.channel), len(segment.samples)) == (name, 500)


def test_an_id_that_is_not_the_fdsns_costs_only_its_own_records(tmp_path):
    for name, ids in (("alone", ["my:sensor"]), ("mixed", ["my:sensor", "FDSN:XX_B__H_H_Z"])):
        traces = MS3TraceList()
        for source_id in ids:
            traces.add_data(source_id, list(range(500)), "i", 100.0, starttime_str="2020-01-01T00:00:00Z")
        traces.to_file(tmp_path / name, format_version=3)
    archive = Archive(str(tmp_path), notes := Notes())
    assert len(archive.read("XX", "B", 0, 2e9)) == 1
    assert ["cannot be split" in note for note in notes] == [True, True]
    with pytest.raises(InputError, match=r"no waveforms.*cannot be split"):
        Archive(str(tmp_path / "alone"), Notes())


SAMPLES = np.random.default_rng(0).normal(0, 300, 6000).astype("i4")
THEN = obspy.UTCDateTime(2021, 3, 1)
# What is written over a record, by the place of the field in SEED's fixed header and blockette 1000.
DAMAGE = {
    "frames": (200, b"\xff" * 64),
    "one sample": (203, b"\x55"),
    "all zeros": (0, bytes(512)),
    "quality": (6, b"?"),
    "station": (8, b"Q\xe9"),
    "other station": (8, b"X"),
    "channel": (15, b"L"),
    "year": (20, (2053).to_bytes(2)),
    "day": (22, (999).to_bytes(2)),
    "hour": (24, b"\x03"),
    "minute": (25, b"\x07"),
    "count": (30, (9000).to_bytes(2)),
    "rate": (32, (7).to_bytes(2)),
    "no samples": (30, bytes(2)),
    "no rate": (32, bytes(4)),
    "first blockette": (46, b"\xff\xff"),
    "encoding": (52, b"\x63"),
    "longer": (54, b"\x0b"),
    "longer than the file": (54, b"\x10"),
    "shorter": (54, b"\x08"),
}


def miniseed(channels=("HHZ", "HHN")):
    """Records of 512 bytes, the channels' in turn."""
    by_channel = []
    for channel in channels:
        header = {"network": "XX", "station": "A", "channel": channel, "sampling_rate": 100, "starttime": THEN}
        obspy.Trace(SAMPLES, header).write(written := io.BytesIO(), "MSEED", reclen=512, encoding="STEIM2")
        by_channel.append([written.getvalue()[at : at + 512] for at in range(0, written.tell(), 512)])
    return [bytearray(record) for records in zip(*by_channel, strict=True) for record in records]


def read_back(path, step_s=60):
    """Which samples of each channel are read, a window at a time, and the notes. None may be wrong."""
    archive = Archive(str(path), notes := Notes())
    assert archive.extents["start_s"].min() >= THEN.timestamp and archive.extents["end_s"].max() < THEN.timestamp + 61
    is_read = {name: np.zeros(len(SAMPLES), bool) for name in archive.extents["channel"]}
    for start_s in THEN.timestamp + np.arange(0, 60, step_s):
        for segment in archive.read("XX", "A", start_s, start_s + step_s):
            at = round((segment.start_s - THEN.timestamp) * 100) + np.arange(len(segment.samples))
            assert (segment.samples == SAMPLES[at]).all()
            is_read[segment.channel.channel][at] = True
    return is_read, list(dict.fromkeys([*notes, *archive.take_notes()]))


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_record_costs_that_record_and_its_times_are_named(tmp_path, kind, packed):
    records, (place, damage) = miniseed(), DAMAGE[kind]
    (lost,) = obspy.read(io.BytesIO(records[20]))
    records[20][place : place + len(damage)] = damage
    (tmp_path / "a").write_bytes(packed(b"".join(records)))
    is_read, notes = read_back(tmp_path, step_s=15)
    first = round((lost.stats.starttime - THEN) * 100)
    assert (set(is_read), is_read["HHN"].all()) == ({"HHZ", "HHN"}, True)
    assert np.flatnonzero(~is_read["HHZ"]).tolist() == list(range(first, first + len(lost)))
    times = (f"{time.isoformat()[:19]}Z" for time in (lost.stats.starttime, lost.stats.endtime + 1))
    assert notes == [f"{tmp_path / 'a'}: damaged, which costs XX.A..HHZ from {' to '.join(times)}"]


@pytest.mark.parametrize(
    "kind", ["frames", "quality", "year", "longer", "hour", "other station", "rate", "no samples", "no rate"]
)
@pytest.mark.parametrize("index", [0, -1])
def test_so_does_the_first_or_the_last_of_a_file(tmp_path, kind, index):
    records, (place, damage) = miniseed(["HHZ"]), DAMAGE[kind]
    (lost,) = obspy.read(io.BytesIO(records[index]))
    records[index][place : place + len(damage)] = damage
    (tmp_path / "a").write_bytes(b"".join(records))
    is_read, (note,) = read_back(tmp_path)
    assert (~is_read["HHZ"]).sum() == len(lost)
    assert (lost.stats.starttime if index else lost.stats.endtime + 1).isoformat()[:19] in note


@given(st.lists(st.tuples(st.integers(2, 20), st.integers(64, 500), st.binary(min_size=1, max_size=8)), max_size=3))
def test_no_damage_to_the_data_reaches_another_record(tmp_path_factory, damages):
    records, path = miniseed(["HHZ"]), tmp_path_factory.mktemp("any") / "a"
    most_lost = sum(len(obspy.read(io.BytesIO(records[index]))[0]) for index in {each[0] for each in damages})
    for index, place, damage in damages:
        records[index][place : place + len(damage)] = damage
    path.write_bytes(b"".join(records))
    is_read, notes = read_back(path)
    assert (~is_read["HHZ"]).sum() <= most_lost
    assert bool(notes) != is_read["HHZ"].all()


def test_version_3_loses_the_record_whose_checksum_fails(tmp_path):
    traces = MS3TraceList()
    traces.add_data("FDSN:XX_A__H_H_Z", SAMPLES, "i", 100.0, starttime=THEN.ns)
    records = [bytearray(each) for each in traces.generate(max_record_length=512, format_version=3)]
    n_lost = MS3Record.parse(bytes(records[5])).samplecnt
    records[5][300] ^= 1
    (tmp_path / "a").write_bytes(b"".join(records))
    is_read, (note,) = read_back(tmp_path)
    assert ((~is_read["HHZ"]).sum(), "costs XX.A..HHZ from" in note) == (n_lost, True)


def shuffled(records):
    return [records[index] for index in np.random.default_rng(1).permutation(len(records))]


def with_wrong_last_samples(records):
    return [record[:72] + bytes(4) + record[76:] for record in records]


@pytest.mark.parametrize(
    "oddly", [shuffled, with_wrong_last_samples, lambda records: [*records[:5], bytes(512), *records[5:], bytes(700)]]
)
def test_what_is_only_odd_costs_nothing(tmp_path, oddly):
    (tmp_path / "a").write_bytes(b"".join(oddly(miniseed())))
    is_read, notes = read_back(tmp_path)
    assert (is_read["HHZ"].all(), is_read["HHN"].all(), notes) == (True, True, [])


def test_a_lone_record_between_real_gaps_is_kept(tmp_path):
    records = miniseed(["HHZ"])
    (tmp_path / "a").write_bytes(content := b"".join([*records[:5], records[6], *records[8:]]))
    is_read, notes = read_back(tmp_path)
    assert (is_read["HHZ"].sum(), notes) == (sum(map(len, obspy.read(io.BytesIO(content)))), [])


@pytest.mark.parametrize("exponent", [13, 16, 17, 20])
@pytest.mark.parametrize("index", [0, 5, -20])
def test_a_wrong_length_in_a_real_file_swallows_no_other_record(data, tmp_path, index, exponent):
    content = b"".join((data / f"ridgecrest-2019/waveforms/CI.SRT..HH{c}.mseed").read_bytes() for c in "ZNE")
    records = [bytearray(content[at : at + 4096]) for at in range(0, len(content), 4096)]
    n_left = sum(MS3Record.parse(bytes(each)).samplecnt for each in records if each is not records[index])
    records[index][records[index].index(b"\x03\xe8", 48) + 6] = exponent
    (tmp_path / "a").write_bytes(b"".join(records))
    archive = Archive(str(tmp_path), notes := Notes())
    assert sum(len(segment.samples) for segment in archive.read("CI", "SRT", 0, 2e9)) == n_left
    assert ["damaged, which costs CI.SRT..HH" in note for note in notes] == [True]


@pytest.mark.parametrize("n_bytes", [30, 100, 256, 384, 511])
@pytest.mark.parametrize("index", [5, -2])
def test_a_record_cut_short_does_not_cost_the_next(tmp_path, index, n_bytes):
    records = miniseed(["HHZ"])
    (lost,) = obspy.read(io.BytesIO(records[index]))
    del records[index][n_bytes:]
    (tmp_path / "a").write_bytes(b"".join(records))
    is_read, (note,) = read_back(tmp_path)
    assert ((~is_read["HHZ"]).sum(), lost.stats.starttime.isoformat()[:19] in note) == (len(lost), True)


def written(samples=SAMPLES, after_s=0.0, options=None, **header):
    header = {"network": "XX", "station": "A", "channel": "HHZ", "sampling_rate": 100} | header
    trace = obspy.Trace(samples, header | {"starttime": THEN + after_s})
    trace.write(content := io.BytesIO(), "MSEED", **{"reclen": 512} | (options or {}))
    return content.getvalue()


def test_logs_and_detections_get_no_note_even_in_a_gap(tmp_path):
    records, log = miniseed(["HHZ"]), written(np.frombuffer(b"GPS locked " * 99, "S1"), channel="LOG", sampling_rate=0)
    n_absent = len(obspy.read(io.BytesIO(records[5]))[0])
    records[5][30:32], records[5][56:] = bytes(2), bytes(456)
    (tmp_path / "a").write_bytes(b"".join(records) + log)
    (tmp_path / "log").write_bytes(log)
    is_read, notes = read_back(tmp_path)
    assert ((~is_read["HHZ"]).sum(), [note for note in notes if "damaged" in note]) == (n_absent, [])


@pytest.mark.parametrize(
    "header",
    [{"after_s": after_s} for after_s in (77.7, 3660, -3601, 3e7)]
    + [{"after_s": 60, "sampling_rate": 50}, {"station": "B"}, {"channel": "HHN", "after_s": 61}],
)
def test_a_real_lone_record_at_either_end_is_kept(tmp_path, header):
    parts = [written(), written(SAMPLES[:100], **header)]
    (tmp_path / "a").write_bytes(b"".join(parts[:: -1 if header.get("after_s", 0) < 0 else 1]))
    archive = Archive(str(tmp_path), notes := Notes())
    n_read = sum(len(segment.samples) for code in "AB" for segment in archive.read("XX", code, 0, 2e9))
    assert (n_read, list(notes)) == (6100, [])


@pytest.mark.parametrize("encoding", ["STEIM1", "STEIM2"])
@pytest.mark.parametrize("step", [1, -3, 9, -20, 100, -300, 9000, -70000])
def test_a_wrong_hour_is_seen_whatever_the_width_of_the_differences(tmp_path, encoding, step):
    content = bytearray(written(np.arange(6000, dtype="i4") * step, options={"encoding": encoding}))
    content[-512 + 24] = 5
    (tmp_path / "a").write_bytes(content)
    archive = Archive(str(tmp_path), notes := Notes())
    assert (archive.extents["end_s"].max() < THEN.timestamp + 60, len(list(notes))) == (True, 1)


@pytest.mark.parametrize("options", [{}, {"reclen": 1024}, {"byteorder": "<"}])
def test_a_whole_file_is_not_gone_through_record_by_record(tmp_path, monkeypatch, options):
    monkeypatch.delattr("seisml.io.miniseed.salvage")
    (tmp_path / "a").write_bytes(written() + written(channel="HHN", options=options) + written(channel="HHE"))
    is_read, notes = read_back(tmp_path)
    assert ([each.all() for each in is_read.values()], notes) == ([True] * 3, [])


@pytest.mark.parametrize(
    ("kind", "index"),
    [(kind, index) for kind in ("year", "hour", "other station", "rate") for index in (2, -3)]
    + [("quality", index) for index in (0, 1, -2, -1)],
)
def test_damage_at_the_ends_of_interleaved_channels_is_put_to_its_own(tmp_path, kind, index):
    records, (place, damage) = miniseed(), DAMAGE[kind]
    (lost,) = obspy.read(io.BytesIO(records[index]))
    records[index][place : place + len(damage)] = damage
    (tmp_path / "a").write_bytes(b"".join(records))
    is_read, (note,) = read_back(tmp_path)
    assert sum((~each).sum() for each in is_read.values()) == len(lost)
    assert lost.id in note


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "name",
    ["bizarre/mseed_no_blkt_1000", "mseed_not_a_single_blkt_48byte_data_offset", "various_noise_records"],
)
def test_old_and_padded_records_are_no_damage(tmp_path, name, packed):
    sample = Path(obspy.__file__).parent / f"io/mseed/tests/data/{name}.mseed"
    (tmp_path / "a").write_bytes(packed(sample.read_bytes()))
    archive = Archive(str(tmp_path), notes := Notes())
    for trace in obspy.read(sample):
        (segment,) = archive.read(trace.stats.network, trace.stats.station, 0, 2e9)
        assert segment.samples.tolist() == trace.data.tolist()
    assert [*notes, *archive.take_notes()] == []
