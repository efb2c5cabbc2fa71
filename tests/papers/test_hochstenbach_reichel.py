import functools

import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.optimize import brentq

from benchmarks.papers import hochstenbach_reichel as paper
from benchmarks.papers.hochstenbach_reichel import PUBLISHED, Case
from jaxreg import Status, problems

# Each setting compiles for seconds, so all but one program are left to the slow suite.
MAIN = [Case("4.1", 10, smooth=True), Case("4.2", 10, smooth=True)]


def each(cases):
    def param(case):
        marks = () if case in MAIN else pytest.mark.slow
        return pytest.param(case, marks=marks, id="-".join(map(str, case)))

    return pytest.mark.parametrize("case", [param(case) for case in cases])


@functools.cache
def study(case):
    return jax.device_get(paper.study(case, draws=50 if case.example < "4.3" else 1))


def median(case):
    return np.median(study(case).errors)


def in_numpy(case):
    """The error of the paper's method on the first draw, and ‖projected b‖ / δ."""
    p, level = paper.problem(case.example), paper.NOISE[case.example]
    x_true, delta = np.asarray(p.x), level * np.linalg.norm(p.b)
    b = np.ravel(problems.add_noise(jax.random.fold_in(jax.random.key(0), 0), p.b, level))
    if x_true.ndim == 1:
        matrix = np.asarray(p.A)
        A, At, L = matrix.dot, matrix.T.dot, lambda v: np.diff(v, 2)
    else:
        T = toeplitz(np.exp(-(np.arange(91) ** 2) / 4.5) * (np.arange(91) < 16))
        A = At = lambda v: (T @ v.reshape(91, 91) @ T).ravel() / (4.5 * np.pi)

        def L(v):
            return np.concatenate([np.diff(v.reshape(91, 91), axis=k).ravel() for k in (0, 1)])

    def on_columns(fn, V):
        return np.array([fn(v) for v in V.T]).T

    W = np.vander(np.linspace(0, 1, b.size), 3)
    Q, R = np.linalg.qr(on_columns(A, W))

    def project(v):
        return v - Q @ (Q.T @ v) if case.split else v

    def extended(V, v):
        for _ in range(2):
            v = v - V @ (V.T @ v)
        return np.column_stack([V, v / np.linalg.norm(v)])

    c, V = project(b), np.empty((b.size, 0))
    U = extended(V, c)
    for _ in range(case.steps):
        V = extended(V, At(project(U[:, -1])))
        U = extended(U, project(A(V[:, -1])))
    C = U.T @ project(on_columns(A, V))
    penalty = np.linalg.qr(on_columns(L, V) if case.smooth else V, mode="r")

    def solution(log_lam):
        stacked = np.vstack([C, np.exp(log_lam) * penalty])
        return np.linalg.lstsq(stacked, np.pad(U.T @ c, (0, case.steps)))[0]

    def excess(log_lam):
        return np.linalg.norm(C @ solution(log_lam) - U.T @ c) - case.eta * delta

    x = np.zeros(b.size)
    if np.linalg.norm(c) > case.eta * delta:  # condition (3.4)
        x = V @ solution(brentq(excess, -20, 20))
    if case.split:
        x += W @ np.linalg.solve(R, Q.T @ (b - A(x)))
    return np.linalg.norm(x - x_true.ravel()) / np.linalg.norm(x_true), np.linalg.norm(c) / delta


@each(PUBLISHED)
@pytest.mark.slow
def test_matches_the_method_in_numpy(case):
    error, length = in_numpy(case)
    status = Status.OK if length > case.eta else Status.NOISE_TOO_LARGE
    # σ₁₀ / σ₁ is 1e-12 in baart. Where L makes use of that direction, changing the last bit of A
    # moves NumPy's own error by 1e-5.
    rounding = case == Case("4.1", 10, smooth=True)
    assert study(case).errors[0] == pytest.approx(error, rel=1e-4 if rounding else 1e-5)
    assert np.all(study(case).statuses == status)


@each(case for case in PUBLISHED if case.example < "4.3" and not case.split)
def test_some_draw_rounds_to_the_published_error(case):
    assert np.abs(study(case).errors - PUBLISHED[case]).min() < 0.005
    assert median(case) == pytest.approx(PUBLISHED[case], rel=0.05)


@each([Case("4.2", 5, smooth=False, split=True), Case("4.2", 5, smooth=True, split=True)])
def test_example_4_2_is_fitted_by_w_alone_unless_eta_is_one(case):
    assert np.all(study(case).statuses == Status.NOISE_TOO_LARGE)
    assert in_numpy(case)[1] == pytest.approx(1.01, abs=0.01)
    assert median(case) == pytest.approx(PUBLISHED[case._replace(smooth=False)], rel=0.1)
    if case.smooth:  # the paper's figure for L = I is the fit by W alone, checked above
        errors = study(case._replace(eta=1.0)).errors
        assert errors.min() < PUBLISHED[case] < errors.max()


@each(case for case in PUBLISHED if case.example >= "4.3" and PUBLISHED[case])
def test_stand_in_images_are_restored_about_as_well(case):
    # The images are not the paper's, so only the size of the error can agree.
    assert 1 / 1.5 < median(case) / PUBLISHED[case] < 1.5


@pytest.mark.slow
def test_splitting_helps_the_smooth_image_and_not_the_photograph():
    ramp, photograph = Case("4.3", 20, smooth=True), Case("4.4", 50, smooth=True)
    split = ramp._replace(split=True)
    gain = PUBLISHED[ramp] / PUBLISHED[split]
    assert median(ramp) / median(split) == pytest.approx(gain, rel=0.2)
    assert median(split) < median(split._replace(smooth=False))
    assert median(photograph._replace(split=True)) == pytest.approx(median(photograph), rel=0.02)
