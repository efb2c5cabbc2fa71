"""Random convex problems, each stated once for `solve` and once for CVXPY.

A `Kind` is all that decides the compiled program, and a `Case` is one draw of numbers for it.
"""

import contextlib
import functools
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse as sp

import jaxreg
from jaxreg import Status, likelihoods, methods, operators, penalties

# The shape of x for each operator. The last ones lie on both sides of each change of route.
SMALL = [("matrix", (40,)), ("tall", (20,)), ("wide", (60,)), ("identity", (48,))]
SMALL += [("reflect", (64,)), ("identity", (14, 13)), ("periodic", (12, 12)), ("valid", (14, 14))]
SMALL += [("zero", (12, 11))]
LARGE = [("periodic", (16, 16)), ("periodic", (17, 16)), ("reflect", (20, 20))]
LARGE += [("reflect", (1024,)), ("reflect", (1025,)), ("identity", (3000,)), ("periodic", (1500,))]

PENALTIES = ["TV", "weighted TV", "anisotropic TV", "L1", "weighted L1", "L1 of weighted slopes"]
PENALTIES += ["Huber", "Quadratic", "Entropy", "Custom", "TV and L1"]
LIKELIHOODS = ["squares", "squares", "Huber", "Poisson"]

# Those that can be learned. They are drawn apart, so that the kinds above keep their seeds.
FURTHER = [
    "weighted Smooth",
    "weighted Smooth and L1",
    "weighted smoothed TV",
    "weighted Group",
    "TGV",
]
FURTHER += ["TV over channels", "weighted Smooth of a bank"]
FURTHER_LIKELIHOODS = ["squares", "squares", "squares", "Custom", "Poisson"]

ALLOWED = 1e-2
"""Ten times the default tolerance."""


class Kind(NamedTuple):
    operator: str
    shape: tuple
    penalty: str
    likelihood: str
    bounded: bool
    masked: bool
    method: str
    dtype: str

    def __str__(self):
        extras = ["bounds"] * self.bounded + ["mask"] * self.masked
        size = "x".join(map(str, self.shape))
        return ", ".join([f"{self.operator} {size}", *self[2:4], *extras, *self[6:]])


def kinds(count, seed=0, further=False):
    """Each value of each field comes up equally often, and they are shuffled apart."""
    rng = np.random.default_rng(seed)

    def column(values):
        rounds = [rng.permutation(len(values)) for _ in range(-(-count // len(values)))]
        return [values[i] for i in np.concatenate(rounds)[:count]]

    flags, routes = [False, False, True], ["Newton", "ADMM"]
    terms = (FURTHER, FURTHER_LIKELIHOODS) if further else (PENALTIES, LIKELIHOODS)
    fields = 2 * SMALL + LARGE, *terms, flags, flags, routes, ["float32", "float64"]
    rows = zip(*map(column, fields), strict=True)
    return [Kind(*A, *rest, "default" if A in LARGE else by, dtype) for A, *rest, by, dtype in rows]


def _line(n, psf, boundary):
    """A convolution along one axis, as a sparse matrix."""
    r = len(psf) // 2
    rows = np.arange(r, n - r) if boundary == "valid" else np.arange(n)
    at = rows[:, None] - np.arange(-r, r + 1)
    values = np.broadcast_to(psf, at.shape) * ((at >= 0) & (at < n) | (boundary != "zero"))
    at = (
        np.where(at < 0, -1 - at, np.where(at >= n, 2 * n - 1 - at, at))
        if boundary == "reflect"
        else at % n
    )
    index = np.repeat(np.arange(len(rows)), len(psf))
    return sp.csr_array((values.ravel(), (index, at.ravel())), (len(rows), n))


def _slopes(shape):
    """The forward differences along each axis, with zeros at the far edge."""

    def along(axis):
        n = shape[axis]
        D = sp.diags_array([-np.r_[np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])
        return functools.reduce(
            sp.kron, [D if a == axis else sp.eye(k) for a, k in enumerate(shape)]
        )

    return [sp.csr_array(along(axis)) for axis in range(len(shape))]


def _gradient(shape):
    """`operators.gradient`: the last axis first, and without those zeros."""
    D = sp.vstack(_slopes(shape)[::-1]).tocsr()
    return D[np.flatnonzero(abs(D).sum(1))]


def _signal(rng, shape, sparse):
    if sparse:
        return rng.uniform(0.3, 1, shape) * (rng.random(shape) < 0.15)
    x, grid = np.zeros(shape), np.indices(shape) / np.reshape(shape, (-1,) + (1,) * len(shape))
    for _ in range(4):
        centre = rng.random(len(shape)).reshape((-1,) + (1,) * len(shape))
        x += rng.uniform(0.2, 0.6) * (np.sum((grid - centre) ** 2, 0) < rng.uniform(0.02, 0.1))
    return x + 0.2 * rng.random() * grid[0]


class Case(NamedTuple):
    """The arrays that `solve` gets, rounded to the dtype, and what the reference needs to know.

    Attributes:
        level, unit: x is about level + unit · (numbers near 1).
    """

    kind: Kind
    numbers: dict
    level: float
    unit: float
    notes: str


def draw(kind, seed):
    rng, shape, n = np.random.default_rng(seed), kind.shape, int(np.prod(kind.shape))
    counts, notes = kind.likelihood == "Poisson", []
    if kind.operator == "matrix":
        A = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / rng.uniform(0.5, 3)) ** 2)
        A /= A.sum(1, keepdims=True)
    elif kind.operator in ("tall", "wide"):
        A = rng.normal(size=(60 if kind.operator == "tall" else 25, n)) / n**0.5
        A = np.abs(A) if counts else A
        if rng.random() < 0.3:
            A[:, 1], notes = A[:, 0], ["duplicate"]
    else:
        A = scipy.signal.windows.gaussian(9 if len(shape) == 1 else 5, rng.uniform(0.5, 1.5))
        A /= A.sum()

    x = _signal(rng, shape, "L1" in kind.penalty[-2:] or kind.penalty in ("Entropy", "Custom"))
    if notes:
        x[:2] = 1
    level = 0 if rng.random() < 0.4 else 10 ** rng.uniform(0, 1.5 if counts else 4)
    gain, unit = 10 ** rng.uniform(-6, 6, 2)
    if counts:  # the unit of the data is one count
        gain = 10 ** rng.uniform(0.5, 2.5) / unit
    elif kind.operator == "identity":
        gain = 1
    if kind.operator == "identity":
        unit, gain = unit * gain, 1
    clean = matrix(kind, A) @ (x + level).ravel() * (gain * unit)
    noise = 10 ** rng.uniform(-2.5, -1) * gain * unit
    b = (
        rng.poisson(clean + 0.1 * (seed % 2))
        if counts
        else clean + noise * rng.normal(size=len(clean))
    )
    if kind.likelihood in ("Huber", "Custom"):
        b += (rng.random(len(b)) < 0.1) * rng.normal(size=len(b)) * 10 * gain * unit

    # λ² spans twelve decades from far too small to past λ_max, in the units of each penalty.
    strength = 10 ** rng.uniform(-2.5, 3.5 if rng.random() < 0.3 else 1)
    misfit = gain * unit if counts else (gain * unit) ** 2
    lam = strength * np.sqrt(misfit / unit ** (2 if kind.penalty in ("Huber", "Quadratic") else 1))
    size = _gradient(shape).shape[0] if "slopes" in kind.penalty else shape
    size = -(-n // 3) if "Group" in kind.penalty else size
    decades = rng.choice([1, 2, 4])
    w = 10 ** rng.uniform(-decades / 2, decades / 2, size)
    odd = rng.choice(["", "", "0", "1e5", "inf"])
    # An operator must be finite, and a forced zero may lie outside the bounds or leave no count.
    possible = odd != "inf" or not ("slopes" in kind.penalty or kind.bounded or counts)
    possible &= odd != "inf" or "mooth" not in kind.penalty
    if odd and possible and "weighted" in kind.penalty:
        w = np.where(rng.random(size) < 0.1, float(odd), w)
        notes.append(f"weights of {odd}")

    numbers = {
        "A": A * gain ** (1 / len(shape)) if A.ndim == 1 else A * gain,
        "b": b,
        "lam": lam,
        "w": w,
        "lower": unit * (level + 0.05),
        "upper": unit * (level + 0.7),
        "delta": 1.5 * noise,
        "edge": 0.05 * unit,
        "prior": unit * (level + 0.2),
        "background": 0.1 * (seed % 2),
    }
    numbers = {name: np.asarray(value, kind.dtype) for name, value in numbers.items()}
    numbers["seen"] = (rng.random(len(b)) > 0.2) | (not kind.masked)
    notes += [f"λ {strength:.2g}", f"baseline {level:.2g}", f"{decades} decades"]
    return Case(kind, numbers, level * unit, unit, ", ".join(notes))


def matrix(kind, A):
    if kind.operator == "identity":
        return sp.eye_array(int(np.prod(kind.shape)), format="csr")
    if A.ndim == 2:
        return np.float64(A)
    lines = [_line(n, np.float64(A), kind.operator) for n in kind.shape]
    return sp.csr_array(functools.reduce(sp.kron, lines))


def _positive_part():
    return penalties.Custom(
        lambda z: jnp.sum(jnp.maximum(z, 0)), lambda v, t: v - jnp.clip(v, 0, t)
    )


def _huber(r, delta):
    near = jnp.clip(r, -delta, delta)
    return near * (2 * r - near)


def _smooth(v, bank=False):
    """Σ w h(each forward difference) / δ, which closes over w and δ."""

    def fn(x):
        if bank:
            kernels = np.zeros((x.ndim,) + (2,) * x.ndim, x.dtype)
            for axis, kernel in enumerate(kernels):
                kernel[(1,) * x.ndim], kernel[tuple(int(a != axis) for a in range(x.ndim))] = -1, 1
            steps = operators.filter_bank(kernels, x.shape) @ x
        else:
            steps = [jnp.diff(x, axis=a, append=x.take(np.array([-1]), a)) for a in range(x.ndim)]
        return sum(jnp.sum(v["w"] * _huber(step / v["edge"], 1)) for step in steps) * v["edge"]

    return penalties.Smooth(fn)


def solve(kind, v):
    """jaxreg's solution for these numbers."""
    if kind.operator == "identity":
        A = operators.identity(kind.shape)
    elif v["A"].ndim == 2:
        A = v["A"]
    else:
        psf = functools.reduce(jnp.outer, [v["A"]] * len(kind.shape))
        symmetric = {"symmetric": True} if kind.operator == "reflect" else {}
        A = operators.convolution(psf, kind.shape, kind.operator, **symmetric)
    slopes, shape = operators.gradient(kind.shape), getattr(A, "out_shape", v["b"].shape)
    penalty = {
        "TV": penalties.TV,
        "weighted TV": lambda: penalties.TV(weights=v["w"]),
        "anisotropic TV": lambda: penalties.TV(False),
        "L1": penalties.L1,
        "weighted L1": lambda: penalties.L1(weights=v["w"]),
        "L1 of weighted slopes": lambda: penalties.L1(operators.diagonal(v["w"]) @ slopes),
        "Huber": lambda: penalties.Huber(v["edge"], slopes),
        "Quadratic": lambda: penalties.Quadratic(slopes),
        "Entropy": lambda: penalties.Entropy(v["prior"]),
        "Custom": _positive_part,
        "TV and L1": lambda: [penalties.TV(), penalties.L1()],
        "weighted Smooth": lambda: _smooth(v),
        "weighted Smooth of a bank": lambda: _smooth(v, bank=True),
        "weighted Smooth and L1": lambda: [_smooth(v), penalties.L1()],
        "weighted smoothed TV": lambda: penalties.TV(weights=v["w"], smoothing=v["edge"]),
        "weighted Group": lambda: penalties.Group(
            7 * (np.arange(slopes.shape[1]) // 3), weights=v["w"]
        ),
        "TGV": penalties.TGV,
        "TV over channels": lambda: penalties.TV(channel_axis=-1 if len(kind.shape) > 1 else None),
    }[kind.penalty]()
    likelihood = {
        "squares": lambda: None,
        "Huber": lambda: likelihoods.Huber(v["delta"]),
        "Poisson": lambda: likelihoods.Poisson(v["background"]),
        "Custom": lambda: likelihoods.Custom(lambda u, b: jnp.sum(_huber(u - b, v["delta"]))),
    }[kind.likelihood]()
    return jaxreg.solve(
        A,
        v["b"].reshape(shape),
        (v["lam"], v["lam"] / 2) if isinstance(penalty, list) else v["lam"],
        penalty=penalty,
        likelihood=likelihood,
        bounds=(v["lower"], v["upper"]) if kind.bounded else None,
        mask=v["seen"].reshape(shape) if kind.masked else None,
        method=None if kind.method == "default" else getattr(methods, kind.method)(),
    )


def generalized_variation(u, shape):
    """With a field of its own to minimize over, which has one entry for each difference."""
    x = cp.reshape(u, shape, order="C")
    if len(shape) == 1:
        v = cp.Variable(shape[0] - 1)
        return cp.norm1(cp.diff(x) - v) + 2 * cp.norm1(cp.diff(v))
    (m, n), down, across = (
        shape,
        *(cp.Variable(np.subtract(shape, e)) for e in np.eye(2, dtype=int)),
    )

    def lengths(*parts):
        """Of parts with their first pixel, once each is filled to the whole grid."""
        placed = [np.eye(m, p.shape[0], -i) @ p @ np.eye(p.shape[1], n, j) for p, i, j in parts]
        return cp.sum(cp.norm(cp.vstack([cp.vec(p, "C") for p in placed]), 2, axis=0))

    first = lengths((cp.diff(x, axis=0) - down, 0, 0), (cp.diff(x, axis=1) - across, 0, 0))
    mixed = (cp.diff(down, axis=1) + cp.diff(across, axis=0)) / 2**0.5
    return first + 2 * lengths(
        (cp.diff(down, axis=0), 1, 0), (cp.diff(across, axis=1), 0, 1), (mixed, 0, 0)
    )


def _stated(case, v):
    """CVXPY's problem for u = (x − level) / unit, with an objective of modest size."""
    kind, level, unit = case.kind, case.level, case.unit
    v = {name: value if name == "seen" else np.float64(value) for name, value in v.items()}
    A, b = matrix(kind, v["A"])[np.flatnonzero(v["seen"])], v["b"][v["seen"]]
    u, w, offset = cp.Variable(A.shape[1]), v["w"].ravel(), level / unit
    size, flat, limits = unit * abs(A).sum(1).mean(), A @ np.full(A.shape[1], level), []
    if kind.likelihood == "Poisson":
        mean = (unit / size * A) @ u + (flat + v["background"]) / size
        misfit, scale, limits = 2 * cp.sum(cp.kl_div(b / size, mean)), size, [u >= -offset]
    else:
        r, scale = (unit / size * A) @ u - (b - flat) / size, size**2
        misfit = (
            cp.sum_squares(r)
            if kind.likelihood == "squares"
            else cp.sum(cp.huber(r, v["delta"] / size))
        )
    if kind.bounded:
        limits = [u >= (v["lower"] - level) / unit, u <= (v["upper"] - level) / unit]

    def weighted(lengths):
        return np.where(np.isinf(w), 0, w) @ lengths

    field, G = cp.vstack([D @ u for D in _slopes(kind.shape)]), _gradient(kind.shape)
    lengths = cp.norm(field, 2, axis=0) if len(kind.shape) > 1 else cp.abs(field[0])
    edge, n = v["edge"] / unit, u.size
    triples = cp.reshape(sp.eye_array(n + -n % 3, n) @ (u + offset), (-1, 3), order="C")

    def smooth():
        return sum(w @ cp.huber(D @ u, edge) for D in _slopes(kind.shape)) / edge

    def over_channels():
        return cp.sum(cp.norm(cp.reshape(field[0], (kind.shape[0], -1), order="C"), 2, axis=1))

    if np.isinf(w).any():
        tied = np.flatnonzero(np.isinf(w))
        tied = np.flatnonzero(np.isinf(w).repeat(3)[:n]) if "Group" in kind.penalty else tied
        limits.append(field[:, tied] == 0 if "TV" in kind.penalty else u[tied] == -offset)
    R = {
        "TV": lambda: cp.sum(lengths),
        "weighted TV": lambda: weighted(lengths),
        "anisotropic TV": lambda: cp.norm1(G @ u),
        "L1": lambda: cp.norm1(u + offset),
        "weighted L1": lambda: weighted(cp.abs(u + offset)),
        "L1 of weighted slopes": lambda: weighted(cp.abs(G @ u)),
        "Huber": lambda: unit * cp.sum(cp.huber(G @ u, v["edge"] / unit)),
        "Quadratic": lambda: unit * cp.sum_squares(G @ u),
        "Entropy": lambda: cp.sum(cp.kl_div(u + offset, v["prior"] / unit)),
        "Custom": lambda: cp.sum(cp.pos(u + offset)),
        "TV and L1": lambda: cp.sum(lengths) + cp.norm1(u + offset) / 4,
        "weighted Smooth": smooth,
        "weighted Smooth of a bank": smooth,
        "weighted Smooth and L1": lambda: smooth() + cp.norm1(u + offset) / 4,
        "weighted smoothed TV": lambda: w @ cp.huber(lengths, edge) / (2 * edge),
        "weighted Group": lambda: weighted(cp.norm(triples, 2, axis=1)),
        "TGV": lambda: generalized_variation(u, kind.shape),
        "TV over channels": over_channels if len(kind.shape) > 1 else lambda: cp.sum(lengths),
    }[kind.penalty]()
    return u, cp.Problem(cp.Minimize(misfit + v["lam"] ** 2 * unit / scale * R), limits), misfit


def minimizer(case, numbers=None):
    """CVXPY's u, or None if it fails."""
    u, problem, _ = _stated(case, numbers or case.numbers)
    return _solved(problem, u)


def _solved(problem, u):
    for accuracy in 1e-12, 1e-9:
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL", tol_gap_rel=accuracy, tol_gap_abs=accuracy, tol_feas=accuracy)
            if problem.status in ("optimal", "optimal_inaccurate"):
                return u.value
    return None


class Verdict(NamedTuple):
    """The relative excess of the objective, and the error of x against what varies in it.

    Attributes:
        determined: the objective tells x from the minimizer, by 10⁻⁵ of itself or more.
    """

    excess: float
    error: float
    determined: bool
    resolvable: bool

    @property
    def wrong(self):
        return not (self.excess <= ALLOWED and (self.error <= ALLOWED or not self.determined))

    @property
    def flat(self):
        return self.error > ALLOWED and not self.determined


def judged(case, x, best):
    """x against CVXPY's minimizer."""
    u, problem, misfit = _stated(case, case.numbers)
    kind, offset = case.kind, case.level / case.unit

    def objective(values):
        positive = kind.penalty == "Entropy" or kind.likelihood == "Poisson"
        u.value = np.maximum(values, -offset) if positive else values
        if len(problem.variables()) > 1:  # a field, which has to be the best for this u
            given = u.value
            _solved(cp.Problem(problem.objective, [u == given]), u)
            u.value = given
        with np.errstate(all="ignore"):
            return problem.objective.value, misfit.value

    def in_u(x):
        return (np.float64(x).ravel() - case.level) / case.unit

    finite = np.all(np.isfinite(x))
    ours, (least, fit) = in_u(x) if finite else best, objective(best)
    excess = objective(ours)[0] - least
    # What the dtype can resolve: the minimizer must survive two rounding errors in each entry.
    ulp = np.finfo(kind.dtype).eps * np.abs(best + offset)
    nudged = best + ulp * np.random.default_rng(0).choice([-1, 1], best.size)
    # Where many x fit the data at no penalty, the misfit of the least noise stands in for 0.
    interpolates = least < 1e-9 * best.size
    floor = 1e-5 * best.size if interpolates else least
    variation = max(np.linalg.norm(best - best.mean()), 1e-2 * best.size**0.5)
    resolvable = objective(nudged)[0] - least <= 0.1 * ALLOWED * floor
    resolvable &= np.linalg.norm(ulp) <= 0.1 * ALLOWED * variation

    if not finite:
        return Verdict(np.inf, np.inf, True, bool(resolvable))

    determined = excess > 1e-5 * min(floor, fit + best.size) and not interpolates
    distance = np.linalg.norm(ours - best)
    # There may be many minimizers. A weak pull finds nearer ones, if the objective stays as low.
    scale, first = min(floor, fit + best.size), distance
    for strength in (1e-6, 1e-5, 1e-4) if determined and distance > ALLOWED * variation else ():
        pull = strength * scale / first**2 * cp.sum_squares(u - ours)
        near = _solved(cp.Problem(problem.objective + cp.Minimize(pull), problem.constraints), u)
        if near is not None and objective(near)[0] - least <= 1e-6 * scale:
            distance = min(distance, np.linalg.norm(ours - near))
    error = max(distance - 2 * np.linalg.norm(ulp), 0) / variation
    return Verdict(excess / floor, error, bool(determined), bool(resolvable))


@functools.cache
def solver(kind):
    """From numbers to x, the status and the steps. Under `jit` there is no fallback."""

    def fields(numbers):
        found = solve(kind, numbers)
        return found.x, found.status, found.steps

    return jax.jit(fields)


def outcomes(kind, seeds):
    """For each case that CVXPY solves: the case, the status, the steps and the verdict."""
    for seed in seeds:
        case = draw(kind, seed)
        if (best := minimizer(case)) is not None:
            with jax.enable_x64(kind.dtype == "float64"):
                x, status, steps = solver(kind)(case.numbers)
            yield case, Status(int(status)), int(steps), judged(case, np.asarray(x), best)
