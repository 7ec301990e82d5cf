"""The detection stage: any span of waveforms in, its arrivals out.

Work is done in tiles that are aligned to the epoch and carry their own margins, so a pick depends only on the data
within a tile's reach, and not on where a run or a span begins.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from scipy.fft import next_fast_len

from seisml.batching import batch_elements, host, tensor
from seisml.choices import choices_of
from seisml.detectors.arrays import FEWEST_ELEMENTS, Beamer
from seisml.detectors.conditioning import Record, runs, sensor_records
from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch, Picks, Scan, Scanner
from seisml.detectors.measure import SignalWindow, measure
from seisml.detectors.neural import DEFAULT_THRESHOLD, NeuralDetector, load_network
from seisml.detectors.own import OwnScanner
from seisml.detectors.stalta import StaLta
from seisml.earth.network import Network
from seisml.earth.parameters import GRID
from seisml.errors import InputError, Notes, listing
from seisml.own_detector import Detector
from seisml.pipeline.input_warnings import note_odd_waveforms
from seisml.pipeline.sites import Site, match_sites
from seisml.pipeline.spans import Range, Span, available_between, between
from seisml.settings import DetectorSettings
from seisml.source.screening import LEAST_GLOBAL_SNR
from seisml.store.work import digest
from seisml.tables.arrivals import ARRIVAL_COLUMNS, AVAILABILITY_COLUMNS, in_time_order
from seisml.tables.channels import SLOWEST_RATE_HZ, is_usable
from seisml.tables.columns import conform
from seisml.tables.onsets import Onsets
from seisml.tables.stations import station_ids
from seisml.tables.times import from_epoch_s
from seisml.tables.waveforms import EXTENT_FIELDS, Instruments, Segment, Waveforms, cut_all

TILE_S, BEFORE_S, AFTER_S = 600.0, 44.0, 11.36  # nominal; together 65,536 samples
_EDGE_S = 0.25  # no detector trusts the first moments of a record, so a tile with no more than these is skipped
_USUAL_APERTURE_KM = 100.0  # assumed with no station list
_FAINT = (0.04, 3.5)  # a probability, and an energy ratio
_TINY_APERTURE_KM, _FAST_SPEED = 3.0, 4.0


@dataclass(frozen=True)
class _Harvest:
    """What the tiles of one span have given so far."""

    arrivals: list[dict[str, np.ndarray]] = field(default_factory=list)
    stretches: list[tuple[str, str, float, float]] = field(default_factory=list)
    onsets: dict[tuple[str, float], np.ndarray] = field(default_factory=dict)  # by station and tile start


@dataclass(frozen=True)
class DetectionStage:
    waveforms: Waveforms
    sites: list[Site]
    detector: Scanner
    signal_window: SignalWindow
    speed: float  # above 1, time is stretched for the detector: tiny networks have their signals above 40 Hz
    instruments: Instruments
    device: torch.device
    keeps_onsets: bool = False
    screens_noise: bool = False  # only on the globe: small local events live above the band that is screened

    def __call__(self, range_s: Range) -> Span:
        tile_s = TILE_S / self.speed
        starts_s = tile_s * np.arange(math.floor(range_s[0] / tile_s), math.ceil(range_s[1] / tile_s))
        return self.over([(start_s, start_s + tile_s) for start_s in starts_s], range_s)

    @torch.inference_mode()
    def over(self, tiles_s: list[Range], range_s: Range) -> Span:
        """A live feed passes a short tile of its own, for a first look at the newest data."""
        whole_s, harvest = self._window_s((tiles_s[0][0], tiles_s[-1][1])), _Harvest()
        singles = [site for site in self.sites if not site.is_array]
        window_s = float(np.ptp(self._window_s(tiles_s[0])))
        n_together = max(batch_elements(self.device) // round(3 * window_s * RATE_HZ * self.speed), 1)
        for first in range(0, len(singles), n_together):
            held = {
                site: self.waveforms.read(*site.recorded_as[0], *whole_s)
                for site in singles[first : first + n_together]
            }
            for tile_s in tiles_s:
                sensors = {site: self._records(segments, tile_s) for site, segments in held.items()}
                self._scan_singles(sensors, tile_s, harvest)
        for site in self.sites:
            if site.is_array:
                elements = [self.waveforms.read(*codes, *whole_s) for codes in site.recorded_as]
                for tile_s in tiles_s:
                    records = [next(self._records(segments, tile_s), None) for segments in elements]
                    self._scan_array(site, records, tile_s, harvest)

        names = harvest.arrivals[0] if harvest.arrivals else ()
        table = pd.DataFrame({name: np.concatenate([part[name] for part in harvest.arrivals]) for name in names})
        availability = pd.DataFrame(harvest.stretches, columns=["network", "station", "start", "end"])
        availability = availability.assign(
            start=from_epoch_s(availability["start"]), end=from_epoch_s(availability["end"])
        )
        availability = available_between(conform(availability, AVAILABILITY_COLUMNS), range_s)
        onsets = Onsets.of_tiles(harvest.onsets, FRAME_HZ * self.speed, range_s) if self.keeps_onsets else None
        return Span(range_s, between(_named(table), range_s), availability, onsets=onsets)

    def digest_of(self, range_s: Range) -> str:
        """Of the waveforms that the picks in this range depend on."""
        reach_s = (range_s[0] // TILE_S * TILE_S - BEFORE_S, -(-range_s[1] // TILE_S) * TILE_S + AFTER_S)
        extents = self.waveforms.extents[list(EXTENT_FIELDS)]
        extents = extents[(extents["start_s"] < reach_s[1]) & (extents["end_s"] > reach_s[0])]
        return digest(extents.assign(start_s=extents["start_s"].clip(*reach_s), end_s=extents["end_s"].clip(*reach_s)))

    def quick_tile(self, range_s: Range) -> Range:
        """A tile that covers the range, on whole frames, of a length whose Fourier transform is quick."""
        start_s, step_s = range_s[0] // 8 * 8, 8 * HOP / (RATE_HZ * self.speed)
        margins_s = (BEFORE_S + AFTER_S) / self.speed
        n_steps = next_fast_len(math.ceil((range_s[1] - start_s + margins_s) / step_s), real=True)
        return start_s, round(start_s + n_steps * step_s - margins_s, 3)

    def _window_s(self, tile_s: Range) -> Range:
        return tile_s[0] - BEFORE_S / self.speed, tile_s[1] + AFTER_S / self.speed

    def _records(self, segments: list[Segment], tile_s: Range) -> Iterator[Record]:
        (start_s, end_s), rate_hz = self._window_s(tile_s), RATE_HZ * self.speed
        n_samples = HOP * round((end_s - start_s) * rate_hz / HOP)
        segments = cut_all(segments, start_s, end_s)
        if any(s.start_s < tile_s[1] - _EDGE_S / self.speed and s.end_s > tile_s[0] for s in segments):
            yield from sensor_records(segments, start_s, n_samples, rate_hz, self.instruments)

    def _scan_singles(self, sensors: dict[Site, Iterator[Record]], tile_s: Range, harvest: _Harvest) -> None:
        """Each station's best sensor, and then its next ones where those before had nothing."""
        covered: dict[Site, torch.Tensor] = {}
        while present := {site: record for site, rest in sensors.items() if (record := next(rest, None))}:
            sites, records = list(present), list(present.values())
            batch = Batch.of(records, self.device)
            scan = self.detector.scan(batch)
            before = torch.stack([covered.get(site, torch.zeros_like(scan.usable[0])) for site in sites])
            covered |= zip(sites, before | scan.usable, strict=True)
            scan = scan.outside(before)
            self._keep_coverage(sites, records, scan, tile_s, harvest)
            self._keep_picks(sites, records, batch, scan.picks, {}, tile_s, harvest)

    def _scan_array(self, site: Site, records: list[Record | None], tile_s: Range, harvest: _Harvest) -> None:
        """With too few elements for a beam, the one nearest the centre stands in as a single station."""
        working = {index: record for index, record in enumerate(records) if record and record.valid[0].any()}
        if len(working) < FEWEST_ELEMENTS:
            if nearest := next((record for record in records if record), None):
                self._scan_singles({site: iter([nearest])}, tile_s, harvest)
            return
        elements, offset_km = list(working.values()), self.speed * tensor(site.offset_km, self.device)
        fullest = [max(elements, key=lambda record: int(record.valid[0].sum()))]
        self._keep_coverage([site], fullest, self.detector.scan(Batch.of(fullest, self.device)), tile_s, harvest)
        if found := Beamer.for_elements(offset_km).pick(elements, offset_km[list(working)], self.detector):
            self._keep_picks(
                [site] * len(found.records), found.records, found.batch, found.picks, found.direction, tile_s, harvest
            )

    def _keep_coverage(
        self, sites: list[Site], records: list[Record], scan: Scan, tile_s: Range, harvest: _Harvest
    ) -> None:
        for index, (site, record, usable) in enumerate(zip(sites, records, host(scan.usable), strict=True)):
            times_s = (record.start_s + runs(usable) * HOP / record.rate_hz).clip(*tile_s).round(3)
            harvest.stretches.extend((site.network, site.station, start_s, end_s) for start_s, end_s in times_s)
            if self.keeps_onsets:
                inside = slice(*(round((time_s - record.start_s) * record.rate_hz / HOP) for time_s in tile_s))
                earlier = harvest.onsets.get((site.name, tile_s[0]), np.nan)
                harvest.onsets[site.name, tile_s[0]] = np.where(
                    usable[inside], host(scan.onsets[index, :, inside]), earlier
                )

    def _keep_picks(
        self,
        sites: list[Site],
        records: list[Record],
        batch: Batch,
        picks: Picks,
        direction: dict[str, np.ndarray],
        tile_s: Range,
        harvest: _Harvest,
    ) -> None:
        record, rate_hz = host(picks.record), records[0].rate_hz
        time_s = (np.array([each.start_s for each in records])[record] + host(picks.sample) / rate_hz).round(3)
        inside = (time_s >= tile_s[0]) & (time_s < tile_s[1])
        if inside.any():
            columns = (
                measure(batch, records, picks, self.signal_window, self.instruments)
                | direction
                | {
                    "network": np.array([site.network for site in sites])[record],
                    "station": np.array([site.station for site in sites])[record],
                    "time": time_s,
                    "phase": np.where(host(picks.is_s), "S", "P"),
                    "probability": host(picks.probability.double()),
                    "time_sigma_s": host(picks.sigma_samples.double()) / rate_hz,
                }
            )
            if self.screens_noise:
                columns["phase"] = np.where(columns["snr"] < LEAST_GLOBAL_SNR, "N", columns["phase"])
            harvest.arrivals.append({name: values[inside] for name, values in columns.items()})


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """In the arrival table's form, with ids that any run over the same data would give too."""
    if table.empty:
        return conform(table, ARRIVAL_COLUMNS)
    table = table.reset_index(drop=True)
    for name in table.select_dtypes(float).columns.drop("time"):
        table[name] = [float(f"{value:.4g}") for value in table[name]]
    table["time"] = from_epoch_s(table["time"])
    table["arrival_id"] = (
        station_ids(table) + "." + table["time"].dt.strftime("%Y%m%dT%H%M%S.%f").str[:-3] + table["phase"]
    )
    return in_time_order(conform(table.drop_duplicates("arrival_id"), ARRIVAL_COLUMNS))


def detection_stage(
    waveforms: Waveforms,
    stations: pd.DataFrame | None,
    instruments: Instruments,
    settings: DetectorSettings,
    device: torch.device,
    notes: Notes,
    keeps_onsets: bool = False,
    listed: pd.DataFrame | None = None,
) -> DetectionStage:
    """``listed`` is the whole station list, where ``stations`` is a subset of it."""
    extents = waveforms.extents
    usable = extents[[is_usable(*row) for row in zip(extents["channel"], extents["rate_hz"], strict=True)]]
    if slow := sorted(set(station_ids(extents)) - set(station_ids(usable))):
        notes.add(f"skipped stations with no ground-motion channel of {SLOWEST_RATE_HZ:g} Hz or more: {listing(slow)}")
    note_odd_waveforms(usable, notes)
    sites = match_sites(usable, stations if listed is None else listed, notes)
    if stations is not None:
        sites = [site for site in sites if site.name in set(Network.of(stations, device).ids)]
    aperture_km = (
        _USUAL_APERTURE_KM if stations is None else Network.of(stations, device).aperture_km or _USUAL_APERTURE_KM
    )
    is_fast = aperture_km < _TINY_APERTURE_KM and usable["rate_hz"].median() >= 2.5 * RATE_HZ
    speed = _FAST_SPEED if is_fast else 1.0
    if settings.band_hz and settings.band_hz[0] >= 0.45 * RATE_HZ * speed:
        raise InputError(
            f"detector.band_hz={settings.band_hz} lies above what the detector reads, {0.45 * RATE_HZ * speed:g} Hz"
        )
    detector = _scanner(settings, keeps_onsets, aperture_km, speed, device)
    signal_window = SignalWindow.for_network(
        aperture_km > GRID.global_aperture_km or all(site.is_array for site in sites)
    )
    return DetectionStage(
        waveforms,
        sites,
        detector,
        signal_window,
        speed,
        instruments,
        device,
        keeps_onsets,
        aperture_km > GRID.global_aperture_km,
    )


def _scanner(
    settings: DetectorSettings, keeps_onsets: bool, aperture_km: float, speed: float, device: torch.device
) -> Scanner:
    # Once a stack has pointed at an event, even a faint peak near a predicted time is worth having as a pick.
    threshold = settings.threshold or (_FAINT[settings.name == "stalta"] if keeps_onsets else None)
    if isinstance(settings.name, Detector):
        return OwnScanner(settings.name, threshold or DEFAULT_THRESHOLD, speed, BEFORE_S)
    usual = choices_of("detector")[settings.name]["detector.threshold"]
    if settings.name == "stalta":
        return StaLta.for_network(settings, threshold or usual, aperture_km, speed)
    network, card = load_network(settings.name, settings.checkpoint, device)
    return NeuralDetector(network, threshold or (card["threshold"] if settings.checkpoint else usual))
