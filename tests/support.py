"""Independent references and problems that many tests share."""

import contextlib
import functools
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxreg import methods, problems, rules
from jaxreg._compat.settings import standard
from jaxreg._solve.arguments import Keywords, prepare

CLASSIC = ["shaw", "phillips", "baart", "deriv2", "inverse_laplace"]
CLASSIC += ["foxgood", "gravity", "heat", "wing", "ursell"]


def relative(actual, expected):
    """‖actual − expected‖ / ‖expected‖."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected).max() or 1.0
    return np.linalg.norm((actual - expected) / scale) / (np.linalg.norm(expected / scale) or 1.0)


def batched_lapack_calls(text):
    """The calls in a lowered program that give LAPACK a stack of matrices."""
    return re.findall(r"custom_call @(?:lapack|blas)_.* : \(tensor<(?:\d+x){3}.*", text)


@contextlib.contextmanager
def compilations():
    """A list of the programs that are compiled meanwhile."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def stacked(A, b, lam, L=None, x0=None):
    """Tikhonov's solution of least norm, by least squares on the stacked system."""
    A = np.asarray(A)
    L = np.eye(A.shape[1]) if L is None else np.asarray(L)
    x0 = np.zeros(A.shape[1]) if x0 is None else np.asarray(x0)
    rhs = np.concatenate([b - A @ x0, np.zeros(len(L))])
    return x0 + np.linalg.lstsq(np.vstack([A, lam * L]), rhs, rcond=1e-13)[0]


def influence(A, lam, L=None):
    """The matrix that maps b to A x."""
    A = np.asarray(A)
    L = np.eye(A.shape[1]) if L is None else np.asarray(L)
    return A @ np.linalg.pinv(np.vstack([A, lam * L]), rcond=1e-13)[:, : len(A)]


def difference(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def normal(rng, shape, complex_=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if complex_ else 0)


def graded(rng, m, n, last=1e-4, complex_=False):
    """A random matrix whose singular values fall geometrically from 1 to `last`."""
    k = min(m, n)
    U, V = (np.linalg.qr(normal(rng, (size, k), complex_))[0] for size in (m, n))
    return U * np.geomspace(1, last, k) @ V.conj().T


def add_noise(b, level, seed=0, draws=None):
    """Noisy data with ‖e‖ = level · ‖b‖, one draw to a row, and that norm."""
    b = np.asarray(b)
    noise = normal(np.random.default_rng(seed), (draws or 1, b.size), np.iscomplexobj(b))
    norm = level * np.linalg.norm(b)
    noise *= norm / np.linalg.norm(noise, axis=1, keepdims=True)
    data = b + noise.reshape(-1, *b.shape)
    return (data if draws else data[0]), norm


@functools.cache
def classic(name, n):
    """(A, x) in NumPy. ursell has no solution, so it gets a smooth one."""
    p = getattr(problems, name)(n)
    return np.asarray(p.A), np.linspace(1, 2, n) if p.x is None else np.asarray(p.x)


def gaussian(n, width):
    """The first column of a Gaussian blur."""
    return np.exp(-0.5 * (np.arange(n) / width) ** 2)


def degenerate(n=16):
    """Square matrices with repeated singular values, and smooth solutions."""
    side = round(n**0.5)
    T, x = scipy.linalg.toeplitz(gaussian(side, 1.3)), 1 + np.sin(np.linspace(0, 3, n))
    wrapped = gaussian(n, 1.5) + np.roll(gaussian(n + 1, 1.5)[:0:-1], 0)
    return {
        "kronecker": (np.kron(T, T), x),
        "circulant": (scipy.linalg.circulant(wrapped), x),
        "identity": (np.eye(n), x),
    }


def showalter(gamma, lam):
    return -jnp.expm1(-((gamma / lam) ** 2))


def balance(solution):
    """A user's surrogate: Regińska's product with a rising price on the degrees of freedom."""
    return jnp.log(solution.residual_norm) + 0.15 * solution.dof


def all_rules(noise_norm, x_true):
    return {
        "Auto": rules.Auto(),
        "Discrepancy": rules.Discrepancy(noise_norm),
        "GCV": rules.GCV(gamma=0.5),
        "LCurve": rules.LCurve(),
        "QuasiOptimality": rules.QuasiOptimality(),
        "Kitagawa": rules.Kitagawa(),
        "UPRE": rules.UPRE(noise_norm),
        "MarginalLikelihood": rules.MarginalLikelihood(),
        "NCP": rules.NCP(),
        "Whiteness": rules.Whiteness(),
        "PenaltyNorm": rules.PenaltyNorm(0.9 * (abs(x_true) ** 2).sum() ** 0.5),
        "Oracle": rules.Oracle(x_true),
        "Minimize": rules.Minimize(balance),
    }


RULES = list(all_rules(1.0, np.ones(1)))

METHODS = {
    "Tikhonov": methods.Tikhonov(),
    "ModifiedTikhonov": methods.ModifiedTikhonov(),
    "DampedSVD": methods.DampedSVD(),
    "Filter": methods.Filter(showalter),
    "TSVD": methods.TSVD(),
    "ModifiedTSVD": methods.ModifiedTSVD(),
    "TruncatedQR": methods.TruncatedQR(),
    "GolubKahan": methods.GolubKahan(),
    "LSQR": methods.LSQR(),
    "Landweber": methods.Landweber(),
    "NuMethod": methods.NuMethod(),
}
COUNTING = ["TSVD", "ModifiedTSVD", "TruncatedQR", "LSQR", "Landweber", "NuMethod"]


def central_difference(fn, step):
    """The derivative at 0 of a function of one number, to fourth order in the step."""
    far_left, left, right, far_right = (fn(k * step) for k in (-2, -1, 1, 2))
    return jax.tree.map(
        lambda a, b, c, d: (8 * (c - b) - (d - a)) / (12 * step), far_left, left, right, far_right
    )


def promised(subject):
    """The manual's tables of what goes together, as {row: {column: whether it does}}."""
    text = (pathlib.Path(__file__).parents[1] / "docs/combinations.md").read_text("utf-8")
    found = {}
    for table in re.findall(rf"^\| {subject} \|.*\n(?:\|.*\n)+", text, re.M):
        header, _, *rows = (
            [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]
            for line in table.splitlines()
        )
        for names, *cells in rows:
            for name in names.split(", "):
                answers = ({"yes": True, "no": False}[cell] for cell in cells)
                found.setdefault(name, {}).update(zip(header[1:], answers, strict=True))
    return found


def whitened_by_learning(A, b):
    """A and b, with the weights that `sigma="auto"` finds."""
    system = _learned(prepare(A, b, 1.0, Keywords(sigma="auto")))
    return np.asarray(system.model.A.to_dense(float)), np.asarray(system.b)


_learned = standard(jax.jit(lambda call: call.task(call.data).problem))
