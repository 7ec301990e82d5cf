"""Characteristic functions, on any batch of traces.

Every window is summed by additions alone. A running total would have to subtract a mainshock out again, and its
rounding error would swamp the quiet that follows.
"""

from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from jaxtyping import Complex, Float
from torch import Tensor

from seisml.batching import tensor

TINY = 1e-20


def moving_sum(values: Float[Tensor, "*batch time"], width: int) -> Float[Tensor, "*batch time"]:
    """The sum of the ``width`` values that end at each one: a suffix of one chunk plus a prefix of the next."""
    n = values.shape[-1]
    if width <= 32 and width.bit_count() == 1:  # quicker by doubling
        total = F.pad(values, (width - 1, 0))
        for step in (1 << bit for bit in range(width.bit_length() - 1)):
            total = total[..., step:] + total[..., :-step]
        return total
    chunks = F.pad(values, (0, -n % width)).unflatten(-1, (-1, width))
    total = chunks.cumsum(-1)
    total[..., 1:, :-1] += chunks[..., :-1, 1:].flip(-1).cumsum(-1).flip(-1)
    return total.flatten(-2)[..., :n]


def delayed(values: Float[Tensor, "*batch time"], steps: int) -> Float[Tensor, "*batch time"]:
    """Moved later, or earlier if ``steps`` is negative, with zeros coming in."""
    n = values.shape[-1]
    return F.pad(values, (steps, 0))[..., :n] if steps >= 0 else F.pad(values, (0, -steps))[..., -n:]


def moving_mean(values: Float[Tensor, "*batch time"], valid: Float[Tensor, "*batch time"], width: int) -> Tensor:
    """Over the valid values among the ``width`` that end at each one."""
    return moving_sum(values * valid, width) / moving_sum(valid, width).clamp(min=1)


def sta_lta(
    energy: Float[Tensor, "*batch time"], valid: Float[Tensor, "*batch time"], n_short: int, n_long: int
) -> Float[Tensor, "*batch time"]:
    """Mean energy in the short window that ends here, over that in the long one just before it; 1 with no past."""
    long = delayed(moving_mean(energy, valid, n_long), n_short)
    has_past = delayed(moving_sum(valid, n_long), n_short) >= min(2 * n_short, n_long)
    return torch.where(has_past, (moving_mean(energy, valid, n_short) + TINY) / (long + TINY), 1.0)


def kurtosis(samples: Float[Tensor, "*batch time"], width: int) -> Float[Tensor, "*batch time"]:
    """Excess kurtosis of the window that ends here: 0 for Gaussian noise."""
    x = samples.double()
    m1, m2, m3, m4 = (moving_sum(power, width) / width for power in (x, x * x, x**3, x**4))
    variance = m2 - m1 * m1
    fourth = m4 - 4 * m1 * m3 + 6 * m1 * m1 * m2 - 3 * m1**4
    return torch.where(variance > 1e-9 * m2, fourth / variance**2 - 3, 0).to(samples.dtype)


def autoregression(
    samples: Float[Tensor, "*batch time"], width: int, order: int = 4
) -> Float[Tensor, "*batch time order"]:
    """Least-squares coefficients that predict each sample of the window that ends here from the ones before it."""
    x = samples.double()
    lagged = [moving_sum(x * delayed(x, lag), width) for lag in range(order + 1)]
    products = [[delayed(lagged[abs(i - j)], min(i, j)) for j in range(order + 1)] for i in range(order + 1)]
    matrix = torch.stack([torch.stack(row, -1) for row in products], -2)
    normal = matrix[..., 1:, 1:] + torch.diag_embed(1e-9 * matrix[..., 1:, 1:].diagonal(dim1=-2, dim2=-1) + TINY)
    return torch.linalg.solve_ex(normal, matrix[..., 1:, 0])[0].nan_to_num()


def arc(samples: Float[Tensor, "*batch time"], width: int) -> Float[Tensor, "*batch time"]:
    """The relative change, from one sample to the next, of the product of four autoregressive coefficients."""
    product = autoregression(samples, width).prod(-1)
    return ((product - delayed(product, 1)).abs() / (product.abs() + TINY)).to(samples.dtype)


@lru_cache(maxsize=64)
def band_response(
    n_samples: int, rate_hz: float, band_hz: tuple[float, float], order: int, device: torch.device
) -> Tensor:
    """A causal Butterworth band-pass at the frequencies of ``rfft``. Causal, so that nothing comes before an onset.

    It is scipy.signal's, written out: importing that package costs every run half a second.
    """
    low, high = np.tan(np.pi * np.array([band_hz[0], min(band_hz[1], 0.47 * rate_hz)]) / rate_hz)
    s = 1j * np.tan(np.pi * np.fft.rfftfreq(n_samples))[:, None]
    poles = -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    response = ((high - low) * s / (s * s + low * high - poles * (high - low) * s)).prod(1)
    return tensor(response, device, torch.complex128)


@lru_cache(maxsize=256)
def decimating_response(
    n_samples: int, rate_hz: float, band_hz: tuple[float, float], step: int, device: torch.device
) -> Tensor:
    """The band-pass up to the new Nyquist frequency, faded out toward it so that the cut does not ring."""
    response = band_response(n_samples, rate_hz, band_hz, 3, device)[: n_samples // step // 2 + 1]
    fade = torch.cos(torch.linspace(0, torch.pi / 2, len(response), device=device)) ** 2 if step > 1 else 1
    return (response * fade / step).to(torch.complex64)


def band_pass(
    spectrum: Complex[Tensor, "*batch frequency"],
    n_samples: int,
    rate_hz: float,
    band_hz: tuple[float, float],
    order: int = 3,
) -> Float[Tensor, "*batch time"]:
    response = band_response(n_samples, rate_hz, band_hz, order, spectrum.device).to(spectrum.dtype)
    return torch.fft.irfft(spectrum * response, n_samples)


def frame_means(values: Float[Tensor, "*batch time"], hop: int) -> Float[Tensor, "*batch frame"]:
    if hop == 1:
        return values
    total = values[..., 0::hop] + values[..., 1::hop]
    for offset in range(2, hop):
        total += values[..., offset::hop]
    return total / hop


def moving_max(values: Float[Tensor, "*batch time"], reach: int) -> Float[Tensor, "*batch time"]:
    """The largest value within ``reach`` steps to either side, by doubling."""
    largest, covered = F.pad(values, (reach, reach), value=-torch.inf), 1
    while covered < 2 * reach + 1:
        step = min(covered, 2 * reach + 1 - covered)
        largest, covered = torch.maximum(largest[..., step:], largest[..., :-step]), covered + step
    return largest
