"""JAX's other ways to run a program, and its other kinds of input, give the plain call's result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import (
    METHODS,
    add_noise,
    central_difference,
    compilations,
    difference,
    graded,
    normal,
    relative,
    stacked,
)

import jaxreg
from jaxreg import Status, analysis, methods, operators, rules

long = pytest.mark.long

M, N = 24, 12
RNG = np.random.default_rng(0)
A, D = graded(RNG, M, N, 1e-3), difference(N)
X = A.T @ normal(RNG, M)
DATA, NOISE_NORM = add_noise(A @ X, 0.03, draws=4)
B, KEY = DATA[0], jax.random.key(0)
DISCREPANCY = rules.Discrepancy(NOISE_NORM)


def assert_same(found, expected, tolerance=1e-7):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, jax.device_get((found, expected))), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-10)


def cases(table, *quick):
    marked = [pytest.param(name, marks=[long] * (name not in quick)) for name in table]
    return pytest.mark.parametrize("name", marked)


# Between them, these reach every loop and branch of a solve.
SOLVES = {
    "Auto": {},
    "a root, L": {"param": DISCREPANCY, "L": D},
    "bounds": {"bounds": (-0.1, 0.2)},
    "GolubKahan": {"method": methods.GolubKahan()},
    "GolubKahan, L": {"param": DISCREPANCY, "method": methods.GolubKahan(6), "L": D},
    "iterative": {"param": DISCREPANCY, "max_dense": 0, "tolerance": 1e-10},
    "LSQR": {"param": DISCREPANCY, "method": methods.LSQR(8)},
    "TSVD": {"param": rules.LCurve(), "method": methods.TSVD()},
    "TruncatedQR": {"param": DISCREPANCY, "method": methods.TruncatedQR()},
    "NuMethod": {"param": DISCREPANCY, "method": methods.NuMethod()},
    "Filter": {"param": rules.Oracle(X), "method": METHODS["Filter"]},
}
DIFFERENTIATED = ["Auto", "a root, L", "bounds", "GolubKahan", "LSQR", "iterative"]


def solve(name, A, b):
    return jaxreg.solve(A, b, **SOLVES[name])


def on_each_device(fn):
    """(A, DATA) ↦ fn(A, b) for each row b, with A shared."""

    def local(A, rows):
        return jax.tree.map(lambda y: y[None], fn(A, rows[0]))

    mesh = jax.make_mesh((4,), ("draws",))
    specs = jax.P(), jax.P("draws")
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=specs[1])
    return mesh, mapped, jax.device_put((A, DATA), tuple(jax.NamedSharding(mesh, s) for s in specs))


@cases(SOLVES, "Auto")
def test_a_solve_inside_shard_map(name):
    _, mapped, args = on_each_device(lambda A, b: solve(name, A, b))
    found, plain = jax.device_get(jax.jit(mapped)(*args)), jax.jit(solve, static_argnums=0)
    for i, b in enumerate(DATA):
        assert_same(jax.tree.map(lambda v, i=i: v[i], found), plain(name, A, b))
    assert not found.status.all()


@cases(DIFFERENTIATED)
def test_a_gradient_through_shard_map(name):
    mesh, mapped, args = on_each_device(lambda A, b: jnp.sum(jnp.sin(solve(name, A, b).x)))
    moves = A * normal(np.random.default_rng(1), A.shape), NOISE_NORM * DATA[::-1]
    both = jax.jit(jax.value_and_grad(lambda *args: mapped(*args).sum(), (0, 1)))

    def at(t):
        moved = (A + t * moves[0], DATA + t * moves[1])
        return jax.device_get(both(*jax.device_put(moved, tuple(v.sharding for v in args))))

    with jax.set_mesh(mesh):
        slope = sum(map(np.vdot, at(0.0)[1], moves))
        assert relative(slope, central_difference(lambda t: at(t)[0], 1e-6)) < 1e-5


def through_standard_form(A, b):
    form = jaxreg.standard_form(A, b, D)
    return form.A, form.b, form.back(np.ones(form.A.shape[1]))


GRID = np.geomspace(0.01, 1, 5)
AROUND_SOLVE = {
    "gsvd": lambda A, b: jaxreg.gsvd(A, D).c,
    "standard_form": through_standard_form,
    "decompose": lambda A, b: jaxreg.solve(jaxreg.decompose(A, D), b, 0.1),
    "surrogate": lambda A, b: jaxreg.surrogate(A, b, 0.1, rules.GCV()),
    "bidiagonalize": lambda A, b: jaxreg.bidiagonalize(A, b, 3),
    "bootstrap": lambda A, b: analysis.bootstrap(KEY, A, b, 0.1),
    "effective_rank": lambda A, b: analysis.effective_rank(A, b, 0.1),
    "error_split": lambda A, b: analysis.error_split(A, b, X, params=GRID),
    "filter_factors": lambda A, b: analysis.filter_factors(A, b, 0.1),
    "ill_posedness": lambda A, b: analysis.ill_posedness(A),
    "l_curve": lambda A, b: analysis.l_curve(A, b, params=GRID),
    "noise_level": lambda A, b: analysis.noise_level(A, b),
    "numerical_rank": lambda A, b: analysis.numerical_rank(A, 0.02),
    "picard": lambda A, b: analysis.picard(A, b),
    "posterior": lambda A, b: analysis.posterior(A, b, 0.1),
    "propagated_noise": lambda A, b: analysis.propagated_noise(A, b, 0.1),
    "resolution": lambda A, b: analysis.resolution(A, b, 0.1),
    "rule_curve": lambda A, b: analysis.rule_curve(A, b, rules.GCV(), params=GRID),
    "singular_functions": lambda A, b: analysis.singular_functions(A, 3).gamma,
}


@cases(AROUND_SOLVE, "gsvd")
def test_rows_spread_over_the_default_mesh(name):
    mesh = jax.make_mesh((4,), ("rows",))
    spread = jax.device_put((A, B), jax.NamedSharding(mesh, jax.P("rows")))
    expected = AROUND_SOLVE[name](A, B)
    assert_same(AROUND_SOLVE[name](*spread), expected)
    with jax.set_mesh(mesh):  # as a context, it also holds for arguments that are not on it
        traced = jax.eval_shape(lambda: AROUND_SOLVE[name](A, B))
    assert jax.tree.structure(traced) == jax.tree.structure(expected)


@long
@pytest.mark.parametrize("name", ["Auto", "a root, L", "bounds", "LSQR"])
def test_debug_nans_without_jit(name):
    with jax.debug_nans(), jax.disable_jit():
        found = solve(name, A, B)
    assert_same(found, jax.jit(solve, static_argnums=0)(name, A, B))


@long
@pytest.mark.parametrize("name", ["Auto", "a root, L"])
def test_a_gradient_with_debug_nans_without_jit(name):
    def loss(A, b):
        return jnp.sum(jnp.sin(jax.jit(solve, static_argnums=0)(name, A, b).x))

    with jax.debug_nans(), jax.disable_jit():
        gradients = jax.grad(loss, (0, 1))(A, B)
    moves = A * normal(np.random.default_rng(1), A.shape), NOISE_NORM * B[::-1]
    along = central_difference(lambda t: float(loss(A + t * moves[0], B + t * moves[1])), 1e-5)
    assert relative(sum(map(np.vdot, gradients, moves)), along) < 1e-5


@pytest.mark.parametrize("dtype", [jnp.bfloat16, pytest.param(jnp.float16, marks=long)])
def test_parameters_in_half_precision(dtype):
    A32, b = np.float32(A), np.float32(B)
    lam, noise_norm = np.asarray(0.1, dtype), jnp.asarray(NOISE_NORM, dtype)
    for given in lam, jnp.asarray(lam):
        fixed = jaxreg.solve(A32, b, given)
        assert fixed.x.dtype == fixed.param.dtype == np.float32
        assert relative(fixed.x, stacked(A, B, float(lam))) < 1e-4
    chosen = jaxreg.solve(A32, b, rules.Discrepancy(noise_norm))
    assert chosen.x.dtype == np.float32
    residual = np.linalg.norm(A @ np.asarray(chosen.x) - B)
    assert residual == pytest.approx(1.01 * float(noise_norm), rel=1e-4)
    traced = jax.eval_shape(lambda v: jaxreg.solve(A32, b, rules.UPRE(v)), noise_norm)
    assert traced.x.dtype == np.float32


ROWS, COLUMNS = [f"t{i}" for i in range(M)], [f"x{j}" for j in range(N)]
FRAME, SERIES = pd.DataFrame(A, ROWS, COLUMNS), pd.Series(B, ROWS)
BACKWARDS = pd.Series(np.ones(N), COLUMNS[::-1])


@pytest.mark.parametrize(
    "arguments",
    [
        {"b": SERIES[::-1]},
        {"b": pd.DataFrame(DATA.T, ROWS)[::-1]},
        {"sigma": 1 + SERIES[::-1] ** 2},
        {"mask": SERIES[::-1] > -1},
        {"x0": BACKWARDS},
        {"unpenalized": BACKWARDS},
        {"bounds": (None, BACKWARDS)},
        {"L": pd.DataFrame(D, columns=COLUMNS[::-1])},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_pandas_labels_in_different_orders_are_refused(arguments):
    with pytest.raises(ValueError, match=r"same labels in different orders.*reindex"):
        jaxreg.solve(**{"A": FRAME, "b": SERIES, "param": 0.1} | arguments)


def test_pandas_labels_in_one_order_are_accepted():
    assert relative(jaxreg.solve(FRAME[::-1], SERIES[::-1], 0.1).x, stacked(A, B, 0.1)) < 1e-12


def restored(fn, *args):
    """fn, exported for such arguments, as another process would load it."""
    return jax.export.deserialize(jax.export.export(jax.jit(fn))(*args).serialize())


def test_an_exported_solve_takes_an_operator_and_a_rule_and_returns_a_solution():
    def fn(A, b, rule, L):
        return jaxreg.solve(A, b, rule, L=L)

    args = operators.as_operator(A), B, DISCREPANCY, operators.difference(N)
    solution = restored(fn, *args).call(args[0], DATA[1], rules.Discrepancy(0.1), args[3])
    assert isinstance(solution, jaxreg.Solution) and solution.status == Status.OK
    assert relative(solution.x, stacked(A, DATA[1], float(solution.param), D)) < 1e-10
    assert np.linalg.norm(A @ np.asarray(solution.x) - DATA[1]) == pytest.approx(0.101)


PSF = np.outer([1, 2, 1], [1, 2, 1]) / 16
PYTREES = {
    "Study": lambda: jaxreg.monte_carlo(KEY, A, X, 0.01, 3, 0.1),
    "Comparison": lambda: jaxreg.compare(KEY, A, X, 0.01, 3, [0.1, 0.2]),
    "Tuned": lambda: jaxreg.tune(lambda v: (v["a"] - 1) ** 2, {"a": 0.0}),
    "Decomposition": lambda: jaxreg.decompose(A, D),
    "factorizations": lambda: (jaxreg.gsvd(A, D), jaxreg.standard_form(A, B, D)),
    "rules": lambda: (rules.Auto(), rules.GCV(0.5), rules.Oracle(X), rules.Discrepancy()),
    "methods": lambda: [method for name, method in METHODS.items() if name != "Filter"],
    "operators": lambda: (
        operators.stack(operators.convolution(PSF, (5, 4), "reflect"), operators.gradient((5, 4))),
        2 * operators.kron(A, A).H,
        operators.as_operator(scipy.sparse.csr_array(A)) @ operators.diagonal(X),
        operators.identity(3) + operators.identity(3),
    ),
    "analyses": lambda: (
        [AROUND_SOLVE[name](A, B) for name in AROUND_SOLVE if name in analysis.__all__],
        analysis.singular_functions(A, 3),
    ),
}


@cases(PYTREES, "rules", "methods", "operators", "Comparison")
def test_a_result_or_an_argument_keeps_its_structure_in_an_export(name):
    shapes = jax.eval_shape(PYTREES[name])
    exported = restored(lambda tree: tree, shapes)
    assert exported.out_tree == jax.tree.structure(shapes)
    assert exported.in_tree == jax.tree.structure(((shapes,), {}))


def test_what_cannot_be_exported_says_what_to_do():
    with pytest.raises(TypeError, match=r"Filter\.fn holds a function.*close over"):
        restored(lambda method: 0.0, METHODS["Filter"])


def test_an_export_names_its_types_and_notices_other_fields():
    solution = jaxreg.Solution(*np.zeros(len(dataclasses.fields(jaxreg.Solution))))
    stored = jax.export.export(jax.jit(lambda s: s))(solution).serialize()
    assert b"jaxreg.Solution" in stored
    with pytest.raises(ValueError, match="Export it again"):
        jax.export.deserialize(stored.replace(b'"dof"', b'"fod"'))


@pytest.mark.parametrize(
    "keywords",
    [{}, pytest.param({"L": D, "param": rules.GCV()}, marks=long)],
    ids=["default", "L"],
)
def test_dropping_a_row_compiles_nothing(keywords):
    jaxreg.solve(A, B, **keywords)
    for rows in M - 1, M - 2:
        with compilations() as seen:
            solution = jaxreg.solve(A[:rows], B[:rows], **keywords)
        assert not seen
        x = stacked(A[:rows], B[:rows], float(solution.param), keywords.get("L"))
        assert relative(solution.x, x) < 1e-10
