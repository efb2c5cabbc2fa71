"""What was released keeps working: its signatures, and its pickles.

The files in released/ are from commit cb663ec, and those in released/db3c3e9/ from that commit.
"""

import ast
import dataclasses
import doctest
import importlib
import inspect
import json
import pathlib
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import record
from released.interface import interface
from support import relative, stacked

import jaxreg

FOLDER = pathlib.Path(__file__).with_name("released")
A, X = np.array([[2.0, 0], [0, 1], [1, 1]]), np.array([1.0, 2])


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("folder", [FOLDER, FOLDER / "db3c3e9"], ids=["cb663ec", "db3c3e9"])
def test_every_released_call_still_binds(folder):
    current = interface()
    for name, released in json.loads((folder / "interface.json").read_text("utf-8")).items():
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


def test_stored_operators():
    stored = load("db3c3e9/operators")
    found = jax.jit(lambda: {name: record.products(op) for name, (op, _) in stored.items()})()
    for name, (_, released) in stored.items():
        for now, then in zip(found[name], released, strict=True):
            assert relative(now, then) < 1e-12, name


def test_a_stored_sparse_operator_that_was_prepared():
    stored = load("db3c3e9/prepared_sparse")
    assert_allclose(stored @ np.array([1.0, 2, 3]), record.SPARSE @ [1, 2, 3])
    assert_allclose(stored.T @ np.array([1.0, 2]), record.SPARSE.T @ [1, 2])


def test_stored_options_equal_new_ones():
    stored = load("db3c3e9/options")
    for name, new in record.every_option().items():
        old, _ = stored[name]
        assert jax.tree.structure(old) == jax.tree.structure(new), name
        assert jax.tree.all(jax.tree.map(np.allclose, old, new)), name


@pytest.mark.long
@pytest.mark.parametrize("name", record.every_option())
def test_stored_options_give_the_released_solution(name):
    keywords, released = load("db3c3e9/options")[name]
    assert relative(jaxreg.solve(record.A, record.B, **keywords).x, released) < 1e-2


def test_stored_solutions_with_several_weights():
    results, A, b = load("db3c3e9/results"), record.A, record.B
    two, columns = results["two weights"], results["columns"]
    assert two.param == (0.5, 2.0)
    assert "param=(0.5, 2)" in repr(two)
    assert_allclose(two.x, stacked(A, b, 1, np.vstack([0.5 * np.eye(8), 2 * record.D])), rtol=1e-5)
    assert_allclose(columns.x[:, 1], stacked(A, 2 * b, 2.0))
    assert repr(columns).endswith("status=2 OK)")


def test_other_stored_results():
    results = load("db3c3e9/results")
    assert results.pop("status") is jaxreg.Status.SUSPECT
    assert isinstance(results.pop("warning"), jaxreg.RegularizationWarning)
    for name, result in results.items():
        assert jax.tree.leaves(result), name  # which reads every field
        assert repr(result), name
    assert_allclose(results["tuned"].params.delta, 3)
    assert list(results["comparison"]) == ["0.1", "0.5"]
    gsvd = jax.device_get(results["gsvd"])
    assert_allclose(gsvd.U * gsvd.c @ gsvd.Y, record.A, atol=1e-12)
    for name in "quadrature", "galerkin", "bspline":
        grid = results[name]
        assert_allclose(grid.evaluate(grid.coefficients(lambda t: 0 * t + 2), 0.4), 2, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_stored_regressors():
    ridge, lasso = load("db3c3e9/regressors")
    A, b = record.A, record.B
    assert_allclose(ridge.coef_, stacked(A - A.mean(0), b - b.mean(), ridge.param_))
    assert ridge.status_ is lasso.status_ is jaxreg.Status.OK
    predicted = lasso.predict(A)
    assert relative(predicted, b) < 0.1
    assert relative(lasso.fit(A, b).predict(A), predicted) < 1e-4


@pytest.mark.long
def test_pickles_load_and_compute_before_jaxreg_is_imported():
    """Each file has a process to itself, since only the first to load has to import jaxreg."""
    uses = {
        "analyses": "v['gsvd'].gamma",
        "solution": "repr(v)",
        "db3c3e9/operators": "v['sparse'][0] @ list(range(8))",
        "db3c3e9/options": "__import__('jaxreg').solve([[1]], [1], **v['methods.Filter'][0])",
        "db3c3e9/results": "repr(v)",
        "db3c3e9/regressors": "v[0].predict([[1] * 8])",
    }
    paths = [str(FOLDER.parents[1]), str(FOLDER.parent)]
    for name, use in uses.items():
        script = f"import pickle, sys; sys.path[:0] = {paths}; v = pickle.load(sys.stdin.buffer)"
        stored = (FOLDER / f"{name}.pickle").read_bytes()
        subprocess.run([sys.executable, "-c", f"{script}; {use}"], input=stored, check=True)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("decomposition", "decompose again"),
        ("db3c3e9/decomposition", "decompose again"),
        ("db3c3e9/standard_form", "standard_form again"),
    ],
)
def test_stored_factors_are_a_cache(name, remedy):
    with pytest.raises(ValueError, match=remedy):
        load(name)


def test_a_decomposition_of_this_version_loads():
    again = pickle.loads(pickle.dumps(jaxreg.decompose(A)))
    assert_allclose(jaxreg.solve(again, A @ X, 0.5).x, stacked(A, A @ X, 0.5))


def test_a_pickle_names_a_public_class_by_its_public_module():
    for name in interface():
        module, _, attribute = name.rpartition(".")
        if inspect.isclass(member := getattr(sys.modules.get(module), attribute, None)):
            assert member.__module__ == module
            assert b"jaxreg._" not in pickle.dumps(member)


def test_doctest_finds_every_example():
    """It passes over a method whose class has been given another module than the method's own."""
    package, written, found = pathlib.Path(jaxreg.__file__).parent, set(), set()
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                written.add(ast.get_docstring(node) or "")
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        module = importlib.import_module(name.removesuffix(".__init__"))
        found |= {inspect.cleandoc(t.docstring) for t in doctest.DocTestFinder().find(module)}
    assert not {text for text in written if ">>>" in text} - found
