"""The detection stage: any span of waveforms in, its arrivals out.

Work is done in tiles that are aligned to the epoch and carry their own margins, so a pick depends only on the data
within a tile's reach, and not on where a run or a span begins.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.fft import next_fast_len

from seisml.batching import batch_elements, host, tensor
from seisml.choices import choices_of
from seisml.detectors.arrays import FEWEST_ELEMENTS, Beamer
from seisml.detectors.channel_states import channel_states
from seisml.detectors.conditioning import Record, best_rate_hz, runs, sensor_records
from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch, Picks, Scan, Scanner
from seisml.detectors.fusion import FusionNetwork
from seisml.detectors.measure import SignalWindow, measure
from seisml.detectors.neural import DEFAULT_THRESHOLD, NeuralDetector, load_network
from seisml.detectors.own import OwnScanner
from seisml.detectors.seisbench_picker import SeisBenchPicker
from seisml.detectors.stalta import StaLta
from seisml.earth.network import Network
from seisml.earth.scale import remoteness
from seisml.errors import InputError, Notes, counted, listing
from seisml.io.archive import content_stamps
from seisml.own_detector import Detector
from seisml.pipeline.input_warnings import note_odd_waveforms, note_unusable_stations
from seisml.pipeline.metadata import ResolvedWaveforms, resolve
from seisml.pipeline.scales import USUAL_APERTURE_KM, Scales
from seisml.pipeline.sites import Site, match_sites, usable_extents
from seisml.pipeline.spans import Range, Span, availability_of, between
from seisml.pipeline.tiles import AFTER_S, BEFORE_S, TILE_S, Window, windows_over
from seisml.settings import DetectorSettings
from seisml.source.screening import LEAST_GLOBAL_SNR
from seisml.store.work import digest
from seisml.tables.arrivals import ARRIVAL_COLUMNS
from seisml.tables.columns import conform
from seisml.tables.health import CHANNEL_STATE_COLUMNS
from seisml.tables.onsets import Onsets
from seisml.tables.times import from_epoch_s
from seisml.tables.waveforms import (
    EXTENT_FIELDS,
    Channel,
    Instruments,
    Segment,
    Waveforms,
    cut_all,
    described,
    unbroken,
    upright,
)

_FAINT = (0.04, 3.5)  # a probability, and an energy ratio


@dataclass(frozen=True)
class _Harvest:
    """What the tiles of one span have given so far."""

    arrivals: list[dict[str, np.ndarray]] = field(default_factory=list)
    stretches: list[tuple[str, str, float, float]] = field(default_factory=list)
    states: list[tuple] = field(default_factory=list)  # rows of CHANNEL_STATE_COLUMNS
    onsets: dict[tuple[str, float], np.ndarray] = field(default_factory=dict)  # by station and tile start


@dataclass(frozen=True)
class _Piece:
    """One station's data for one window."""

    site: Site
    window: Window
    segments: list[Segment]


@dataclass(frozen=True)
class DetectionStage:
    waveforms: ResolvedWaveforms
    sites: list[Site]
    detector: Scanner
    signal_window: SignalWindow
    scales: Scales
    device: torch.device
    keeps_onsets: bool = False
    least_snr: float = 0.0  # only on a sparse network: small local events live above the band that is screened

    @property
    def instruments(self) -> Instruments:
        return self.waveforms.instruments

    @property
    def speed(self) -> float:
        return self.scales.usual

    @property
    def identity(self) -> dict[str, str]:
        """For a run's identity: weights can change and keep their name."""
        return {"detector.weights": self.detector.fingerprint} if isinstance(self.detector, SeisBenchPicker) else {}

    @property
    def reach_s(self) -> Range:
        """How far before and after a tile the data bear on its picks."""
        own = self.detector.reach_s if isinstance(self.detector, SeisBenchPicker) else (0.0, 0.0)
        return max(BEFORE_S, own[0]), max(AFTER_S, own[1])

    def __call__(self, range_s: Range) -> Span:
        starts_s = TILE_S * np.arange(math.floor(range_s[0] / TILE_S), math.ceil(range_s[1] / TILE_S))
        return self.over([(start_s, start_s + TILE_S) for start_s in starts_s.tolist()], range_s)

    @torch.inference_mode()
    def over(self, tiles_s: list[Range], range_s: Range) -> Span:
        """A live feed passes a short tile of its own, for a first look at the newest data."""
        whole_s, harvest = self._with_reach((tiles_s[0][0], tiles_s[-1][1])), _Harvest()
        singles = [site for site in self.sites if not site.is_array]
        window_s = float(np.ptp(self._with_reach(tiles_s[0])))
        n_together = max(batch_elements(self.device) // round(3 * window_s * RATE_HZ * self.speed), 1)
        for first in range(0, len(singles), n_together):
            held = {site: self._read(site.recorded_as[0], whole_s) for site in singles[first : first + n_together]}
            for tile_s in tiles_s:
                alike: dict[tuple, list[_Piece]] = defaultdict(list)
                for site, segments in held.items():
                    for piece in self._pieces(site, segments, tile_s, range_s):
                        alike[piece.window.tile_s, piece.window.n_samples, piece.window.speed].append(piece)
                for pieces in alike.values():
                    self._scan_singles(pieces, harvest)
        for site in self.sites:
            if site.is_array:
                elements = [self._read(codes, whole_s) for codes in site.recorded_as]
                every = [segment for segments in elements for segment in segments]
                for tile_s in tiles_s:
                    for piece in self._pieces(site, every, tile_s, range_s):
                        self._scan_array([_Piece(site, piece.window, segments) for segments in elements], harvest)

        arrivals = between(_named(harvest.arrivals), range_s)
        is_faint = (arrivals["second_look"] == 1).to_numpy(bool)
        onsets = Onsets.of_tiles(harvest.onsets, FRAME_HZ * self.speed, range_s) if self.keeps_onsets else None
        availability = availability_of(harvest.stretches, range_s)
        states = pd.DataFrame(harvest.states, columns=[column.name for column in CHANNEL_STATE_COLUMNS])
        states = conform(states, CHANNEL_STATE_COLUMNS)
        states[["start_s", "end_s"]] = states[["start_s", "end_s"]].clip(*range_s)
        return Span(range_s, arrivals[~is_faint], availability, (), onsets, arrivals[is_faint], states)

    def digest_within(self, range_s: Range) -> str:
        """Of all that bears on what is made of the waveforms of this time."""
        extents = self.extents_within(range_s)
        return digest(_samples_digest(extents), self.setup_digest(extents))

    def samples_digest(self, range_s: Range) -> str:
        return _samples_digest(self.extents_within(range_s))

    def setup_digest(self, extents: pd.DataFrame | None = None) -> str:
        """Files of other times have a say in the scales, the arrays and the units. By default, for all stations."""
        extents = self.waveforms.extents if extents is None else extents
        recorded = set(zip(extents["network"], extents["station"], strict=True))
        sites = [site for site in self.sites if recorded.intersection(site.recorded_as)]
        responses = [text for channel, text in self._responses.items() if channel[:2] in recorded]
        rotations = [own for codes, own in sorted(self.waveforms.rotations.items()) if codes in recorded]
        return digest(self.scales, self.signal_window, sites, responses, rotations)

    @cached_property
    def _responses(self) -> dict[Channel, str]:
        return {channel: digest(described({channel: epochs})) for channel, epochs in sorted(self.instruments.items())}

    def needed_for(self, range_s: Range) -> Range:
        """The time of the waveforms that the picks in this range depend on."""
        start_s, end_s = self._with_reach((range_s[0] // TILE_S * TILE_S, -(-range_s[1] // TILE_S) * TILE_S))
        if isinstance(self.detector, SeisBenchPicker):  # its windows are laid from wherever a record began
            start_s = float(self.waveforms.extents["start_s"].to_numpy().min(initial=start_s))
        return start_s, end_s

    def extents_within(self, range_s: Range) -> pd.DataFrame:
        extents = self.waveforms.extents
        near = extents[(extents["start_s"] < range_s[1]) & (extents["end_s"] > range_s[0])]
        return near.assign(**{edge: near[edge].to_numpy().clip(*range_s) for edge in ("start_s", "end_s")})

    def quick_tile(self, range_s: Range) -> Range:
        """A tile that covers the range, on whole frames, of a length whose Fourier transform is quick."""
        start_s, step_s = range_s[0] // 8 * 8, 8 * HOP / (RATE_HZ * self.speed)
        margins_s = (BEFORE_S + AFTER_S) / self.speed
        n_steps = next_fast_len(math.ceil((range_s[1] - start_s + margins_s) / step_s), real=True)
        return start_s, round(start_s + n_steps * step_s - margins_s, 3)

    def _read(self, codes: tuple[str, str], range_s: Range) -> list[Segment]:
        """Upright from the start, so that detectors, polarisation and beams all see the ground's own sign."""
        return upright(self.waveforms.read(*codes, *range_s), self.instruments)

    def _with_reach(self, range_s: Range) -> Range:
        return range_s[0] - self.reach_s[0], range_s[1] + self.reach_s[1]

    def _pieces(self, site: Site, segments: list[Segment], tile_s: Range, within_s: Range) -> Iterator[_Piece]:
        if segments := cut_all(segments, *self._with_reach(tile_s)):
            speed = self.scales.speed(site.name, best_rate_hz(segments))
            # Trimming moves a pick by up to a millisecond, and the first networks are held to their released picks.
            trims = self.scales.follows_rate or not isinstance(self.detector, NeuralDetector)
            for window in windows_over(segments, tile_s, speed, within_s, trims):
                yield _Piece(site, window, segments)

    def _records(self, piece: _Piece) -> Iterator[Record]:
        window = piece.window
        segments = cut_all(piece.segments, *window.data_s)
        return sensor_records(segments, window.start_s, window.n_samples, RATE_HZ * window.speed, self.instruments)

    def _scan(self, pieces: list[_Piece], records: list[Record], batch: Batch) -> Scan:
        if not isinstance(self.detector, SeisBenchPicker):
            return self.detector.scan(batch)
        segments = [piece.segments for piece in pieces]
        return self.detector.scan_recorded(records, segments, pieces[0].window.tile_s, self.waveforms)

    def _scan_singles(self, pieces: list[_Piece], harvest: _Harvest) -> None:
        """Each station's best sensor, and then its next ones where those before had nothing."""
        sensors = [self._records(piece) for piece in pieces]
        covered: dict[int, torch.Tensor] = {}
        while present := {index: record for index, rest in enumerate(sensors) if (record := next(rest, None))}:
            some, records = [pieces[index] for index in present], list(present.values())
            for piece, record in zip(some, records, strict=True):
                during_s = np.clip(piece.window.data_s, *piece.window.tile_s).tolist()
                codes = (piece.site.network, piece.site.station)
                harvest.states.extend((*codes, *state, *during_s) for state in channel_states(record).items())
            batch = Batch.of(records, self.device)
            scan = self._scan(some, records, batch)
            before = torch.stack([covered.get(index, torch.zeros_like(scan.usable[0])) for index in present])
            covered |= zip(present, before | scan.usable, strict=True)
            scan = scan.outside(before)
            self._keep_coverage(some, scan, harvest)
            picks = scan.picks if scan.faint is None else Picks.concatenate([scan.picks, scan.faint])
            marks = {"second_look": (np.arange(len(picks)) >= len(scan.picks)).astype(int)}
            self._keep_picks(some, records, batch, picks, marks, harvest)

    def _scan_array(self, pieces: list[_Piece], harvest: _Harvest) -> None:
        """With too few elements for a beam, the one nearest the centre stands in as a single station."""
        records = [next(self._records(piece), None) for piece in pieces]
        working = {index: record for index, record in enumerate(records) if record and record.valid[0].any()}
        if len(working) < FEWEST_ELEMENTS:
            self._scan_singles([piece for piece, record in zip(pieces, records, strict=True) if record][:1], harvest)
            return
        elements = list(working.values())
        offset_km = pieces[0].window.speed * tensor(pieces[0].site.offset_km, self.device)
        fullest = [max(elements, key=lambda record: int(record.valid[0].sum()))]
        self._keep_coverage(pieces[:1], self.detector.scan(Batch.of(fullest, self.device)), harvest)
        if found := Beamer.for_elements(offset_km).pick(elements, offset_km[list(working)], self.detector):
            known = found.direction | {"second_look": np.zeros(len(found.picks), int)}
            self._keep_picks(pieces[:1] * len(found.records), found.records, found.batch, found.picks, known, harvest)

    def _keep_coverage(self, pieces: list[_Piece], scan: Scan, harvest: _Harvest) -> None:
        for index, (piece, usable) in enumerate(zip(pieces, host(scan.usable), strict=True)):
            site, window = piece.site, piece.window
            times_s = (window.start_s + runs(usable) / (FRAME_HZ * window.speed)).clip(*window.tile_s).round(3)
            harvest.stretches.extend((site.network, site.station, start_s, end_s) for start_s, end_s in times_s)
            if self.keeps_onsets:
                # The record's frames at the network's, which differ where a station has a rate of its own.
                (start_s, end_s), frame_hz = window.tile_s, FRAME_HZ * self.speed
                first = round((start_s - window.start_s) * FRAME_HZ * window.speed)
                frame = first + (np.arange(round((end_s - start_s) * frame_hz)) * window.speed // self.speed).astype(
                    int
                )
                own = frame.clip(0, len(usable) - 1)
                earlier = harvest.onsets.get((site.name, start_s), np.float32("nan"))
                harvest.onsets[site.name, start_s] = np.where(
                    usable[own] & (own == frame), host(scan.onsets[index])[:, own], earlier
                )

    def _keep_picks(
        self,
        pieces: list[_Piece],
        records: list[Record],
        batch: Batch,
        picks: Picks,
        known: dict[str, np.ndarray],
        harvest: _Harvest,
    ) -> None:
        record, rate_hz, window = host(picks.record), records[0].rate_hz, pieces[0].window
        time_s = np.array([each.start_s for each in records])[record] + host(picks.sample) / rate_hz
        time_s = time_s.round(3 + round(math.log10(window.speed)))  # a tenth of a sample
        inside = (time_s >= window.tile_s[0]) & (time_s < window.tile_s[1])
        if inside.any():
            signal_window = self.signal_window.slowed(self.scales.slowing(window.speed))
            columns = (
                measure(batch, records, picks, signal_window, self.instruments)
                | known
                | {
                    "network": np.array([piece.site.network for piece in pieces])[record],
                    "station": np.array([piece.site.station for piece in pieces])[record],
                    "time": time_s,
                    "phase": np.where(host(picks.is_s), "S", "P"),
                    "probability": host(picks.probability.double()),
                    "time_sigma_s": host(picks.sigma_samples.double()) / rate_hz,
                }
            )
            columns["phase"] = np.where(columns["snr"] < self.least_snr, "N", columns["phase"])
            harvest.arrivals.append({name: values[inside] for name, values in columns.items()})


def _samples_digest(extents: pd.DataFrame) -> str:
    return digest(extents[list(EXTENT_FIELDS)].assign(stamp=content_stamps(extents)))


def _named(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    """In the arrival table's form and order, with ids that any run over the same data would give too."""
    if not parts:
        return conform(pd.DataFrame(), ARRIVAL_COLUMNS)
    table: dict = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    for name, values in table.items():
        if values.dtype.kind == "f" and name != "time":
            table[name] = np.array([float(f"{value:.4g}") for value in values.tolist()])
    time = from_epoch_s(table["time"])
    stamps = (re.sub("[-:]", "", text) for text in np.datetime_as_string(time.to_numpy("datetime64[ms]")))
    codes = zip(table["network"], table["station"], stamps, table["phase"], strict=True)
    table["arrival_id"] = np.array([f"{network}.{station}.{stamp}{phase}" for network, station, stamp, phase in codes])
    order = np.lexsort([table[name] for name in ("phase", "station", "network", "time")])
    order = order[np.isin(order, np.unique(table["arrival_id"], return_index=True)[1])]
    table["time"] = time.array
    return conform(pd.DataFrame({name: values[order] for name, values in table.items()}), ARRIVAL_COLUMNS)


def detection_stage(
    waveforms: Waveforms,
    stations: pd.DataFrame | None,
    instruments: Instruments,
    settings: DetectorSettings,
    device: torch.device,
    notes: Notes,
    keeps_onsets: bool = False,
    listed: pd.DataFrame | None = None,
    waveform_unit: str = "auto",
    replayed: Waveforms | None = None,
) -> DetectionStage:
    """``listed`` is the whole station list, where ``stations`` is a subset of it."""
    usable = usable_extents(waveforms.extents)
    note_unusable_stations(waveforms.extents, usable, notes)
    note_odd_waveforms(usable, notes)
    sites = match_sites(usable, stations if listed is None else listed, notes)
    network = None if stations is None else Network.of(stations, device)
    if network is not None:
        sites = [site for site in sites if site.name in network.ids]
    resolved = resolve(waveforms, instruments, sites, waveform_unit, notes, replayed)
    aperture_km = (network and network.aperture_km) or USUAL_APERTURE_KM
    detector, scales = _scanner(settings, keeps_onsets, usable, network, aperture_km, device)
    if isinstance(detector, SeisBenchPicker):
        _note_short_records(usable, detector.window_s, notes)
    sparse = 0.0 if network is None else remoteness(network)
    signal_window = SignalWindow.for_network(1.0 if all(site.is_array for site in sites) else sparse)
    return DetectionStage(
        resolved, sites, detector, signal_window, scales, device, keeps_onsets, sparse * LEAST_GLOBAL_SNR
    )


def _scanner(
    settings: DetectorSettings,
    keeps_onsets: bool,
    extents: pd.DataFrame,
    network: Network | None,
    aperture_km: float,
    device: torch.device,
) -> tuple[Scanner, Scales]:
    if settings.name == "seisbench":
        picker = SeisBenchPicker(settings.model or "PhaseNet", settings.weights, settings.threshold, _FAINT[0], device)
        return picker, Scales(1.0, 1.0)
    scales = Scales.by_aperture(extents, aperture_km)
    # Once a stack has pointed at an event, even a faint peak near a predicted time is worth having as a pick.
    threshold = settings.threshold or (_FAINT[settings.name == "stalta"] if keeps_onsets else None)
    if isinstance(settings.name, Detector):
        return OwnScanner(settings.name, threshold or DEFAULT_THRESHOLD, _FAINT[0], scales.usual, BEFORE_S), scales
    usual = choices_of("detector")[settings.name]["detector.threshold"]
    if settings.name == "stalta":
        if settings.band_hz and settings.band_hz[0] >= (top_hz := 0.45 * RATE_HZ * scales.usual):
            raise InputError(f"detector.band_hz={settings.band_hz} lies above what the detector reads, {top_hz:g} Hz")
        return StaLta.for_network(settings, threshold or usual, aperture_km, scales.usual), scales
    model, card = load_network(settings.name, settings.checkpoint, device)
    detector = NeuralDetector(model, threshold or (card["threshold"] if settings.checkpoint else usual), _FAINT[0])
    return detector, Scales.by_rate(extents, network) if isinstance(model, FusionNetwork) else scales


def _note_short_records(extents: pd.DataFrame, window_s: float, notes: Notes) -> None:
    short = [
        str(channel)
        for channel, stretches_s in unbroken(extents).items()
        for start_s, end_s in stretches_s
        if end_s - start_s < window_s
    ]
    if short:
        notes.add(
            f"SeisBench picks nothing in {counted(len(short), 'record')} shorter than the model's window of "
            f"{window_s:g} s, at {listing(sorted(set(short)))}"
        )
