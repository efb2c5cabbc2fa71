"""Nine kinds of noise that instruments make.

`NOISES[kind](rng, b, level, draws)` returns `draws` noisy copies of the exact data `b`, as rows.
The noise has a mean square norm of (level ‖b‖)², not counting the outliers.
"""

from collections.abc import Callable

import numpy as np
from scipy import signal

Noise = Callable[[np.random.Generator, np.ndarray, float, int], np.ndarray]

OUTLIER = 30  # in deviations of the other points


def _deviation(b: np.ndarray, level: float) -> float:
    return level * float(np.linalg.norm(b)) / len(b) ** 0.5


def white(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    return b + _deviation(b, level) * rng.standard_normal((draws, len(b)))


def autoregressive(correlation: float) -> Noise:
    def noisy(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
        shocks = rng.standard_normal((draws, len(b)))
        shocks[:, 1:] *= (1 - correlation**2) ** 0.5
        return b + _deviation(b, level) * signal.lfilter([1], [1, -correlation], shocks)

    return noisy


def moving_average(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    """White noise behind an instrument's filter, which averages five points."""
    shocks = rng.standard_normal((draws, len(b) + 4))
    return b + _deviation(b, level) * signal.lfilter(np.full(5, 5**-0.5), [1], shocks)[:, 4:]


def pink(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    """Power 1/f, cut from a record twice as long so that it is not periodic."""
    m = len(b)
    gain = np.append(0, np.arange(1, m + 1) ** -0.5)
    gain /= np.linalg.norm(np.fft.irfft(gain))
    noise = np.fft.irfft(gain * np.fft.rfft(rng.standard_normal((draws, 2 * m))))
    return b + _deviation(b, level) * noise[:, :m]


def relative(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    return b * (1 + level * rng.standard_normal((draws, len(b))))


def counting(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    """Poisson counts of |b|, with the sign and the units of b."""
    quantum = (level * np.linalg.norm(b)) ** 2 / np.abs(b).sum()
    return np.sign(b) * quantum * rng.poisson(np.abs(b) / quantum, (draws, len(b)))


def outliers(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    """White noise, with 3% of the points far off, and at least one."""
    ranks = rng.permuted(np.tile(np.arange(len(b)), (draws, 1)), axis=1)
    return _spoiled(rng, b, level, ranks < max(1, round(0.03 * len(b))))


def early_outlier(rng: np.random.Generator, b: np.ndarray, level: float, draws: int) -> np.ndarray:
    """White noise, with one of the first five points far off."""
    return _spoiled(rng, b, level, np.arange(len(b)) == rng.integers(5, size=(draws, 1)))


def _spoiled(rng: np.random.Generator, b: np.ndarray, level: float, bad: np.ndarray) -> np.ndarray:
    errors = OUTLIER * _deviation(b, level) * rng.choice([-1, 1], bad.shape)
    return white(rng, b, level, len(bad)) + bad * errors


NOISES: dict[str, Noise] = {
    "white": white,
    "AR 0.5": autoregressive(0.5),
    "AR 0.9": autoregressive(0.9),
    "moving average": moving_average,
    "1/f": pink,
    "relative": relative,
    "counting": counting,
    "outliers": outliers,
    "early outlier": early_outlier,
}
