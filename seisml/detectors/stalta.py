"""``detector=stalta``: peaks of the energy ratio, each moved to its onset by Akaike's criterion."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from seisml.detectors.detector import FRAME_HZ, HOP, Batch, Picks, Scan, local_peaks, windows
from seisml.detectors.functions import TINY, delayed, moving_mean, sta_lta
from seisml.settings import DetectorSettings

_CLEAR_RATIO = 10.0


@dataclass(frozen=True)
class StaLta:
    band_hz: tuple[float, float]
    sta_s: float
    lta_s: float
    threshold: float

    @classmethod
    def for_network(cls, settings: DetectorSettings, threshold: float, aperture_km: float, speed: float) -> "StaLta":
        """Longer paths leave lower frequencies and longer pulses. Durations are nominal, as in ``Batch``."""
        sta_s = min(max(0.03 * math.sqrt(aperture_km * speed), 0.16), 1.0)
        low_hz = max(0.9 / sta_s, 0.8)
        band_hz = (
            (low_hz, min(6 * low_hz, 30.0))
            if settings.band_hz is None
            else (settings.band_hz[0] / speed, settings.band_hz[1] / speed)
        )
        sta_s = settings.sta_s * speed if settings.sta_s else sta_s
        lta_s = settings.lta_s * speed if settings.lta_s else min(max(12 * sta_s, 30 * sta_s**2), 50)
        return cls(band_hz, sta_s, lta_s, threshold)

    def scan(self, batch: Batch) -> Scan:
        n_short, n_long = max(round(self.sta_s * FRAME_HZ), 1), max(round(self.lta_s * FRAME_HZ), 2)
        band = batch.band(self.band_hz)
        energy, valid = batch.vertical_and_horizontal(band)
        # Moved back by the short window, so that the ratio peaks at an onset and not after it.
        ratio = delayed(sta_lta(energy, valid, n_short, n_long), 1 - n_short)
        usable = batch.usable(4 * self.sta_s, 2 * self.sta_s)
        ratio = ratio * usable[:, None]
        strongest = ratio.amax(1)
        record, frame = local_peaks(strongest, 2 * n_short, self.threshold).nonzero().unbind(1)

        rise = windows(ratio, record, frame, n_short).amax(2)
        after = windows(energy, record, frame, 2 * n_short).mean(2)
        horizontal = (rise[:, 1] / rise[:, 0]).log() + (after[:, 1] / (after[:, 0] + TINY)).log()
        # An S wave comes in the coda of its P, so the ground is already shaking more than it was a while ago.
        recent, earlier = (
            moving_mean(energy.sum(1), valid[:, 0], n)[record, (frame - lag).clamp(min=0)]
            for n, lag in ((3 * n_short, 1), (n_long, n_long + n_short))
        )
        in_coda = (recent / (earlier + TINY)).log().clamp(0, 1.5) * (earlier > 0)
        is_s = horizontal + 0.6 * in_coda > 0.75

        first = ((frame - 2 * n_short) * HOP).clamp(min=0)
        power = windows(band, record, first, 7 * n_short * HOP // 2).square()
        rows = batch.valid[record, :, frame] * torch.stack((~is_s, is_s, is_s), 1).clamp(min=0.05)
        sample = first + change_point((power * rows[..., None]).sum(1))
        sigma = n_short * HOP * (0.06 + 0.5 / strongest[record, frame].sqrt()) * (1 + 0.5 * is_s)
        picks = Picks(record, sample.double(), is_s, torch.full_like(sigma, torch.nan), sigma)
        return Scan(picks, (ratio.clamp(min=1).log() / math.log(_CLEAR_RATIO)).clamp(max=1), usable)


def change_point(power: Float[Tensor, "pick sample"]) -> Tensor:
    """Where each window is best split into a quiet part and a loud one, by Akaike's criterion."""
    n = power.shape[1]
    k = torch.arange(1, n, device=power.device)
    before = power.double().cumsum(1)[:, :-1] / k
    after = power.double().flip(1).cumsum(1).flip(1)[:, 1:] / (n - k)
    criterion = k * (before + TINY).log() + (n - k) * (after + TINY).log()
    return 1 + criterion.masked_fill((after <= before) | (k < n // 10) | (k > n - n // 10), torch.inf).argmin(1)
