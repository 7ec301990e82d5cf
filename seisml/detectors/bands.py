"""The classical functions that ``detector=fusion`` reads, in six bands of about an octave.

Every one is a ratio within one record, so gain and instrument cancel before a network sees anything.
"""

from dataclasses import dataclass, fields

import torch
import torch.nn.functional as F
from jaxtyping import Complex, Float, Int
from torch import Tensor

from seisml.detectors.detector import HOP, RATE_HZ
from seisml.detectors.functions import decimating_response, delayed, frame_means, moving_max, moving_sum

BANDS_HZ = ((0.6, 1.4), (1.4, 2.8), (2.8, 5.6), (5.6, 11.0), (11.0, 22.0), (22.0, 45.0))
_DECIMATION = (4, 4, 4, 2, 1, 1)  # low bands need few samples
STEP, BLOCK = 4, 16  # frames in a step of the first stage, and in a block that it opens or shuts
N_COARSE, N_FINE = 24, 46
_RECENT_BLOCKS, _FLOOR_BLOCKS, _FLOOR_REACH = 6, 3, 18  # 3.8 s; the quietest 1.9 s of the last 24 s
_N_KURTOSIS, _N_MOTION, _N_EARLIER_MOTION = 32, 8, 64  # frames
_USUAL_EXCESS = (2.0, 1.4, 1.0, 0.7, 0.5, 0.35)  # of noise over its own floor, which goes as bandwidth ** -0.5
_SIGNAL_REACH, _LEAST_WEIGHT = 6, 4.0  # blocks; the weight keeps noise in the middle band
_QUIET = 1e-7  # far below the noise, to which a batch is scaled


@dataclass(frozen=True)
class Bands:
    """A trace is one band of the vertical or of the horizontals. Levels are logarithms of energy."""

    energy: Float[Tensor, "record 12 frame"]
    motion: Float[Tensor, "record 3 frame"]  # from 2.8 to 22 Hz; zero unless all three components have data
    level: Float[Tensor, "record 12 step"]
    heard: Float[Tensor, "record 12 step"]  # 1 where the trace has data and lies under the Nyquist frequency
    recent: Float[Tensor, "record 12 block"]  # a mean of logs, which forgets a large event as soon as it has left
    floor: Float[Tensor, "record 12 block"]

    @classmethod
    def of(
        cls,
        spectrum: Complex[Tensor, "record 3 frequency"],
        valid: Float[Tensor, "record 3 frame"],
        nyquist_hz: Float[Tensor, " record"],
    ) -> "Bands":
        """Padded with missing data to whole blocks."""
        n_samples, waves = HOP * valid.shape[-1], []
        for band_hz, step in zip(BANDS_HZ, _DECIMATION, strict=True):
            response = decimating_response(n_samples, RATE_HZ, band_hz, step, spectrum.device)
            waves.append(torch.fft.irfft(spectrum[..., : len(response)] * response, n_samples // step))
        motion = (waves[2] + waves[3][..., ::2] + waves[4][..., ::4]) * valid.amin(1, keepdim=True)
        n_horizontal = valid[:, 1:].sum(1, keepdim=True)
        share = torch.cat((valid[:, :1], valid[:, 1:] / n_horizontal.clamp(min=1)), 1)
        traces = []
        for wave, step in zip(waves, _DECIMATION, strict=True):
            by_row = frame_means(wave.square_(), HOP // step).mul_(share)
            traces += [by_row[:, 0], by_row[:, 1] + by_row[:, 2]]
        has = torch.cat((valid[:, :1], n_horizontal.clamp(max=1)), 1)
        energy = torch.stack(traces, 1)
        if overhang := -valid.shape[-1] % BLOCK:
            energy, motion, has = (F.pad(values, (0, overhang)) for values in (energy, motion, has))

        recorded = nyquist_hz[:, None] > 1.15 * energy.new_tensor([low for low, _ in BANDS_HZ])
        heard = (recorded[..., None, None] * frame_means(has, STEP).floor()[:, None]).flatten(1, 2)
        level = frame_means(energy, STEP).add_(_QUIET).log_().mul_(heard)
        total, count = (frame_means(values, BLOCK // STEP) for values in (level, heard))
        own = total / count.clamp(min=1e-3)
        n_recent, n_floor = delayed(moving_sum(count, _RECENT_BLOCKS), 1), moving_sum(count, _FLOOR_BLOCKS)
        recent = torch.where(
            n_recent > 0, delayed(moving_sum(total, _RECENT_BLOCKS), 1) / n_recent.clamp(min=1e-3), own
        )
        calm = torch.where(n_floor > 2, moving_sum(total, _FLOOR_BLOCKS) / n_floor.clamp(min=1), torch.inf)
        past = F.pad(-calm, (_FLOOR_REACH, 0), value=-torch.inf)
        floor = torch.minimum(-moving_max(past, _FLOOR_REACH)[..., : calm.shape[-1]], recent)
        return cls(energy, motion, level, heard, recent, floor)

    @classmethod
    def slowed(cls, spectrum: Tensor, valid: Tensor, nyquist_hz: Tensor, factor: int) -> "Bands":
        """Of the same records sampled so many times more slowly."""
        low = spectrum[..., : (spectrum.shape[-1] - 1) // factor + 1]
        fade = torch.linspace(5, 0, low.shape[-1], device=low.device).clamp(max=1) / factor  # lest the cut ring
        return cls.of(low * fade, frame_means(valid, factor).floor(), factor * nyquist_hz)

    def signal_band(self) -> Float[Tensor, "record block"]:
        """The band, counted from 0, about which the seconds near each block stand out of the noise."""
        level, heard = (frame_means(values, BLOCK // STEP) for values in (self.level, self.heard))
        usual = level.new_tensor(_USUAL_EXCESS).repeat_interleave(2)[:, None]
        excess = (level - self.floor - usual).mul_(heard.floor_()).clamp_(min=0)
        by_band = delayed(moving_sum(excess[:, 0::2] + excess[:, 1::2], 2 * _SIGNAL_REACH + 1), -_SIGNAL_REACH)
        weight = by_band.square_().add_(_LEAST_WEIGHT)
        return (weight * torch.arange(len(BANDS_HZ), device=weight.device)[:, None]).sum(1) / weight.sum(1)

    def joined(self, blocks: Int[Tensor, " kept"]) -> "Bands":
        """These blocks, counted through all records, end to end as one record."""
        parts = (getattr(self, part.name).unflatten(2, (self.floor.shape[2], -1)) for part in fields(self))
        return Bands(*(part.transpose(0, 1).flatten(1, 2).index_select(1, blocks).flatten(1)[None] for part in parts))

    def coarse(self) -> Float[Tensor, "record 24 step"]:
        """For the first stage: log STA/LTA against the last seconds, and against the noise."""
        level, heard = (values.unflatten(2, (-1, BLOCK // STEP)) for values in (self.level, self.heard))
        ratios = [(level - past[..., None]).mul_(heard).flatten(2) for past in (self.recent, self.floor)]
        return torch.cat(ratios, 1).clamp_(-6, 6).mul_(0.5)

    def fine(self) -> Float[Tensor, "record 46 frame"]:
        """For the second stage: both kinds of log STA/LTA (24), horizontal over vertical by band (6), each band's
        share of the energy (6), kurtosis (2), polarisation (3), and which channels and bands have data (5)."""
        heard = self.heard.repeat_interleave(STEP, 2)
        # Low bands swing through zero slowly enough to show in single frames.
        smooth = (moving_sum(self.energy[:, :2], 8) / 8, moving_sum(self.energy[:, 2:4], 4) / 4)
        energy = torch.cat((*smooth, moving_sum(self.energy[:, 4:6], 2) / 2, self.energy[:, 6:]), 1).mul_(heard)
        level = (energy + _QUIET).log_()
        recent, floor = (past.repeat_interleave(BLOCK, 2) for past in (self.recent, self.floor))
        both = heard[:, 0::2] * heard[:, 1::2]
        tilt = (level[:, 1::2] - level[:, 0::2]).mul_(both)
        by_band = (energy[:, 0::2] + energy[:, 1::2]).add_(_QUIET)
        shape = (by_band / by_band.sum(1, keepdim=True)).log_().add_(3).mul_(heard[:, 0::2].maximum(heard[:, 1::2]))
        ratios = torch.cat(((level - recent).mul_(heard), (level - floor).mul_(heard).mul_(0.6), tilt, shape * 0.5), 1)
        # Squashed, so that a mainshock's inputs are not far outside those of small events.
        ratios /= ratios.abs().mul_(0.15).add_(1.5)

        power = (energy[:, 4:6] + energy[:, 6:8] + energy[:, 8:10]).double()
        peakedness = (_N_KURTOSIS * moving_sum(power * power, _N_KURTOSIS) + _QUIET**2) / (
            moving_sum(power, _N_KURTOSIS) ** 2 + _QUIET**2
        )
        has = torch.cat((heard[:, :2], both[:, :1], heard[:, 8::2].maximum(heard[:, 9::2])), 1)
        return torch.cat((ratios, peakedness.float().log_() * heard[:, :2], _polarisation(self.motion), has - 0.5), 1)


def _polarisation(motion: Float[Tensor, "record 3 frame"]) -> Float[Tensor, "record 3 frame"]:
    """How near the motion is to a line, how well vertical and horizontal move together, and whether the horizontal
    motion keeps its direction, which an S wave turns. All ignore the sensor's rotation."""
    z, x, y = motion.unbind(1)
    products = moving_sum(torch.stack((z * z, x * x, y * y, z * x, z * y, x * y), 1), _N_MOTION)
    zz, xx, yy, zx, zy, xy = (products / (products[:, :3].sum(1, keepdim=True) + _QUIET)).unbind(1)
    together = zx * zx + zy * zy
    line = zz * zz + xx * xx + yy * yy + 2 * (together + xy * xy)
    heading = torch.stack((xx - yy, 2 * xy), 1) / (xx + yy + 1e-6)[:, None]
    earlier = delayed(moving_sum(heading, _N_EARLIER_MOTION), _N_MOTION) / _N_EARLIER_MOTION
    shapes = (line - 0.6, together / (zz * (xx + yy) + 1e-6) - 0.25, (heading * earlier).sum(1))
    return 3 * torch.stack(shapes, 1) * (line > 0)[:, None]
