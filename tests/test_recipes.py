"""What docs/recipes.md claims beyond its own assertions, which test_docs.py runs."""

import ast
import builtins
import pathlib
import re
import symtable

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
import scipy.stats
from support import difference, graded

import jaxreg

PAGE = (pathlib.Path(__file__).parents[1] / "docs/recipes.md").read_text("utf-8")
RECIPES = re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)
A, B = graded(np.random.default_rng(0), 8, 6, 1e-3), np.random.default_rng(1).standard_normal(8)


def globals_read(scope):
    own = {s.get_name() for s in scope.get_symbols() if s.is_global() and s.is_referenced()}
    return own.union(*map(globals_read, scope.get_children()))


@pytest.mark.parametrize("recipe", RECIPES, ids=range(len(RECIPES)))
def test_a_recipe_needs_no_name_from_another_and_checks_itself(recipe):
    scope = symtable.symtable(recipe, "recipe", "exec")
    bound = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_local()}
    assert globals_read(scope) <= bound | set(vars(builtins))
    assert "assert " in recipe


def by_quadrature(M, b):
    """log ∫ N(b; 0, s² (I + M Mᵀ)) ds / s, less the constant that the page states."""
    m, gaussian = len(b), scipy.stats.multivariate_normal(cov=np.eye(len(b)) + M @ M.T)
    t = np.linspace(-10, 10, 2001)
    density = scipy.integrate.trapezoid(gaussian.pdf(b / np.exp(t)[:, None]) * np.exp(-m * t), t)
    return np.log(density) - np.log(scipy.special.gamma(m / 2) / 2) + m / 2 * np.log(np.pi)


@pytest.mark.parametrize(("scale", "lam"), [(1, 1e-3), (1, 0.3), (20, 0.3), (1, 1e3)])
def test_the_evidence_is_the_log_marginal_likelihood(scale, lam):
    nodes = ast.parse("\n".join(RECIPES)).body
    (function,) = (node for node in nodes if getattr(node, "name", "") == "log_evidence")
    names = {"jnp": jnp, "jaxreg": jaxreg, "rules": jaxreg.rules}
    exec(ast.unparse(function), names)
    expected = by_quadrature(scale * A / lam, B)
    assert float(names["log_evidence"](scale * A, B, lam)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("lam", [0.01, 1.0])
def test_with_a_penalty_it_is_that_of_the_data_beside_its_null_space(lam):
    L = difference(6, 2)
    Q = scipy.linalg.null_space((A @ scipy.linalg.null_space(L)).T)
    S = jaxreg.surrogate(A, B, lam, jaxreg.rules.MarginalLikelihood(), L=L)
    expected = by_quadrature(Q.T @ A @ np.linalg.pinv(L) / lam, Q.T @ B)
    assert -(8 - 2) / 2 * np.log(float(S)) == pytest.approx(expected, abs=1e-8)
