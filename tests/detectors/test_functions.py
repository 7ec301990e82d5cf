import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from seisml.detectors import functions
from seisml.detectors.fusion_mlp import scaled
from seisml.detectors.measure import peak_and_period
from seisml.stacking import ROW, Stacker, dense_stack

NOISE = np.random.default_rng(0).normal(size=2000)


@given(st.integers(1, 70), st.integers(1, 200))
def test_moving_sum_and_max_are_the_plain_ones(width, length):
    values = NOISE[:length]
    assert functions.moving_sum(torch.from_numpy(values), width).numpy() == pytest.approx(
        np.convolve(values, np.ones(width))[:length]
    )
    plain = [values[max(index - width, 0) : index + width + 1].max() for index in range(length)]
    assert functions.moving_max(torch.from_numpy(values), width).tolist() == plain


def plain_arc(samples, end, width):
    def product(last):
        past = np.stack([samples[last + 1 - width - lag : last + 1 - lag] for lag in range(1, 5)], axis=1)
        return np.linalg.lstsq(past, samples[last + 1 - width : last + 1])[0].prod()

    return abs(product(end) - product(end - 1)) / abs(product(end))


@pytest.mark.parametrize("is_day", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_functions_stay_exact_after_a_clipped_mainshock(is_day):
    samples = np.random.default_rng(1).normal(size=25 * 86400 if is_day else 5000).astype(np.float32)
    samples[1000:3000] = (1e8 * samples[1000:3000]).clip(-(2**23), 2**23)
    x, exact = torch.from_numpy(samples), samples.astype(float)
    ratio, kurtosis, arc = (
        functions.sta_lta(x * x, torch.ones_like(x), 25, 250),
        functions.kurtosis(x, 64),
        functions.arc(x, 100),
    )
    for end in (900, 2000, 3300, len(x) - 1):
        assert float(ratio[end]) == pytest.approx(
            (exact[end - 24 : end + 1] ** 2).mean() / (exact[end - 274 : end - 24] ** 2).mean(), rel=1e-4
        )
        assert float(kurtosis[end]) == pytest.approx(stats.kurtosis(exact[end - 63 : end + 1]), abs=1e-4)
        assert float(arc[end]) == pytest.approx(plain_arc(exact, end, 100), rel=1e-3)


def test_the_band_pass_is_scipys_causal_butterworth():
    padded = np.pad(NOISE, (0, 2096))
    ours = functions.band_pass(torch.fft.rfft(torch.from_numpy(padded)), len(padded), 100.0, (2.0, 8.0))
    assert ours.numpy() == pytest.approx(
        signal.sosfilt(signal.butter(3, (2, 8), "bandpass", fs=100, output="sos"), padded), abs=1e-9
    )


@pytest.mark.parametrize(
    ("how", "expected"),
    [("none", [1, 2, 3]), ("max", [1 / 3, 2 / 3, 1]), ("range", [0, 0.5, 1]), ("standard", [-1, 0, 1])],
)
def test_the_papers_four_scalings(how, expected):
    assert scaled(torch.tensor([1.0, 2, 3]), how).tolist() == pytest.approx(expected)


@given(st.floats(8, 60), st.floats(0, 6.2))
def test_peak_and_period_of_a_wavelet(period, phase):
    step = torch.arange(400.0)
    peak, found = peak_and_period(
        (3 * torch.sin(2 * np.pi * step / period + phase) * torch.exp(-(((step - 200) / 300) ** 2)))[None]
    )
    assert (float(peak), float(found)) == pytest.approx((3, period), rel=0.08)


@given(st.integers(1, 9), st.integers(1, 40), st.integers(0, 100))
def test_the_fast_stack_is_the_dense_one(n_traces, n_nodes, start):
    generator = torch.Generator().manual_seed(n_traces * n_nodes)
    traces, shift = (
        torch.rand(n_traces, 300, generator=generator),
        torch.randint(90, (n_nodes, n_traces), generator=generator),
    )
    stacker = Stacker(shift)
    assert torch.allclose(
        stacker.stack(stacker.table(traces, start)), dense_stack(traces, shift, start + ROW)[:, start:], atol=1e-5
    )
