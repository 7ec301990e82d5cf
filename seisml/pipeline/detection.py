"""The detection stage: any span of waveforms in, its arrivals out.

Work is done in tiles that are aligned to the epoch and carry their own margins, so a pick depends only on the data
within a tile's reach, and not on where a run or a span begins.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from seisml.batching import batch_elements, host
from seisml.detect.conditioning import SLOWEST_RATE_HZ, Record, condition, is_usable, runs
from seisml.detect.detector import HOP, RATE_HZ, Batch, Detector, Scan
from seisml.detect.measure import Reading, measure
from seisml.detect.neural import NeuralDetector, load_network
from seisml.detect.stalta import StaLta
from seisml.earth.grid import GLOBAL_APERTURE_KM
from seisml.earth.network import Network
from seisml.errors import InputError, Notes, listing
from seisml.pipeline.spans import Range, Span, available_between, between
from seisml.settings import DetectorSettings
from seisml.tables.arrivals import ARRIVAL_COLUMNS, AVAILABILITY_COLUMNS, in_time_order
from seisml.tables.columns import conform
from seisml.tables.stations import station_ids, with_listed_networks
from seisml.tables.times import from_epoch_s
from seisml.tables.waveforms import Instruments, Waveforms, cut_all

TILE_S, BEFORE_S, AFTER_S = 600.0, 44.0, 11.36  # nominal; together 65,536 samples
_USUAL_APERTURE_KM = 100.0  # assumed with no station list
_TINY_APERTURE_KM, _FAST_SPEED = 3.0, 4.0


@dataclass(frozen=True)
class Site:
    """A station, under its listed name, and the codes that its waveforms carry."""

    network: str
    station: str
    recorded_as: tuple[str, str]


@dataclass(frozen=True)
class DetectionStage:
    waveforms: Waveforms
    sites: list[Site]
    detector: Detector
    reading: Reading
    speed: float  # above 1, time is stretched for the detector: tiny networks have their signals above 40 Hz
    instruments: Instruments
    device: torch.device

    @torch.inference_mode()
    def __call__(self, range_s: Range) -> Span:
        tile_s = TILE_S / self.speed
        starts_s = tile_s * np.arange(math.floor(range_s[0] / tile_s), math.ceil(range_s[1] / tile_s))
        return self.over([(start_s, start_s + tile_s) for start_s in starts_s], range_s)

    def over(self, tiles_s: list[Range], range_s: Range) -> Span:
        rate_hz, before_s, after_s = RATE_HZ * self.speed, BEFORE_S / self.speed, AFTER_S / self.speed
        n_together = max(batch_elements(self.device) // round(3 * TILE_S * RATE_HZ), 1)
        arrivals, available = [], []
        for first in range(0, len(self.sites), n_together):
            sites = self.sites[first : first + n_together]
            held = [self.waveforms.read(*s.recorded_as, tiles_s[0][0] - before_s, tiles_s[-1][1] + after_s) for s in sites]
            for start_s, end_s in tiles_s:
                window_s = (start_s - before_s, end_s + after_s)
                n_samples = HOP * round((window_s[1] - window_s[0]) * rate_hz / HOP)
                records = (condition(cut_all(s, *window_s), window_s[0], n_samples, rate_hz, self.instruments) for s in held)
                present = {site: record for site, record in zip(sites, records, strict=True) if record}
                if present:
                    batch = Batch.of(list(present.values()), self.device)
                    scan = self.detector.scan(batch)
                    arrivals.append(self._arrivals(present, batch, scan, (start_s, end_s)))
                    available += _stretches(present, scan, (start_s, end_s))
        table = pd.concat(arrivals) if arrivals else pd.DataFrame()
        availability = pd.DataFrame(available, columns=["network", "station", "start", "end"])
        availability = availability.assign(start=from_epoch_s(availability["start"]), end=from_epoch_s(availability["end"]))
        availability = available_between(conform(availability, AVAILABILITY_COLUMNS), range_s)
        return Span(range_s, between(_named(table), range_s), availability)

    def _arrivals(self, present: dict[Site, Record], batch: Batch, scan: Scan, tile_s: Range) -> pd.DataFrame:
        sites, records = list(present), list(present.values())
        time_s = (records[0].start_s + host(scan.picks.sample) / records[0].rate_hz).round(3)
        inside = (time_s >= tile_s[0]) & (time_s < tile_s[1])
        if not inside.any():
            return pd.DataFrame()
        picks = scan.picks[torch.from_numpy(inside).to(self.device)]
        return measure(batch, records, picks, self.reading, self.instruments).assign(
            network=[sites[index].network for index in picks.record.tolist()],
            station=[sites[index].station for index in picks.record.tolist()],
            time=time_s[inside],
            phase=np.where(host(picks.is_s), "S", "P"),
            probability=host(picks.probability.double()),
            time_sigma_s=host(picks.sigma_samples.double()) / records[0].rate_hz,
        )


def _stretches(present: dict[Site, Record], scan: Scan, tile_s: Range) -> list[tuple[str, str, float, float]]:
    stretches = []
    for (site, record), usable in zip(present.items(), host(scan.usable), strict=True):
        times_s = (record.start_s + runs(usable) * HOP / record.rate_hz).clip(*tile_s).round(3)
        stretches += [(site.network, site.station, start_s, end_s) for start_s, end_s in times_s]
    return stretches


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """In the arrival table's form, with ids that any run over the same data would give too."""
    if table.empty:
        return conform(table, ARRIVAL_COLUMNS)
    table = table.reset_index(drop=True)
    for name in table.select_dtypes(float).columns.drop("time"):
        table[name] = [float(f"{value:.4g}") for value in table[name]]
    table["time"] = from_epoch_s(table["time"])
    table["arrival_id"] = station_ids(table) + "." + table["time"].dt.strftime("%Y%m%dT%H%M%S.%f").str[:-3] + table["phase"]
    return in_time_order(conform(table.drop_duplicates("arrival_id"), ARRIVAL_COLUMNS))


def detection_stage(
    waveforms: Waveforms,
    stations: pd.DataFrame | None,
    instruments: Instruments,
    settings: DetectorSettings,
    device: torch.device,
    notes: Notes,
) -> DetectionStage:
    extents = waveforms.extents
    usable = extents[[is_usable(*row) for row in zip(extents["channel"], extents["rate_hz"], strict=True)]]
    if slow := sorted(set(station_ids(extents)) - set(station_ids(usable))):
        notes.add(f"skipped stations with no ground-motion channel of {SLOWEST_RATE_HZ:g} Hz or more: {listing(slow)}")
    sites = match_sites(usable, stations, notes)
    aperture_km = _USUAL_APERTURE_KM if stations is None else Network.of(stations, device).aperture_km or _USUAL_APERTURE_KM
    is_fast = aperture_km < _TINY_APERTURE_KM and usable["rate_hz"].median() >= 2.5 * RATE_HZ
    speed = _FAST_SPEED if is_fast else 1.0
    if settings.band_hz and settings.band_hz[0] >= 0.45 * RATE_HZ * speed:
        raise InputError(f"detector.band_hz={settings.band_hz} lies above what the detector reads, {0.45 * RATE_HZ * speed:g} Hz")
    detector: Detector
    if settings.name == "stalta":
        detector = StaLta.for_network(settings, aperture_km, speed)
    else:
        network, card = load_network(settings.name, settings.checkpoint, device)
        detector = NeuralDetector(network, settings.threshold or card["threshold"])
    reading = Reading.for_network(aperture_km > GLOBAL_APERTURE_KM)
    return DetectionStage(waveforms, sites, detector, reading, speed, instruments, device)


def match_sites(extents: pd.DataFrame, stations: pd.DataFrame | None, notes: Notes) -> list[Site]:
    """The stations that have both waveforms and coordinates. A code with no network matches if it is unique."""
    recorded = extents[["network", "station"]].drop_duplicates().sort_values(["network", "station"], ignore_index=True)
    listed = recorded if stations is None else with_listed_networks(recorded, stations)
    known = station_ids(listed).isin(station_ids(listed if stations is None else stations))
    if not known.any():
        have = listing(station_ids(recorded)) or "none that can be used"
        want = "" if stations is None else f", and the list has {listing(station_ids(stations))}"
        raise InputError(f"no station has both waveforms and coordinates: the waveforms have {have}{want}")
    if not known.all():
        notes.add(f"skipped waveforms of stations with no coordinates: {listing(station_ids(recorded[~known]), 30)}")
    if stations is not None and (silent := sorted(set(station_ids(stations)) - set(station_ids(listed)))):
        notes.add(f"no waveforms for {listing(silent, 30)}")
    pairs = zip(listed[known].itertuples(index=False), recorded[known].itertuples(index=False), strict=True)
    return [Site(name.network, name.station, tuple(codes)) for name, codes in pairs]
