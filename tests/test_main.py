"""python -m jaxreg."""

import os
import pathlib
import re
import subprocess
import sys

import jax
import matplotlib.image
import numpy as np
import pytest

import jaxreg
from jaxreg import Comparison, Study, problems
from jaxreg.__main__ import main
from jaxreg._cli import comparison
from jaxreg._cli.figure import draw
from jaxreg._experiments import references, self_test


@pytest.mark.long
def test_the_command_prints_the_errors_in_float64_and_saves_a_figure(tmp_path):
    options = "--problem shaw --size 16 --noise 0.05 --draws 9 --method tsvd --rule 4 --seed 2"
    settings = {"PYTHONPATH": str(pathlib.Path(jaxreg.__file__).parents[1])}
    settings |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "jaxreg", *options.split()]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert "shaw, n = 16, 5% noise, float64" in done.stdout and "9 solves took" in done.stdout

    p = problems.shaw(16)
    keys = [jax.random.fold_in(jax.random.key(2), i) for i in range(9)]
    B = np.array([problems.add_noise(key, p.b, 0.05) for key in keys])
    U, s, Vh = np.linalg.svd(p.A)
    xs = (B @ U[:, :4] / s[:4]) @ Vh[:4]
    errors = np.linalg.norm(xs - np.asarray(p.x), axis=1) / np.linalg.norm(p.x)
    row = next(line for line in done.stdout.splitlines() if line.startswith("TSVD, 4"))
    assert row.split()[2] == f"{np.median(errors):#.3g}"
    header = next(line for line in done.stdout.splitlines() if line.startswith("Case"))
    key = done.stdout.split("fresh noise")[1]
    assert all(column in key for column in re.split(" {2,}", header))
    assert matplotlib.image.imread(tmp_path / "jaxreg.png").std() > 0.05


def test_the_figure_shows_the_data_and_a_band_that_can_be_seen():
    t = np.linspace(0, 1, 20)
    x, b, one = np.sin(3 * t), np.cos(t), np.ones(2)

    def study(bias):
        fine = np.zeros(2, bool)
        return Study(bias * one, one, 0 * fine, fine, x + bias, np.full(20, 1e-4), bias)

    table = Comparison(("poor", "good"), (study(0.1), study(1e-4)), (0.0, 0.0))
    data, solution, _, error = draw(table, problems.Problem(None, x, b, t, t), b + 0.1, "").axes
    np.testing.assert_array_equal(data.lines[-1].get_xydata(), np.c_[t, b + 0.1])
    assert solution.get_title("left").endswith("good")
    band = error.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [-1e-4, 3e-4])
    assert np.ptp(band) > 0.5 * np.ptp(error.get_ylim())


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--problem deblur --size 32", "--problem ct --size 18"])
def test_total_variation_beats_tikhonov_on_flat_regions(options, tmp_path, capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(comparison, "draw", lambda *args: figures.append(draw(*args)) or figures[0])
    main([*options.split(), "--draws", "2", "--output", str(tmp_path / "image.png")])
    rows = {line.split(",")[0]: line.split() for line in capsys.readouterr().out.splitlines()}
    assert rows["TV"][-2:] == ["2", "OK"] and float(rows["TV"][2]) < float(rows["Quadratic"][2])
    _, exact, best, *_ = (ax.images[0].get_array() for ax in figures[0].axes[:-1])
    shown = np.linalg.norm(best - exact) / np.linalg.norm(exact)
    assert shown == pytest.approx(float(rows["TV"][6]), rel=0.01)


@pytest.mark.slow
def test_an_image_in_float32_whose_draws_all_fail(tmp_path, capsys):
    options = "--problem blur --size 8 --draws 3 --noise 200 --method Tikhonov --rule discrepancy"
    main([*options.split(), "--float32", "--output", str(tmp_path / "blur.svg")])
    printed = capsys.readouterr().out
    assert "8 × 8" in printed and "float32" in printed and "3 NOISE_TOO_LARGE" in printed
    assert "Every draw failed" in (tmp_path / "blur.svg").read_text("utf-8")


@pytest.mark.long
def test_the_self_test_reports_each_failure_and_goes_on(monkeypatch, capsys):
    good = references.cases()["FFT"]
    cases = {
        "broken": good._replace(keywords={"param": "large"}),
        "wrong": good._replace(exact=lambda *args: 1.0001 * good.exact(*args)),
        "right": good,
    }
    monkeypatch.setattr(self_test, "cases", lambda: cases)
    with pytest.raises(SystemExit, match="1"):
        main(["--self-test", "--float64"])
    printed = capsys.readouterr().out
    lines = {line.split()[0]: line for line in printed.splitlines() if line}
    assert "FAILED (TypeError" in lines["broken"] and lines["wrong"].endswith("FAILED")
    assert lines["right"].endswith("ok") and "float64\n" in printed and "1 of 3 passed" in printed


@pytest.mark.long
def test_the_self_test_takes_the_routes_that_it_names():
    words = [
        "Cholesky",
        "the SVD",
        "generalized SVD",
        "TSVD",
        "Tikhonov",
        "Kronecker",
        "FFT",
        "DCT",
    ]
    words += ["GolubKahan", "conjugate gradients", "active-set", "the dual", "Newton steps", "ADMM"]
    words += ["Newton steps", "the SVD", "GolubKahan", "the SVD", "the SVD"]
    for word, case in zip(words, references.cases().values(), strict=True):

        def check(width, word=word, case=case):
            A, b = case.operator(width), np.ones(len(case.matrix(2.0)))
            assert word in jaxreg.explain(A, b, **case.keywords)

        jax.eval_shape(check, 2.0)


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxreg {jaxreg.__version__}\n"


def test_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    printed = capsys.readouterr().out
    assert all(f"--{name}" in printed for name in ("problem", "size", "noise", "draws", "rule"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--problem shore", "Choose from phillips, shaw"),
        ("--rule best", "or a number"),
        ("--noise 1%", "0.01 for 1%"),
        ("--noise nan", "0.01 for 1%"),
        ("--draws 0", "at least 1"),
        ("--size 16 --method tsvd --rule 0.1", "takes a count"),
        ("--problem blur --size 8 --order 2", "0 or 1"),
        ("--penalty tv --method tsvd", "--penalty TV was given with --method TSVD"),
        ("--nonnegative --method tikhonov lsqr", "--nonnegative was given with --method LSQR"),
        ("--penalty tv --order 2", "Drop --order"),
        ("--penalty ridge", "Choose from Quadratic, TV, L1"),
        ("--output figure.doc", "must end in .png"),
        ("--output missing/figure.png", "does not exist"),
    ],
)
def test_bad_options_get_a_message_and_no_traceback(options, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(options.split())
    assert message in capsys.readouterr().err
