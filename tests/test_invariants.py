"""Seeded property tests of what must always hold."""

import jax
import numpy as np
import pytest
from support import COUNTING, METHODS, RULES, add_noise, all_rules, difference, graded, relative

import jaxreg

M, N, TRIALS = 30, 20, 8
# The first is quick. Every rule chooses a λ somewhere, and every method has a rule.
PAIRS = [("Tikhonov", "Auto"), ("Tikhonov", "LCurve"), ("TSVD", "GCV")]
PAIRS += [("ModifiedTikhonov", "Kitagawa"), ("DampedSVD", "UPRE"), ("Filter", "Discrepancy")]
PAIRS += [("Tikhonov", rule) for rule in RULES if rule not in {rule for _, rule in PAIRS} - {"GCV"}]
PAIRS += [(method, "Discrepancy") for method in METHODS if method not in dict(PAIRS)]
pairs = pytest.mark.parametrize(
    ("method", "rule"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (i > 0)) for i, pair in enumerate(PAIRS)],
)


def trials():
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        A = graded(rng, M, N, 10 ** rng.uniform(-6, -3))
        x = A.T @ rng.standard_normal(M)
        yield rng, A, x, *add_noise(A @ x, 10 ** rng.uniform(-2, -1), seed)


@pairs
@pytest.mark.filterwarnings("ignore::jaxreg.RegularizationWarning")
@pytest.mark.long
def test_scaling_permuting_batching_and_compiling_change_nothing(method, rule):
    def solve(A, b, noise_norm, x):
        return jaxreg.solve(A, b, all_rules(noise_norm, x)[rule], method=METHODS[method])

    def plain(*args):
        return jax.device_get(solve(*args))

    singles, inputs = [], []
    for rng, A, x, b, noise_norm in trials():
        base = plain(A, b, noise_norm, x)
        a, unit = 10.0 ** rng.uniform(-12, 12, 2)
        scaled = plain(a * A, unit * b, unit * noise_norm, x * unit / a)
        assert relative(scaled.x * a / unit, base.x) < 1e-6
        assert scaled.param / (1 if method in COUNTING else a) == pytest.approx(float(base.param))
        if rule not in ("NCP", "Whiteness"):  # which look at the order of the rows
            order = rng.permutation(M)
            assert relative(plain(A[order], b[order], noise_norm, x).x, base.x) < 1e-6
        singles.append(base)
        inputs.append((A, b, noise_norm, x))

    batch = jax.device_get(jax.jit(jax.vmap(solve))(*map(np.stack, zip(*inputs, strict=True))))
    for j, single in enumerate(singles):
        assert relative(batch.x[j], single.x) < 1e-6
        assert (batch.status[j], batch.steps[j]) == (single.status, single.steps)
    j = next(j for j, single in enumerate(singles) if single.status == jaxreg.Status.OK)
    assert relative(batch.x[j], singles[j].x) < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("method", ["Tikhonov", "ModifiedTikhonov", "DampedSVD", "TSVD"])
def test_more_regularization_raises_the_residual_and_lowers_the_penalty(method):
    params = np.arange(N - 1)[::-1] if method in COUNTING else np.geomspace(1e-7, 1e3, 60)
    L = difference(N)
    sweep = jax.jit(
        jax.vmap(
            lambda A, b, p: jaxreg.solve(A, b, p, method=METHODS[method], L=L), (None, None, 0)
        )
    )
    for _, A, _, b, _ in trials():
        path = jax.tree.map(np.asarray, sweep(A, b, params))
        assert np.all(np.diff(path.residual_norm) >= 0)
        assert np.all(np.diff(path.penalty_norm) <= 0)
        assert np.all(np.diff(path.dof) <= 0)
        np.testing.assert_allclose(path.residual_norm, np.linalg.norm(path.x @ A.T - b, axis=1))
