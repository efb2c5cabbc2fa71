"""What can be shown without a GPU: every route and its gradient lowers for one, in float32."""

import inspect
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import nnls
from support import METHODS, RULES, add_noise, all_rules, batched_lapack_calls, classic, relative

import jaxreg
from jaxreg import methods, operators, rules
from jaxreg._compat import platforms
from jaxreg._compat.sequential import BATCHES_CAN_HANG
from jaxreg._core import lapack
from jaxreg._experiments.references import cases

N = 36
# float32 resolves all of its singular values, so both precisions solve the same problem.
# The columns are scaled unevenly, so that no pivots tie.
MATRIX, X = classic("deriv2", N)
MATRIX, X = MATRIX * np.linspace(10, 13, N), 6 * X + np.sin(np.arange(N) / 4)
BELL = np.outer([1, 2.2, 1], [1, 2.9, 1]) / 20
FACTOR = classic("gravity", 6)[0]


def dense(method, rule="Auto", **keywords):
    def route(A, b):
        param = all_rules(0.01 * jnp.linalg.norm(b), X)[rule]
        return jaxreg.solve(A, b, param, method=METHODS[method], **keywords)

    return MATRIX, lambda A: A, route


def image(numbers, operator, **keywords):
    return numbers, operator, lambda A, b: jaxreg.solve(A, b, rules.GCV(0.1), **keywords)


def blur(boundary):
    return lambda psf: operators.convolution(psf, (6, 6), boundary, symmetric=True)


D = operators.difference(N)
# Every method, every rule on a method whose λ has a derivative, and an L with each kind of path.
PLAIN = [
    *[
        ("Tikhonov", rule)
        for rule in ("Auto", "LCurve", "Kitagawa", "NCP", "Whiteness", "PenaltyNorm")
    ],
    ("ModifiedTikhonov", "QuasiOptimality"),
    ("DampedSVD", "Oracle"),
    ("Filter", "Minimize"),
    ("TruncatedQR", "Discrepancy"),  # Auto needs a gap with this method
    *[(method, "Auto") for method in ("TSVD", "GolubKahan", "LSQR", "Landweber")],
]
GENERAL = [
    ("Tikhonov", "UPRE"),
    *[
        (m, "Discrepancy")
        for m in ("ModifiedTSVD", "TruncatedQR", "GolubKahan", "LSQR", "NuMethod")
    ],
]
WEIGHTS = {"sigma": np.eye(N) + 0.01, "unpenalized": np.ones(N), "x0": 0.5 * X}
ROUTES = {
    **{f"{method}, {rule}": dense(method, rule) for method, rule in PLAIN},
    **{f"{method}, {rule}, L": dense(method, rule, L=D) for method, rule in GENERAL},
    "weights": dense("Tikhonov", "MarginalLikelihood", **WEIGHTS),
    "bounds": dense("Tikhonov", "Discrepancy", bounds=(0.3, None)),
    "kronecker": image(FACTOR, lambda F: operators.kron(F, F)),
    "fft": image(BELL, blur("periodic"), L=operators.gradient((6, 6), "periodic")),
    "dct": image(BELL, blur("reflect"), L=operators.gradient((6, 6))),
    "convolution": image(BELL, blur("zero"), method=methods.GolubKahan(6)),
    "projected Landweber": image(BELL, blur("zero"), method=methods.Landweber(), max_dense=0),
    "sparse": image(
        np.ones(()),
        lambda c: c * operators.as_operator(scipy.sparse.csr_array(MATRIX.astype(np.float32))),
        method=methods.GolubKahan(6),
    ),
}
PLATFORMS = "cuda", "tpu"
QUICK = {"TSVD, Auto"}
ONLY_THE_RULE_IS_NEW = {f"{method}, {rule}" for method, rule in PLAIN[1:] if method == "Tikhonov"}


def test_every_method_and_rule_is_on_a_route():
    methods, rules = map(set, zip(*PLAIN, *GENERAL, strict=True))
    assert methods == set(METHODS)
    assert rules | {"MarginalLikelihood", "GCV"} == set(RULES)


def value_and_gradient(name, dtype):
    numbers, operator, route = ROUTES[name]
    A = operators.as_operator(operator(numbers))
    b = add_noise(A @ X.reshape(A.in_shape), 0.01)[0]

    def loss(numbers, b):
        solution = route(operator(numbers), b)
        return jnp.sum(solution.x**2) + solution.dof, solution

    fn = jax.jit(jax.value_and_grad(loss, (0, 1), has_aux=True))
    return fn, (np.asarray(numbers, dtype), np.asarray(b, dtype))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in ROUTES]
)
@pytest.mark.long
def test_a_route_and_its_gradient_in_float32(name):
    fn, args = value_and_gradient(name, np.float32)
    text = jax.export.export(fn, platforms=PLATFORMS)(*args).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    assert "gesvdj" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert not [line for line in products if line.count("HIGHEST") != 2]
    # Scalars and the user's own constants aside, nothing is computed in double precision.
    wide = r"= stablehlo\.(?!constant|convert|broadcast|reshape)\w+"
    wide += r".*tensor<[\dx]+x(?:f64|complex<f64>)> loc"
    assert not re.findall(wide, text)
    assert re.findall(wide.replace("f64", "f32"), text)

    if name not in ONLY_THE_RULE_IS_NEW:  # a batch of operators lowers too, and cannot hang a CPU
        batch = jax.jit(jax.vmap(fn)).trace(*[np.stack([arg, arg]) for arg in args])
        text = batch.lower(lowering_platforms=PLATFORMS).as_text()
        assert not re.search(r"custom_call @\w*callback", text)
        assert not (BATCHES_CAN_HANG and batched_lapack_calls(batch.lower().as_text()))

    (_, solution), gradients = jax.device_get(fn(*args))
    floats = [v for v in jax.tree.leaves((solution, gradients)) if v.dtype.kind == "f"]
    assert all(v.dtype == np.float32 and np.all(np.isfinite(v)) for v in floats)

    fn, args = value_and_gradient(name, np.float64)
    (_, exact), exact_gradients = fn(*args)
    assert relative(solution.x, exact.x) < 0.01
    for gradient, exact_gradient in zip(gradients, exact_gradients, strict=True):
        assert relative(gradient, exact_gradient) < 0.05


def as_on_cuda(*args, default=None, **branches):
    """In place of `lax.platform_dependent`. Every branch that a GPU takes also runs on a CPU."""
    return branches.get("cuda", default)(*args)


@pytest.fixture
def cuda_branches(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_cuda)


def test_no_program_depends_on_where_it_is_traced():
    sources = pathlib.Path(jaxreg.__file__).parent.rglob("*.py")
    assert not [path for path in sources if "default_backend" in path.read_text("utf-8")]


def test_cuda_gets_no_jacobi_method():
    def lowered(fn):
        return jax.jit(fn).trace(MATRIX[:8, :8]).lower(lowering_platforms=("cuda",)).as_text()

    assert "gesvdj" in lowered(jnp.linalg.svd)
    for fn in lapack.svd, lapack.singular_values, lambda A: lapack.pinv(A, 1e-9):
        assert "cusolver_gesvd_ffi" in lowered(fn) and "gesvdj" not in lowered(fn)
    assert "algorithm = 1" in lowered(lapack.eigh)


def test_cuda_gets_jacobis_method_for_a_batch_of_small_matrices():
    """It has no other that takes them all in one kernel."""

    def lowered(fn, order):
        stack = np.stack([MATRIX[:order, :order]] * 3)
        return jax.jit(jax.vmap(fn)).trace(stack).lower(lowering_platforms=("cuda",)).as_text()

    assert "gesvdj" in lowered(lapack.svd, 32) and "gesvdj" not in lowered(lapack.svd, 33)
    assert "algorithm = 2" in lowered(lapack.eigh, 32)
    assert "algorithm = 1" in lowered(lapack.eigh, 33)


def test_one_export_serves_every_platform():
    def fn(A):
        return lapack.singular_values(A), lapack.eigh(A.T @ A)[0]

    stack = np.stack([MATRIX[:33, :33], MATRIX[3:, 3:]])
    exported = jax.export.export(jax.jit(jax.vmap(fn)), platforms=("cpu", *PLATFORMS))(stack)
    assert "cusolver_gesvd_ffi" in exported.mlir_module()
    sigma, squares = exported.call(stack)
    assert relative(sigma, np.linalg.svd(stack, compute_uv=False)) < 1e-12
    assert relative(squares, np.asarray(sigma)[:, ::-1] ** 2) < 1e-12


@pytest.mark.parametrize("size", [1, 64, 1000])
def test_sums_in_a_fixed_order(size, cuda_branches):
    rng = np.random.default_rng(0)
    values, segments = rng.normal(size=(size, 3)), rng.integers(1, 5, size) ** 2
    members = segments == np.arange(12)[:, None]  # some are empty, and 16 is out of range
    sums = jax.jit(lambda values: platforms.segment_sum(values, segments, 12))
    np.testing.assert_allclose(sums(values), members @ values, atol=1e-12)
    assert "scatter" not in sums.lower(values).as_text()
    gradient = jax.jit(jax.grad(lambda values: jnp.sum(sums(values) ** 2) / 2))(values)
    np.testing.assert_allclose(gradient, members.T @ (members @ values), atol=1e-12)


def test_steps_in_groups_end_where_single_ones_do(cuda_branches):
    def count(end):
        return platforms.inner_loop(lambda i: i < end, lambda i: i + 1, 0 * end)

    ends = np.array([0, 1, 8, 9, 30])
    np.testing.assert_array_equal(jax.jit(jax.vmap(count))(ends), ends)


def test_a_batch_within_bounds_in_lockstep(cuda_branches):
    B = add_noise(MATRIX @ X, 0.01, draws=3)[0]
    batch = jax.jit(jax.vmap(lambda b: jaxreg.solve(MATRIX[:, :9], b, 0.01, bounds=(0, None)).x))
    stacked = np.vstack([MATRIX[:, :9], 0.01 * np.eye(9)])
    assert relative(batch(B), [nnls(stacked, np.pad(b, (0, 9)))[0] for b in B]) < 1e-10


@pytest.mark.slow
def test_the_self_test_passes_on_the_branches_of_a_gpu():
    """In a process of its own, since compiled programs are kept."""
    script = f"""
import jax
{inspect.getsource(as_on_cuda)}
jax.lax.platform_dependent = as_on_cuda
jax.config.update("jax_disable_most_optimizations", True)
from jaxreg.__main__ import main
main(["--self-test"])
"""
    root = pathlib.Path(jaxreg.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "in float32" in done.stdout and done.stdout.count("  ok\n") == len(cases())
