"""Arrays: beams find a signal, f-k analysis gives its direction, and the detector times it on the steered beam."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from seisml.batching import best_by, host
from seisml.detectors.conditioning import Record
from seisml.detectors.detector import FRAME_HZ, HOP, RATE_HZ, Batch, Picks, Scanner, local_peaks
from seisml.detectors.functions import TINY, sta_lta
from seisml.earth.geodesy import KM_PER_DEG
from seisml.stacking import ROW, Stacker

FEWEST_ELEMENTS = 3
_MOST_BEAMS = 700
_POOL = 8  # frames in one value of beam power
_TRIGGER_RATIO = 5.0  # lenient, since the detector has the last word
_BEFORE, _AFTER = 3584, 1024  # samples of steered beam that the detector sees
_NEAR_S = 3.0
_S_SLOWNESS_S_DEG = 22.0  # no P wave crosses an array more slowly


@dataclass(frozen=True)
class ArrayPicks:
    """Each pick has its own record: the beam steered at it."""

    records: list[Record]
    batch: Batch
    picks: Picks
    direction: dict[str, np.ndarray]


@dataclass(frozen=True)
class Beamer:
    band_hz: tuple[float, float]
    slowness_s_km: Float[Tensor, "beam 2"]  # east and north, pointing at the source
    step_s_km: float
    window_s: float

    @classmethod
    def for_elements(cls, offset_km: Float[Tensor, "element 2"]) -> "Beamer":
        """A wide array is coherent only at low frequencies, and is meant for the steep rays of distant events."""
        aperture_km = max(float(torch.cdist(offset_km, offset_km).max()), 0.05)
        low_hz = min(max(3.2 / math.sqrt(aperture_km), 0.5), 6.0)
        step_s_km = min(0.5 / (1.5 * low_hz * aperture_km), 0.08)
        largest_s_km = min(0.35, max(step_s_km * math.sqrt(_MOST_BEAMS / math.pi), 0.11))
        axis = (
            step_s_km * torch.arange(-(n := round(largest_s_km / step_s_km)), n + 1, device=offset_km.device).double()
        )
        grid = torch.cartesian_prod(axis, axis)
        return cls((low_hz, 3.5 * low_hz), grid[grid.norm(dim=1) <= largest_s_km], step_s_km, 4 / low_hz)

    def pick(
        self, elements: list[Record], offset_km: Float[Tensor, "element 2"], detector: Scanner
    ) -> ArrayPicks | None:
        device = offset_km.device
        batch = Batch.of(elements, device)
        band, valid = batch.band(self.band_hz)[:, 0], batch.valid[:, 0]
        # By each element's own noise, so that a loud or mis-scaled one cannot rule the beam.
        noise = band[:, ::HOP].abs().masked_fill(valid == 0, torch.nan).nanmedian(1)[0].nan_to_num(1.0) + TINY
        traces = band[:, ::HOP] * valid / noise[:, None]
        frame, beam = self._triggers(traces, valid, offset_km)
        if not len(frame):
            return None
        slowness, _ = self._fk(traces, offset_km, frame, self.slowness_s_km[beam])
        counts = batch.samples[:, 0] * batch.counts[:, None] * valid.repeat_interleave(HOP, 1)
        records = _steered(elements[0], counts, valid, offset_km, slowness, frame * HOP)
        beams = Batch.of(records, device)
        picks = detector.scan(beams).picks
        picks = picks[(picks.sample - _BEFORE).abs() < _NEAR_S * RATE_HZ]
        picks = picks[
            best_by(picks.record, picks.probability.nan_to_num(1) - (picks.sample - _BEFORE).abs() / 1e3, len(records))
        ]
        if not len(picks):
            return None

        onset = frame[picks.record] + ((picks.sample - _BEFORE) / HOP).long()
        slowness, sigma_s_km = self._fk(traces, offset_km, onset, slowness[picks.record])
        size = slowness.norm(dim=1)
        speed = elements[0].rate_hz / RATE_HZ
        direction = {
            "azimuth_deg": torch.atan2(*slowness.unbind(1)).rad2deg() % 360,
            "azimuth_sigma_deg": (sigma_s_km / size).rad2deg().clamp(max=180),
            "slowness_s_deg": size * KM_PER_DEG / speed,
            "slowness_sigma_s_deg": sigma_s_km * KM_PER_DEG / speed,
        }
        picks = replace(picks, is_s=direction["slowness_s_deg"] > _S_SLOWNESS_S_DEG)
        return ArrayPicks(records, beams, picks, {name: host(values) for name, values in direction.items()})

    def _triggers(
        self, traces: Tensor, valid: Tensor, offset_km: Tensor
    ) -> tuple[Int[Tensor, " trigger"], Int[Tensor, " trigger"]]:
        """The frames at which the strongest beam leaps above its recent level, and that beam."""
        delay = (-(self.slowness_s_km @ offset_km.T) * FRAME_HZ).round().long()
        lead = -int(delay.min())
        stacker, n_frames = Stacker(delay + lead), traces.shape[1]
        padded = stacker.padded(torch.nn.functional.pad(traces, (lead, 0)), n_frames)
        rows = (stacker.stack(stacker.table(padded, start)) for start in range(0, n_frames, ROW))
        power = torch.cat([row.square_().unflatten(1, (-1, _POOL)).sum(2) for row in rows], 1)
        n_short, n_long = max(round(self.window_s / 2 * FRAME_HZ / _POOL), 1), round(20 * FRAME_HZ / _POOL)
        enough = torch.nn.functional.pad(valid.sum(0)[::_POOL], (0, ROW))[: power.shape[1]] >= FEWEST_ELEMENTS
        # Each beam against its own past: a wrong one feels the first elements early, but never as strongly.
        ratio, beam = sta_lta(power, enough.float().expand_as(power), n_short, n_long).max(0)
        at = local_peaks(ratio * enough, max(2 * n_short, lead // _POOL + n_short), _TRIGGER_RATIO).nonzero()[:, 0]
        return (at - n_short + 1) * _POOL, beam[at]

    def _fk(
        self, traces: Tensor, offset_km: Tensor, frame: Tensor, slowness: Float[Tensor, "trigger 2"]
    ) -> tuple[Tensor, Tensor]:
        """The slowness of greatest beam power near a first guess, on ever finer grids, and its error."""
        length = round((self.window_s + 1) * FRAME_HZ)
        delay = (-(slowness @ offset_km.T) * FRAME_HZ).round().long()
        index = (frame[:, None] - round(FRAME_HZ) + delay)[..., None] + torch.arange(length, device=traces.device)
        cuts = traces[
            torch.arange(len(traces), device=traces.device)[:, None], index.clamp(0, traces.shape[1] - 1)
        ].double()
        cuts = (
            cuts / (cuts.norm(dim=2, keepdim=True) + TINY) * torch.hamming_window(length, device=traces.device).sqrt()
        )
        frequency_hz = torch.fft.rfftfreq(length, 1 / FRAME_HZ, device=traces.device).double()
        used = (frequency_hz > 0.7 * self.band_hz[0]) & (frequency_hz < 1.2 * self.band_hz[1])
        spectra, frequency_hz = torch.fft.rfft(cuts)[..., used], frequency_hz[used]
        axis = torch.linspace(-1, 1, 9, device=traces.device).double()
        trigger = torch.arange(len(frame), device=traces.device)
        for reach in (2, 0.4, 0.08):
            trial = slowness[:, None] + reach * self.step_s_km * torch.cartesian_prod(axis, axis)
            rest_s = -(trial @ offset_km.T) - delay[:, None] / FRAME_HZ
            steering = torch.exp(2j * math.pi * rest_s[..., None] * frequency_hz)
            power, best = (steering * spectra[:, None]).sum(2).abs().square().sum(2).max(1)
            slowness = trial[trigger, best]
        total = spectra.abs().square()
        coherence = (power / (len(traces) * total.sum((1, 2)) + TINY)).clamp(0.02, 0.98)
        usual_hz = (total.sum(1) * frequency_hz).sum(1) / (total.sum((1, 2)) + TINY)
        # Each element's phase is off by what is incoherent, and the plane is fitted across their spread.
        spread_km = (offset_km.square().sum() / 2).sqrt()
        return slowness, ((1 - coherence) / coherence / 2).sqrt() / (2 * math.pi * usual_hz.clamp(min=0.1) * spread_km)


def _steered(
    first: Record, counts: Tensor, valid: Tensor, offset_km: Tensor, slowness: Tensor, sample: Tensor
) -> list[Record]:
    """The unfiltered beam about each trigger, as a vertical-only record with the first element's response."""
    step, element = (torch.arange(*limits, device=counts.device) for limits in ((-_BEFORE, _AFTER), (len(counts),)))
    records = []
    for at, toward in zip(sample.tolist(), slowness, strict=True):
        index = at + (-(offset_km @ toward) * RATE_HZ).round().long()[:, None] + step
        inside = ((index >= 0) & (index < counts.shape[1])).all(0)
        index = index.clamp(0, counts.shape[1] - 1)
        # An element that drops out would leave a step in the beam, so only those with the most data are summed.
        present = valid[element[:, None], index // HOP]
        whole = present.sum(1) == present.sum(1).max()
        beam = host(counts[element[:, None], index][whole].mean(0))
        rows, has = np.zeros((3, len(step))), np.zeros((3, len(step)), bool)
        rows[0], has[0] = beam - np.linspace(beam[0], beam[-1], len(beam)), host(inside & (present[whole].amin(0) > 0))
        start_s = first.start_s + (at - _BEFORE) / first.rate_hz
        records.append(Record(rows, has, (first.channels[0], None, None), start_s, first.rate_hz, first.nyquist_hz))
    return records
