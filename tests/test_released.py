"""What was released at commit cb663ec keeps working: its signatures, and its pickles."""

import dataclasses
import json
import pathlib
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from released.interface import interface
from support import relative, stacked

import jaxreg

FOLDER = pathlib.Path(__file__).with_name("released")
A, X = np.array([[2.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2])


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_every_released_call_still_binds():
    current = interface()
    for name, released in json.loads((FOLDER / "interface.json").read_text("utf-8")).items():
        now = current[name]
        positional = [p for p in released if "POSITIONAL" in p]
        assert now[: len(positional)] == positional, name
        assert set(released) <= set(now), name
        assert not [p for p in set(now) - set(released) if p.endswith("required")], name


def test_a_stored_solution():
    solution, x = load("solution"), stacked(A, A @ X, 0.5)
    assert isinstance(solution, jaxreg.Solution)
    assert_allclose(solution.x, x, rtol=1e-6)
    assert_allclose(solution.residual_norm, np.linalg.norm(A @ (x - X)), rtol=1e-5)
    assert repr(solution).endswith("penalty_norm=2.039, dof=1.827, status=OK)")


def test_stored_studies():
    study, comparison = load("study"), load("comparison")
    assert isinstance(study, jaxreg.Study)
    assert "3 draws: 3 OK" in repr(study)
    assert_allclose(study.error_of_mean, relative(study.mean_x, X), rtol=1e-5)
    assert isinstance(comparison, jaxreg.Comparison)
    assert list(comparison) == list(comparison.seconds) == ["0.5", "TSVD, 1"]
    assert_allclose(comparison["0.5"].errors, study.errors)
    assert "0.726" in repr(comparison)


def test_stored_tuning_results():
    tuned = load("tuned")
    assert isinstance(tuned, jaxreg.Tuned)
    assert_allclose([tuned.params["a"], tuned.history[0]], [3, 9], rtol=1e-6)
    blur, rule = load("tuned_operator").params
    assert_allclose(blur @ np.arange(4.0), [1, 3, 6, 8], rtol=1e-6)
    assert isinstance(rule, jaxreg.rules.GCV)


def test_stored_analyses():
    stored, A = load("analyses"), np.asarray(jaxreg.problems.shaw(12).A)
    for result in stored.values():
        assert all(hasattr(result, field.name) for field in dataclasses.fields(result))
        assert repr(result).startswith(type(result).__name__)
    assert_allclose(stored["gsvd"].gamma[:4], np.linalg.svd(A)[1][:4], rtol=1e-4)
    covariance = 0.02**2 / 12 * np.linalg.inv(A.T @ A + 0.1**2 * np.eye(12))
    assert_allclose(stored["posterior"].std, np.diag(covariance) ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_pickles_load_before_jaxreg_is_imported():
    script = "import pickle, sys; [pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    names = [FOLDER / f"{name}.pickle" for name in ("analyses", "solution", "tuned_operator")]
    subprocess.run([sys.executable, "-c", script, *names], check=True)


def test_a_stored_decomposition_is_a_cache():
    with pytest.raises(ValueError, match="decompose again"):
        load("decomposition")
    again = pickle.loads(pickle.dumps(jaxreg.decompose(A)))
    assert_allclose(jaxreg.solve(again, A @ X, 0.5).x, stacked(A, A @ X, 0.5))
