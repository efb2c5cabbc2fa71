"""Each picture shows the numbers that it was given, on labelled axes, and has no side effect."""

import pathlib
import pickle
from dataclasses import replace
from types import SimpleNamespace

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxreg import Solution, Study, analysis, plot, problems, rules
from jaxreg._analysis.curves import ErrorSplit, LCurvePoints, RuleCurve
from jaxreg._analysis.filters import FilterFactors
from jaxreg._analysis.picard import Picard
from jaxreg._analysis.singular import SingularFunctions

STEPS = np.array([0.1, 1.0, 10.0])
ONE, OK, BOUNDARY = np.float64(1), np.int32(0), np.int32(1)


@pytest.fixture(autouse=True)
def no_side_effects(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    before = dict(matplotlib.rcParams)
    yield
    assert dict(matplotlib.rcParams) == before
    for number in plt.get_fignums():
        assert all(ax.get_xlabel() and ax.get_ylabel() for ax in plt.figure(number).axes)
    plt.close("all")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_solution_with_a_band():
    x = np.array([1.0, 3.0, 2.0])
    ax = plot.solution(SimpleNamespace(x=x, lower=x - 1, upper=x + 2), STEPS, x_true=2 * x)
    assert plot.solution(Solution(-x, *[ONE] * 4, OK, OK), STEPS, ax=ax, label="other") is ax
    for name, values in ("solution", x), ("exact", 2 * x), ("other", -x):
        np.testing.assert_array_equal(lines(ax)[name], np.c_[STEPS, values])
    assert ax.lines[1].get_linestyle() != ax.lines[2].get_linestyle()
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*(x - 1), *(x + 2)}
    assert lines(plot.solution(x * 1j))["solution, imaginary part"][:, 1].tolist() == [1, 3, 2]


@pytest.mark.long
def test_a_band_says_its_kind_and_level():
    given = {"param": 1.0, "sigma": 1.0, "level": 0.683}
    bands = {
        "68.3% posterior band": analysis.posterior([[1.0]], [3.0], **given),
        "68.3% band, noise only": analysis.propagated_noise([[1.0]], [3.0], **given),
        "68.3% bootstrap band, noise only": analysis.bootstrap(
            jax.random.key(0), [[1.0]], [3.0], **given
        ),
    }
    for name, band in bands.items():
        assert legend(plot.solution(band)) == ["solution", name]
        assert legend(plot.solution(band, label="mine")) == ["mine", f"mine: {name}"]
    assert legend(plot.solution(replace(band, upper=band.x * np.nan)))[1].endswith("unknown")


def test_a_band_stored_without_a_kind_says_its_level():
    stored = pathlib.Path(__file__).with_name("released") / "analyses.pickle"
    band = jax.device_get(pickle.loads(stored.read_bytes())["posterior"])
    assert legend(plot.solution(band)) == ["solution", "95% band"]
    assert "kind" not in repr(band)


def test_a_study_is_drawn_with_its_spread():
    study = Study(STEPS, STEPS, np.zeros(3, int), STEPS > 5, STEPS, STEPS / 4, ONE)
    ax = plot.solution(study)
    assert legend(ax) == ["mean solution", "± 2 deviations over 2 draws"]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*STEPS / 2, *STEPS * 1.5}


def test_the_band_of_an_image_gets_a_panel():
    x = np.arange(6.0).reshape(2, 3)
    band = SimpleNamespace(x=x, lower=-x, upper=2 * x + 1, level=0.9, kind="posterior")
    data, _ = plot.images(np.ma.masked_equal(x, 4), band)
    assert data.images[0].get_array().mask.tolist() == (x == 4).tolist()
    width = data.figure.axes[-1]
    assert width.get_title("left").split() == "Width of the 90% posterior band".split()  # noqa: SIM905
    np.testing.assert_array_equal(width.images[0].get_array(), 3 * x + 1)
    assert width.images[0].get_clim()[0] == 0
    assert len(plot.images(x, band, ax=plt.subplots(1, 2)[1])) == 2


def test_a_geometric_grid_gets_a_logarithmic_axis():
    even, geometric = np.linspace(0.01, 10, 4), np.array([0.01, 0.1, 1, 10])
    assert [plot.solution(t, t).get_xscale() for t in (even, geometric)] == ["linear", "log"]
    _, ax = plot.images(np.eye(2), np.eye(4), t=(even, geometric))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    edges = ax.collections[0].get_coordinates()[0, :, 0]
    np.testing.assert_allclose(edges, 10 ** np.arange(-2.5, 2))


def test_a_few_bright_pixels_are_not_clipped():
    stars = np.random.default_rng(0).uniform(0, 0.01, (64, 64))
    stars[5, 7] = 1
    assert plot.images(stars, stars)[1].images[0].get_clim()[1] == 1


def test_images_share_a_scale():
    x = np.arange(12, dtype=np.uint8).reshape(3, 4)
    _, restored, exact = plot.images(x, 0.5 * x, x)
    assert restored.images[0].get_clim() == exact.images[0].get_clim()
    assert restored.get_title("left") == "Restored, error 50%"


def test_errors_count_failed_draws():
    study = SimpleNamespace(errors=[0.3, np.nan, 0.1, 0.2], statuses=[0, 7, 0, 0])
    drawn = lines(plot.errors({"GCV": study}))["GCV: median 0.25, 1 of 4 not OK"]
    np.testing.assert_allclose(drawn, [[0.1, 0], [0.1, 0.25], [0.2, 0.5], [0.3, 0.75]])


def test_curves_mark_the_choice():
    curve = LCurvePoints(STEPS, STEPS, 1 / STEPS, ONE, 2 * ONE, 3 * ONE, BOUNDARY)
    assert lines(plot.l_curve(curve))["no corner (BOUNDARY), λ = 1"].tolist() == [[2, 3]]
    curve = RuleCurve(np.arange(3), STEPS, np.int32(1), ONE, 2 * ONE, OK, "Discrepancy")
    drawn = lines(plot.rule_curve(curve))
    assert drawn["choice, k = 1"].tolist() == [[1, 1]] and drawn["target"][0, 1] == 2
    drawn = lines(plot.error_split(ErrorSplit(STEPS, STEPS, 1 / STEPS, STEPS + 1 / STEPS, ONE)))
    assert drawn["best, λ = 1"].tolist() == [[1, 2]] and drawn["noise"][0, 1] == 10
    found = FilterFactors(np.array([np.inf, 2, 1]), np.array([1, 0.8, 0.5]), ONE, OK)
    assert lines(plot.filter_factors(found))["λ = 1"].tolist() == [[2, 0.8], [1, 0.5]]


def test_picard_groups_many_modes():
    gamma = 1 / np.arange(1.0, 5001)
    found = Picard(gamma, 2 * gamma, np.True_, ONE, OK, ONE, np.True_)
    ratios = plot.picard(found).lines[2].get_ydata()
    assert len(ratios) < 100
    np.testing.assert_allclose(ratios, 2)


def test_singular_vectors_of_an_image_are_tiles():
    V = np.random.default_rng(0).normal(size=(4, 5, 3))
    found = SingularFunctions(np.array([0, 4, 9]), STEPS, -V, V, None, None)
    ax = plot.singular_functions(found, side="left")
    np.testing.assert_array_equal(ax.images[1].get_array(), -V[..., 1])
    assert ax.get_xticklabels()[2].get_text() == "$u_{10}$"


@pytest.mark.long
def test_report_of_an_image():
    p = problems.blur(12)
    M, b = np.asarray(p.A.to_dense()), p.b + 1e-3 * np.random.default_rng(0).normal(size=(12, 12))
    figure = plot.report(p.A, b, rules=[rules.Discrepancy(0.012, eta=1.0)], x_true=p.x)
    assert figure.get_suptitle().endswith("the Picard condition holds")
    x = np.asarray(figure.axes[-1].images[0].get_array())
    assert np.linalg.norm(M @ x.ravel() - b.ravel()) == pytest.approx(0.012)
    error = 100 * np.linalg.norm(x - p.x) / np.linalg.norm(p.x)
    assert f"error {error:.3g}%" in figure.axes[-1].get_title("left")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.solution(np.ones((3, 3))), "plot.images"),
        (lambda: plot.solution(STEPS, t=[0, 1]), "t has shape"),
        (lambda: plot.solution(STEPS, ax="left"), "ax must be"),
        (lambda: plot.images(STEPS, STEPS), "2-D image"),
        (lambda: plot.errors([0.1]), "monte_carlo"),
        (lambda: plot.picard(np.eye(2)), "Pass b"),
        (lambda: plot.filter_factors(FilterFactors(STEPS, STEPS, ONE, OK), L=1), "no effect"),
        (lambda: plot.filter_factors(FilterFactors(STEPS, STEPS, STEPS, OK)), "one column"),
        (lambda: plot.report(np.eye(2), np.ones((2, 3))), "one column"),
        (lambda: plot.report(np.eye(2), np.ones(2), rules=[0.1]), "must be a rule"),
        (lambda: plot.report(np.eye(2), np.ones(2), rules={}), "rules is empty"),
        (lambda: plot.report(np.eye(2), np.ones(2), t=STEPS), "t has shape"),
        (lambda: plot.report(np.eye(2), np.ones(2), s=[0, np.nan]), "s must be real and finite"),
        (lambda: plot.images(np.eye(3), np.eye(3), t=STEPS), "one vector an axis"),
        (lambda: plot.images(np.eye(3), np.eye(3), t=(STEPS, [0, 2, 1])), "rise or fall"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
