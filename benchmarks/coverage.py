"""How often each band covers the truth, at its worst point."""

import jax
import numpy as np

from benchmarks.harness import Table
from jaxreg import analysis, likelihoods

N, DRAWS = 40, {"Gaussian": 1000, "counts": 100}
T = (np.arange(N) + 0.5) / N
D = np.diff(np.eye(N), 2, axis=0)


def bell(centre, width):
    return np.exp(-0.5 * ((T - centre) / width) ** 2)


TRUTHS = {
    "smooth": 1.5 + np.sin(5 * T),
    "two broad peaks": 0.3 + bell(0.3, 0.1) + 0.7 * bell(0.7, 0.08),
    "a peak as narrow as the blur": 0.5 * np.exp(-T) + 2 * bell(0.55, 0.04),
    "a resonance": 0.1 + 2 / (1 + ((T - 0.45) / 0.05) ** 2),
    "steps": 0.5 + (abs(T - 0.5) < 0.2),
}
BLUR = np.stack([bell(s, 0.04) for s in T]) / (0.04 * N * (2 * np.pi) ** 0.5)


def bands(noise, count, names=TRUTHS):
    """For each truth, its draws' posterior and confidence bands. The noise is about 2%."""
    rng, counts = np.random.default_rng(28), noise == "counts"
    A = 2500 * BLUR if counts else BLUR
    keywords = {"likelihood": likelihoods.Poisson()} if counts else {"sigma": 0.02}

    @jax.jit
    def both(key, b):
        kinds = analysis.posterior, analysis.confidence
        return [kind(A, b, L=D, key=key, draws=100, **keywords) for kind in kinds]

    for name in names:
        x = TRUTHS[name]
        B = rng.poisson(A @ x, (count, N)) if counts else rng.normal(A @ x, 0.02, (count, N))
        each = [both(jax.random.key(k), b + 0.0) for k, b in enumerate(B)]
        yield name, jax.tree.map(lambda *values: np.stack(values), *each)


def coverage(band, x):
    return np.mean((band.lower <= x) & (x <= band.upper), 0)


def run():
    rows = []
    for noise, count in DRAWS.items():
        for name, both in bands(noise, count):
            shares = [coverage(band, TRUTHS[name]) for band in both]
            widths = [np.mean(band.upper - band.lower) for band in both]
            figures = *map(np.min, shares), shares[1].mean()
            rows.append(
                [name, noise, *(f"{v:.0%}" for v in figures), f"{widths[1] / widths[0]:.1f}"]
            )
    header = ["x", "Noise", "`posterior`, worst point", "`confidence`, worst point", "Its mean"]
    yield Table("coverage", [*header, "Its width over the posterior's"], rows)
