"""Record a release: its interface, and a pickle of each kind of object that a user can store.

With that release on the path, in tests/:  python -c "from released.record import *; record('name')"
"""

import json
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from released.interface import interface

import jaxreg
from jaxreg import analysis, discretize, likelihoods, methods, operators, penalties, rules

FOLDER = pathlib.Path(__file__).parent

# A blur of a step, with a fixed pattern for noise.
A = np.exp(-0.5 * (np.linspace(0, 7, 12)[:, None] - np.arange(8)) ** 2)
X = np.array([1.0, 1, 1, 3, 3, 3, 2, 2])
NOISE = 0.2 * np.cos(np.arange(12) ** 2)
B = A @ X + NOISE
D = np.diff(np.eye(8), axis=0)
SPARSE = np.array([[2.0, 0, 1], [0, 0, 3]])


# Pickles name these functions, so they must stay here.
def quartic(gamma, lam):
    return gamma**4 / (gamma**4 + lam**4)


def akaike(solution):
    return 12 * jnp.log(solution.residual_norm) + solution.dof


def absolute(z):
    return jnp.sum(jnp.abs(z))


def shrink(v, t):
    return v - jnp.clip(v, -t, t)


def every_operator():
    dense, band = operators.as_operator(A), scipy.sparse.csr_array(D)
    psf, line = np.arange(6.0).reshape(2, 3), np.array([1.0, 2, 1])
    found = {
        "dense": dense,
        "diagonal": operators.diagonal(X),
        "identity": operators.identity((2, 3)),
        "difference": operators.difference(8, 2),
        "gradient": operators.gradient((3, 4), "periodic"),
        "convolution": operators.convolution(psf, (4, 5)),
        "separable": operators.convolution(np.outer(line, line), (4, 5), "reflect"),
        "valid": operators.convolution(psf, (4, 5), "valid"),
        "wavelet": operators.wavelet(16, "db2", 2),
        "parallel beam": operators.radon((4, 4), [0.0, 50, 110], 6),
        "fan beam": operators.radon((4, 4), [0.0, 50], 6, source_distance=9, detector_distance=2),
        "sparse": operators.as_operator(band),
        "scattered": jax.jit(operators.as_operator)(sparse.BCOO.fromdense(D)),
        "kron": operators.kron(D[:2, :3], psf),
        "stack": operators.stack(dense, D),
        "algebra": (2 * dense - dense @ operators.diagonal(X)).H,
        "transpose": (1j * operators.difference(8)).T,
    }
    names = "convolution", "separable", "valid", "sparse"
    return found | {f"{name}, prepared": found[name].prepared() for name in names}


def products(operator):
    """A x and Aᴴ y, for a fixed x and y."""
    m, n = operator.shape
    x, y = np.cos(np.arange(n) ** 2), np.sin(np.arange(m) ** 2 + 1)
    return operator @ x.reshape(operator.in_shape), operator.H @ y.reshape(operator.out_shape)


def every_option():
    """Keywords of `solve` that hold every rule, method, penalty and likelihood."""
    noise = float(np.linalg.norm(NOISE))
    choosing = [
        *(rules.Auto(), rules.MarginalLikelihood(), rules.GCV(0.9), rules.UPRE(noise)),
        *(rules.Discrepancy(noise, 1.1), rules.PenaltyNorm(5.5), rules.Oracle(X), rules.LCurve()),
        *(rules.QuasiOptimality(), rules.Kitagawa(), rules.NCP(), rules.Whiteness()),
        rules.Minimize(akaike),
    ]
    filtering = [methods.Tikhonov(), methods.ModifiedTikhonov(), methods.DampedSVD()]
    filtering += [methods.Filter(quartic), methods.GolubKahan(steps=5)]
    counting = [methods.TSVD(), methods.ModifiedTSVD(), methods.TruncatedQR()]
    counting += [methods.LSQR(max_steps=6), methods.Landweber(0.1, max_steps=9)]
    counting += [methods.NuMethod(2.0, max_steps=9)]
    terms = [penalties.Quadratic(D), penalties.L1(operators.difference(8)), penalties.Huber(0.3, D)]
    terms += [penalties.TV(False, "periodic", 0), penalties.Entropy(X)]
    terms += [penalties.Custom(absolute, shrink, D)]
    groups = [
        ("rules", "param", choosing, {}),
        ("methods", "method", filtering, {"param": 0.5}),
        ("methods", "method", counting, {"param": 4}),
        ("penalties", "penalty", terms, {"param": 0.5}),
        ("likelihoods", "likelihood", [likelihoods.Huber(0.1)], {"param": 0.5}),
        ("likelihoods", "likelihood", [likelihoods.Poisson(0.5)], {"param": 0.5}),
    ]
    found = {
        f"{module}.{type(value).__name__}": {keyword: value, **others}
        for module, keyword, values, others in groups
        for value in values
    }
    found["methods.ModifiedTSVD"]["L"] = D
    return found


def every_result():
    two = [penalties.Quadratic(), penalties.Quadratic(D)]
    shaw = jaxreg.problems.shaw(8)
    return {
        "two weights": jaxreg.solve(A, B, (0.5, 2.0), penalty=two),
        "columns": jaxreg.solve(A, np.stack([B, 2 * B], axis=1), np.array([0.5, 2.0])),
        "status": jaxreg.Status.SUSPECT,
        "warning": jaxreg.RegularizationWarning("stored"),
        "comparison": jaxreg.compare(jax.random.key(0), A, X, 0.01, 3, [0.1, 0.5]),
        "tuned": jaxreg.tune(lambda p: (p.delta - 3) ** 2, penalties.Huber(1.0, None), steps=9),
        "problem": shaw,
        "gsvd": jaxreg.gsvd(A, D),
        "bidiagonalization": jaxreg.bidiagonalize(A, B, 3),
        "quadrature": discretize.quadrature(lambda s, t: s + t, (0, 1), 4),
        "galerkin": discretize.galerkin(lambda s, t: s + t, (0, 1), 4),
        "bspline": discretize.bspline(lambda s, t: s + t, (0, 1), 6),
        "picard": analysis.picard(A, B),
        "noise_level": analysis.noise_level(A, B),
        "noise_model": analysis.noise_model(A, B),
        "l_curve": analysis.l_curve(A, B, params=[0.1, 0.5, 1.0]),
        "rule_curve": analysis.rule_curve(A, B, rules.GCV(), params=[0.1, 0.5, 1.0]),
        "error_split": analysis.error_split(A, B, X, params=[0.1, 0.5, 1.0]),
        "filter_factors": analysis.filter_factors(A, B, 0.5),
        "ill_posedness": analysis.ill_posedness(A),
        "singular_functions": analysis.singular_functions(A, 2),
        "posterior": analysis.posterior(A, B, 0.5),
    }


def record(release):
    """Operators and options are stored with what the release computed from them."""
    jax.config.update("jax_enable_x64", True)
    folder = FOLDER / release
    folder.mkdir(exist_ok=True)
    (folder / "interface.json").write_text(json.dumps(interface(), indent=0), "utf-8")
    lasso = jaxreg.sklearn.Regressor(0.5, penalty=penalties.L1(), bounds=(0, None))
    stored = {
        "operators": {k: (v, jax.device_get(products(v))) for k, v in every_operator().items()},
        "options": {k: (v, np.array(jaxreg.solve(A, B, **v).x)) for k, v in every_option().items()},
        "prepared_sparse": operators.as_operator(scipy.sparse.csr_array(SPARSE)).prepared(),
        "results": every_result(),
        "regressors": [jaxreg.sklearn.Regressor(rules.GCV()).fit(A, B), lasso.fit(A, B)],
        "decomposition": jaxreg.decompose(A[:3, :2]),
        "standard_form": jaxreg.standard_form(A[:3, :2], B[:3], D[:1, :2]),
    }
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
