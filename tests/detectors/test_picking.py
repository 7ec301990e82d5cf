import shutil

import numpy as np
import obspy
import pandas as pd
import pytest

import kit
import seisml
from seisml.store.checkpoints import shipped_checkpoint

STATIONS = kit.local_stations(2)[1:]
TRUTH = kit.arrivals(STATIONS, kit.events())
BOTH = pytest.mark.parametrize("detector", ["fusion", "stalta"])


def record(**options):
    return kit.waveforms(STATIONS, kit.events(), **options)


def assert_picks(picks, phases="PS", within_s=0.15):
    """Every true onset is picked with its label, and nothing is picked in the quiet between events."""
    for true in TRUTH[TRUTH["phase"].isin(list(phases))].itertuples():
        nearest = picks.iloc[(picks["time"] - true.time).abs().argmin()]
        assert (nearest["phase"], abs((nearest["time"] - true.time).total_seconds()) < within_s) == (
            true.phase,
            True,
        ), (true, picks)
    since_s = np.array([[(time - true).total_seconds() for true in TRUTH["time"]] for time in picks["time"]])
    assert ((since_s > -0.5) & (since_s < 6)).any(axis=1).all(), picks


@BOTH
@pytest.mark.parametrize("rate_hz", [20, 40, 49.9986, 100, 250, 500])
def test_any_rate(detector, rate_hz):
    picks = seisml.detect(record(rate_hz=rate_hz, size=8000), detector=detector)
    nearest = picks.iloc[[(picks["time"] - time).abs().argmin() for time in TRUTH["time"]]].reset_index()
    assert (nearest["time"] - TRUTH["time"]).abs().max() < pd.Timedelta("0.25s")
    assert (nearest["phase"] == TRUTH["phase"]).sum() >= 5
    assert len(picks) <= 8


def test_the_papers_network_picks_p():
    picks = seisml.detect(record(), detector="fusion_mlp")
    assert set(picks["phase"]) == {"P"}
    assert_picks(picks, "P", 0.3)


@BOTH
@pytest.mark.parametrize(
    "names", [("HHZ", "HH1", "HH2"), ("HH3", "HH1", "HH2"), ("UD", "NS", "EW"), ("HNZ", "HNN", "HNE")]
)
def test_channel_names(detector, names):
    stream = record()
    for trace, name in zip(stream, names, strict=True):
        trace.stats.channel = name
    picks = seisml.detect(stream, detector=detector)
    assert_picks(picks)
    assert picks["azimuth_deg"].notna().any() == ("HH1" not in names)  # a numbered horizontal points nobody knows where


@BOTH
def test_vertical_only(detector):
    assert_picks(seisml.detect(record().select(component="Z"), detector=detector), "P")


@BOTH
def test_picks_ignore_gain_and_where_the_record_starts(detector):
    whole = seisml.detect(record(start_s=-400), detector=detector)
    later = record(start_s=-400).trim(obspy.UTCDateTime(kit.MIDNIGHT.timestamp() - 171.37))
    for trace in later:
        trace.data = trace.data * 1e-9
    other = seisml.detect(later, detector=detector)
    assert other["phase"].tolist() == whole["phase"].tolist()
    assert (other["time"] - whole["time"]).abs().max() <= pd.Timedelta("1ms")


def spoil(stream, fault):
    for trace in stream:
        trace.data = trace.data.astype(float)
        if fault in ("zeros", "nan", "flat", "short zeros"):
            trace.data[12000 : 12030 if fault == "short zeros" else 17000] = {"nan": np.nan, "flat": 512}.get(fault, 0)
        elif fault == "spike":
            trace.data[[9000, 15000, 15001]] += (30000, -5000, 4000)
        elif fault == "step":
            trace.data[14000:] += 20000
    start = stream[0].stats.starttime
    if fault == "one channel":
        return stream[1:] + stream[:1].cutout(start + 100, start + 150)
    return stream.cutout(start + 100, start + 150) if fault == "gap" else stream


@pytest.mark.parametrize("detector", ["fusion", "stalta", "fusion_mlp"])
@pytest.mark.parametrize("fault", ["gap", "one channel", "zeros", "short zeros", "nan", "flat", "spike", "step"])
def test_faults_and_edges_give_no_picks(detector, fault):
    noise = record(size=0)
    clean = set(seisml.detect(noise, detector=detector)["time"].dt.round("s"))
    assert set(seisml.detect(spoil(noise, fault), detector=detector)["time"].dt.round("s")) <= clean
    assert len(clean) <= 1


def test_fusion_picks_carry_probability_uncertainty_and_direction():
    picks = seisml.detect(record(size=8000))
    assert picks["probability"].between(0.35, 1).all()
    assert picks["time_sigma_s"].between(0.01, 0.3).all()
    p = pd.merge_asof(
        TRUTH[TRUTH["phase"] == "P"].astype({"time": picks["time"].dtype}), picks, on="time", direction="nearest"
    )
    assert (((p["azimuth_deg"] - p["back_deg"] + 180) % 360 - 180).abs() < 10).all()


@pytest.mark.parametrize(
    ("units", "velocity_m_s"), [("M/S", 1e-5), ("M/S**2", 1e-5 / (2 * np.pi * 5)), ("NM/S", 1e-14)]
)
def test_amplitudes_are_in_ground_units(units, velocity_m_s):
    stream = record(size=0).select(component="Z")
    since_s = np.arange(1500) / 100
    stream[0].data[15000:16500] += (
        1e4 * np.sin(2 * np.pi * 5 * since_s) * np.minimum(since_s / 0.3, 1) * np.minimum(15 - since_s, 5) / 5
    ).astype(np.int32)
    pick = seisml.detect(stream, kit.inventory(STATIONS, units=units), detector="stalta").iloc[0]
    assert (pick["peak_velocity_m_s"], pick["period_s"]) == pytest.approx((velocity_m_s, 0.2), rel=0.07, abs=0)
    assert pick["amplitude_nm"] == pytest.approx(1e9 * velocity_m_s / (2 * np.pi * 5), rel=0.1)


def test_a_plane_wave_over_an_array_is_one_pick_with_its_direction():
    random, elements = np.random.default_rng(0), kit.local_stations(9)
    east_km, north_km = random.uniform(-6, 6, (2, 9))
    elements["latitude"], elements["longitude"] = kit.destination(46, 8, east_km, north_km)
    stream = kit.waveforms(elements, kit.events(), size=0).select(component="Z")
    lead_s = 7 / 111.19 * (east_km * np.sin(np.radians(130)) + north_km * np.cos(np.radians(130)))
    for trace, lead in zip(stream, lead_s, strict=True):
        since_s = (trace.times() - 150 + lead).clip(min=0)
        trace.data = trace.data + 60 * since_s * np.exp(-since_s / 1.2) * (np.sin(8 * since_s) + np.sin(13 * since_s))
    (pick,) = seisml.detect(stream, elements.assign(array="ARR")).itertuples()
    assert (pick.station, pick.phase) == ("ARR", "P")
    assert abs((pick.time - kit.MIDNIGHT).total_seconds()) < 0.5
    assert (pick.azimuth_deg, pick.slowness_s_deg) == pytest.approx((130, 7), rel=0.04)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("weights.safetensors", b"junk", "damaged: weights.safetensors does not match"),
        ("card.json", b"{", "damaged: card.json"),
    ],
)
def test_a_damaged_checkpoint_is_named(tmp_path, name, content, message):
    shutil.copytree(shipped_checkpoint("fusion"), tmp_path / "mine")
    (tmp_path / "mine" / name).write_bytes(content)
    with pytest.raises(seisml.InputError, match=message):
        seisml.detect(record(), detector=seisml.DetectorSettings(checkpoint=tmp_path / "mine"))


@pytest.mark.parametrize(
    ("other", "message"), [("fusion_mlp", "for detector=fusion_mlp"), ("seismicity", "a detector one is needed")]
)
def test_the_wrong_kind_of_checkpoint_is_refused(other, message):
    with pytest.raises(seisml.InputError, match=message):
        seisml.detect(record(), detector=seisml.DetectorSettings(checkpoint=shipped_checkpoint(other)))
