"""`python -m jaxreg --self-test`: each route and its gradient on this device, against NumPy."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import eps
from jaxreg._core.solution import Solution, Status
from jaxreg._experiments.references import NOISE, Case, cases
from jaxreg._solve.solve import solve

Program = Callable[..., tuple[Any, Solution]]

_WIDTH, _STEP = 2.0, 1e-6


def _data(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """b, and the weights w of the sum w·x that is differentiated."""
    A = case.matrix(_WIDTH)
    x = np.maximum(np.sin(np.arange(A.shape[1]) / 3), 0)
    noise = NOISE * np.random.default_rng(0).normal(size=len(A))
    return A @ x + noise, 1 + np.cos(np.arange(x.size) / 3 + 1)


def _lowered(case: Case, dtype: np.dtype) -> tuple[Callable[[], Program], tuple[np.ndarray, ...]]:
    """What compiles the solution and its gradient in the width and in b, and their arguments."""

    def weighted(width: Array, b: Array, w: Array) -> tuple[Array, Solution]:
        A = case.operator(width)
        solution = solve(A, b.reshape(getattr(A, "out_shape", -1)), **case.keywords)
        return jnp.sum(w * solution.x.ravel()), solution

    fn = jax.grad(weighted, (0, 1), has_aux=True) if case.differentiable else weighted
    args = tuple(np.asarray(value, dtype) for value in (_WIDTH, *_data(case)))
    if case.way == "plainly":  # such a call chooses its own options for the compiler
        return lambda: fn, args

    def last_of_two(width: Array, b: Array, w: Array) -> Any:
        both = jax.vmap(fn, (0, None, None))(jnp.stack([width / 2, width]), b, w)
        return jax.tree.map(lambda leaf: leaf[1], both)

    return jax.jit(last_of_two if case.way == "vmap" else fn).lower(*args).compile, args


def _errors(case: Case, gradient: Any, solution: Solution) -> list[float]:
    """The relative errors of x, and of the two gradients against central differences."""
    A, (b, w), param = case.matrix(_WIDTH), _data(case), solution.param.item()
    pairs = [(solution.x.ravel(), case.exact(A, b, param))]
    if case.differentiable:
        wider, narrower = (case.matrix(_WIDTH + step) for step in (_STEP, -_STEP))
        ends = [((wider, b), (narrower, b))]
        ends += [((A, b + step), (A, b - step)) for step in _STEP * np.eye(b.size)]
        changes = [w @ (case.exact(*up, param) - case.exact(*down, param)) for up, down in ends]
        slopes = np.array(changes) / (2 * _STEP)
        pairs += [(gradient[0], slopes[0]), (gradient[1], slopes[1:])]
    return [float(np.linalg.norm(ours - exact) / np.linalg.norm(exact)) for ours, exact in pairs]


def _verdict(case: Case, program: Future[Program], args: Any) -> tuple[bool, str]:
    """Whether the case passes, and its line of the report."""
    gradient, solution = jax.device_get(program.result()(*args))
    errors, status = _errors(case, gradient, solution), Status(solution.status)
    # In float32 this is tight enough to show products in TF32, whose eps is 1e-3.
    allowed = case.tolerance or max(2000 * eps(solution.x.dtype), 1e-6)
    passed = status == Status.OK and all(error <= allowed for error in errors)
    cells = [f"{error:.0e}" for error in errors] + ["–"] * (3 - len(errors)) + [f"{allowed:.0e}"]
    remark = "" if status == Status.OK else f" ({status.name})"
    return passed, "".join(f"{cell:>9}" for cell in cells) + (
        "  ok" if passed else "  FAILED"
    ) + remark


def _failure(error: Exception) -> tuple[bool, str]:
    return False, f"  FAILED ({type(error).__name__}: {str(error).partition(chr(10))[0]})"


def self_test() -> bool:
    """Print a line for each route, and return whether all have passed."""
    start, device, dtype = time.perf_counter(), jax.devices()[0], jnp.result_type(float)
    print(f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), in {dtype}")
    print("Relative errors against float64 NumPy. Nearly all of the time is compiling.\n")
    print(f"{'Route':<32}{'x':>9}{'d/dA':>9}{'d/db':>9}{'Allowed':>9}", flush=True)
    everything, failed = cases(), []
    pending: list[tuple[str, Future[Program], Any]] = []

    def report(name: str, passed: bool, line: str) -> None:
        failed.extend([] if passed else [name])
        print(f"{name:<32}{line}", flush=True)

    def finish(wait: bool) -> None:
        while pending and (wait or pending[0][1].done()):
            name, program, args = pending.pop(0)
            try:
                report(name, *_verdict(everything[name], program, args))
            except Exception as error:  # one route's trouble must not hide the others
                report(name, *_failure(error))

    with ThreadPoolExecutor(3) as pool:  # XLA compiles while the next route is traced
        for name, case in everything.items():
            try:
                compile_, args = _lowered(case, dtype)
                pending.append((name, pool.submit(compile_), args))
            except Exception as error:
                report(name, *_failure(error))
            finish(wait=False)
        finish(wait=True)

    seconds = time.perf_counter() - start
    print(f"\n{len(everything) - len(failed)} of {len(everything)} passed in {seconds:.0f} s.")
    if failed:
        print("Do not rely on a route that failed. JAX_PLATFORMS=cpu shows if the device is why.")
    return not failed
