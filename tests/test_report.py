"""`plot.report` draws what `solve` finds, on one scale, and flags what has blown up."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from support import relative

from jaxreg import likelihoods, operators, penalties, plot, problems, rules
from jaxreg._search.guard import Sizes, blow_ups

T = np.geomspace(0.02, 3, 16)
S = np.linspace(0.01, 5, 24)
A, X = np.exp(-S[:, None] / T), np.exp(-(np.log(T / 0.3) ** 2))
B = A @ X + 0.01 * np.random.default_rng(0).normal(size=24)

# On the identity, the lasso is a soft threshold at λ² / 2.
I, Y = np.eye(24), np.where(np.arange(24) % 5, 0, 3.0)
NOISY = Y + 0.3 * np.random.default_rng(1).normal(size=24)


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def row(figure, index):
    """0 holds the curves over λ, 1 the residuals, and 2 the data and the solutions."""
    return figure.subfigs[(1, 3, 4)[index]].axes


def drawn(ax):
    """The curve of a panel in the lowest row."""
    return [line for line in ax.lines if len(line.get_xdata()) > 1][-1].get_xydata()


def marks(ax):
    return {line.get_label(): line.get_xydata()[0] for line in ax.lines}


def words(ax):
    return " ".join([ax.get_title("left"), *(text.get_text() for text in ax.texts)])


def tikhonov(A, b, lams):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    return (s / (s**2 + np.reshape(lams, (-1, 1)) ** 2) * (U.T @ b)) @ Vh


def aiming_at(lam):
    """A rule that ends at this λ with the status OK, and the solution there."""
    x = tikhonov(A, B, lam)[0]
    return rules.Discrepancy(np.linalg.norm(A @ x - B), eta=1.0), x


@pytest.mark.long
def test_a_solution_that_has_blown_up_is_flagged_and_sets_no_scale():
    (wild, huge), (good, x), (stiff, flat) = map(aiming_at, (1e-5, 0.02, 1.0))
    assert relative(huge, X) > 10 and relative(x, X) < 0.3
    figure = plot.report(A, B, rules={"wild": wild, "good": good, "stiff": stiff}, t=T, s=S)
    data, *panels = row(figure, 2)
    assert_allclose(drawn(data), np.c_[S, B])
    assert [ax.get_xscale() for ax in row(figure, 2)] == ["linear", "log", "log", "log"]
    for ax, expected in zip(panels, (huge, x, flat), strict=True):
        assert_allclose(drawn(ax), np.c_[T, expected], rtol=1e-4, atol=1e-6)
        assert ax.get_shared_y_axes().joined(ax, panels[0])
    (low, high), both = panels[0].get_ylim(), np.append(x, flat)
    assert low < both.min() and both.max() < high and high - low < 1.2 * np.ptp(both)

    assert ["Blown up" in words(ax) for ax in panels] == [True, False, False]
    assert "Blown up: wild" in [text.get_text() for text in figure.texts]
    times = float(panels[0].texts[-1].get_text().split()[2].replace(",", ""))
    assert times == pytest.approx(np.linalg.norm(huge) / np.linalg.norm(X), rel=0.25)

    corner = row(figure, 0)[1]
    point = np.linalg.norm(A @ x - B), np.linalg.norm(x)
    assert_allclose(marks(corner)["good"], point, rtol=1e-6)
    assert "wild, off the scale" in marks(corner)
    assert point[1] < corner.get_ylim()[1] < 4 * point[1]
    assert corner.child_axes[0].get_ylim()[1] > np.linalg.norm(huge)

    # It takes no sound rule to tell, and rules that agree are not flagged.
    for rule, blown in (wild, True), (good, False):
        figure = plot.report(A, B, rules=[rule] * 3)
        assert ["Blown up" in words(ax) for ax in row(figure, 2)[1:]] == [blown] * 3


def flagged(M, b, xs):
    fits = xs @ M.T / np.linalg.norm(b)
    sizes = Sizes(*(np.linalg.norm(v, axis=1) for v in (xs, fits, fits - b / np.linalg.norm(b))))
    return np.asarray(blow_ups(sizes, sizes)) > 0


def test_the_flag_where_the_data_are_mostly_noise():
    p = problems.shaw(64)
    b = np.asarray(p.b) + 5 * np.random.default_rng(3).normal(size=64)
    xs = tikhonov(np.asarray(p.A), b, np.geomspace(1e-9, 100, 48))
    flags, errors = flagged(np.asarray(p.A), b, xs), np.array([relative(x, p.x) for x in xs])
    assert not flags[errors <= 1].any() and flags[errors > 100].all()


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_flag_agrees_with_the_true_error(correlation):
    rng, i = np.random.default_rng(5), np.arange(64)
    cases = [(p.A, p.x) for p in (problems.shaw(64), problems.heat(64), problems.deriv2(64))]
    blur = np.exp(-((i[:, None] - i) ** 2) / 12)
    cases += [(blur, x) for x in (1.0 * (i % 17 == 8), 1.0 * (abs(i - 30) < 9), np.cos(i / 2))]
    flags, errors = [], []
    for M, x in ((np.asarray(M), np.asarray(x)) for M, x in cases):
        for level in 1e-3, 3e-2:
            noise = signal.lfilter([1], [1, -correlation], rng.normal(size=64))
            b = M @ x + level * noise * np.linalg.norm(M @ x) / np.linalg.norm(noise)
            xs = tikhonov(M, b, np.linalg.norm(M, 2) * np.geomspace(1e-9, 10, 48))
            flags.append(flagged(M, b, xs))
            errors.append(np.linalg.norm(xs - x, axis=1) / np.linalg.norm(x))
    flags, errors = np.array(flags), np.array(errors)
    assert not flags[errors < 0.5].any() and flags[errors > 6].all()
    assert flags[errors > 2].mean() > 0.95


@pytest.mark.long
def test_a_report_of_the_lasso_with_gaps():
    seen = np.arange(24) != 7
    given = [rules.GCV(), rules.Discrepancy(1.5, eta=1.0)]
    b = np.where(seen, NOISY, np.nan)
    figure = plot.report(I, b, rules=given, penalty=penalties.L1(), mask=seen, x_true=Y)
    assert figure.get_suptitle() == "Least squares with the penalty L1"
    changes, corner, lanes = row(figure, 0)
    y = np.where(seen, NOISY, 0)

    def lasso(lam):
        return np.sign(y) * np.maximum(np.abs(y) - np.asarray(lam)[..., None] ** 2 / 2, 0)

    lams, errors = changes.lines[1].get_data()
    xs = lasso(lams)
    assert_allclose(errors, np.linalg.norm(xs - Y, axis=1) / np.linalg.norm(Y), rtol=1e-4)
    assert_allclose(corner.lines[0].get_xdata(), np.linalg.norm(xs - y, axis=1), rtol=1e-4)
    gcv = np.linalg.norm(xs - y, axis=1) / np.maximum(23 - np.count_nonzero(xs, axis=1), 0.023)
    assert np.argmin(lanes.lines[0].get_ydata()) == np.argmin(gcv)

    data, first, second, smaller, larger = row(figure, 2)
    assert_allclose(drawn(data)[:, 1], b)
    assert "1 masked" in words(data)
    lam = marks(changes)["GCV"][0]
    assert_allclose(drawn(first)[:, 1], lasso(lam), atol=1e-4)
    assert np.linalg.norm(drawn(second)[:, 1] - y) == pytest.approx(1.5, rel=1e-3)
    for ax, factor in (smaller, 1 / 4), (larger, 4):
        nearest = np.argmin(np.abs(np.log(lams / lam / factor)))
        assert_allclose(drawn(ax)[:, 1], xs[nearest], atol=1e-4)
    assert_allclose(row(figure, 1)[0].lines[0].get_ydata(), b - lasso(lam), atol=1e-4)


@pytest.mark.slow
def test_a_report_within_bounds():
    figure = plot.report(A, B, rules=[rules.Auto()], bounds=(0, None))
    picard, corner, changes = row(figure, 0)
    assert_allclose(picard.lines[0].get_ydata()[:5], np.linalg.svd(A)[1][:5])

    def nonnegative(lam):
        return optimize.nnls(np.vstack([A, lam * np.eye(16)]), np.append(B, 0 * T))[0]

    assert_allclose(drawn(row(figure, 2)[1])[:, 1], nonnegative(marks(changes)["Auto"][0]), 0, 1e-6)
    middles = changes.lines[0].get_xdata()
    lams = np.sqrt(middles[1:] * middles[:-1])
    assert_allclose(
        corner.lines[0].get_ydata()[1:-1], [np.linalg.norm(nonnegative(v)) for v in lams]
    )


@pytest.mark.slow
def test_a_narrow_peak_within_bounds_has_not_blown_up():
    peak = 1.0 * (np.arange(16) == 8)
    figure = plot.report(A, A @ peak + (B - A @ X) / 100, rules=[rules.Auto()], bounds=(0, None))
    panel = row(figure, 2)[1]
    assert relative(drawn(panel)[:, 1], peak) < 0.3 and "Blown up" not in words(panel)


@pytest.mark.slow
def test_a_report_of_counts_in_an_image_with_two_penalties():
    rates = np.kron([[5.0, 40], [20, 5]], np.ones((3, 3)))
    counts = 1.0 * np.random.default_rng(2).poisson(rates + 2)
    both, likelihood = [penalties.TV(), penalties.Quadratic()], likelihoods.Poisson(2)
    figure = plot.report(operators.identity((6, 6)), counts, penalty=both, likelihood=likelihood)
    assert figure.get_suptitle() == "Poisson likelihood with the penalties TV + Quadratic"
    images = [ax.images[0] for ax in row(figure, 2)[1:]]
    assert len(images) == 3 and len({image.get_clim() for image in images}) == 1
    mean = images[0].get_array() + 2
    assert relative(mean, rates + 2) < relative(counts, rates + 2)
    assert_allclose(row(figure, 1)[0].images[0].get_array(), (counts - mean) / mean**0.5)
    changes = row(figure, 0)[0]
    assert changes.get_xlabel() == "factor on every λ of Auto" and marks(changes)["Auto"][0] == 1


@pytest.mark.slow
def test_a_robust_report_marks_the_outliers():
    keywords = {"likelihood": likelihoods.Huber(0.02), "rules": [rules.GCV()]}
    figure = plot.report(A, B + (np.arange(24) == 9), s=S, **keywords)
    assert row(figure, 1)[0].lines[-1].get_xdata().tolist() == [S[9]]
