"""Random solutions: for data with fresh noise, and for a penalty centred on a draw from its prior.

With both, a quadratic problem gives exact samples of its Gaussian posterior.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg._analysis.tally import Sampler
from jaxreg._analysis.variance import leftover
from jaxreg._core.lapack import in_turn, pinv
from jaxreg._core.linalg import divide, eps, matmul
from jaxreg._core.solution import Status
from jaxreg._engine.run import Outcome, Task, decide
from jaxreg._iterative.normal import Normal
from jaxreg._iterative.solver import solve
from jaxreg._methods.iterative.method import Iterative
from jaxreg._problem.objective import System


def _errors(system: System, key: Array, size: int) -> Array:
    """Noise of unit deviation for the whitened data, in rows."""
    errors = jax.random.normal(key, (size, *system.b.shape), system.b.dtype)
    if system.model.learned is not None:
        errors = jax.vmap(leftover(system.model).apply)(errors)
    return errors if system.counted is None else errors * system.counted


def _prior_key(key: Array) -> Array:
    return jax.random.fold_in(key, 1)


def _by_iteration(task: Task, outcome: Outcome, prior: bool) -> Sampler:
    """The change of x for noise of unit deviation. Solving for the change alone makes the tolerance
    relative to it, and all draws share what the solve has learned of the matrix."""
    assert isinstance(task.method, Iterative)
    budget, known, x = task.method.budget, outcome.choice.solved.calibration, outcome.solution.x
    normal = Normal.of(task.system.model, task.factors)
    normal, zero = normal.at(outcome.solution.param / normal.unit), jnp.zeros(normal.shape, x.dtype)

    def sample(key: Array, size: int) -> tuple[Array, Array]:
        def one(error: Array, key: Array) -> tuple[Array, Array]:
            centre = jax.random.normal(key, normal.rough(zero).shape, x.dtype)
            pull = normal.pull(zero, centre) * divide(1, normal.p) if prior else zero
            solved = in_turn(solve, normal, known, budget, error, pull, zero)
            return solved.x.reshape(x.shape) / normal.factors.a, solved.converged

        keys = jax.random.split(_prior_key(key), size)
        changes, converged = jax.vmap(one)(_errors(task.system, key, size), keys)
        return changes, jnp.all(converged)

    return sample


def _recentred(system: System, lam: Array, noise: Array) -> Callable[[System, Array], System]:
    """Maps a system and a key to that system with x0 moved by a draw from the prior."""
    model, shape = system.model, system.model.forward.in_shape
    inverse = None
    if model.penalty is not None:
        L = jnp.nan_to_num(model.penalty.to_dense(model.dtype))
        inverse = pinv(L, max(L.shape) * eps(L.dtype))

    def moved(system: System, key: Array) -> System:
        draw = jax.random.normal(key, ((model.penalty or model.forward.H).shape[0],), noise.dtype)
        shift = divide(noise, lam) * (draw if inverse is None else matmul(inverse, draw))
        shift = shift.reshape(shape)
        return replace(system, b=system.b - model.A.apply(shift), x0=system.restore(shift))

    return moved


def sampler(task: Task, outcome: Outcome, noise: Array, prior: bool) -> Sampler:
    """Solutions at the parameter of `outcome`. The task must hold its method's first stage."""
    system, solution = task.system, outcome.solution
    if isinstance(task.method, Iterative):
        changes = _by_iteration(task, outcome, prior)

        def shifted(key: Array, size: int) -> tuple[Array, Array]:
            change, converged = changes(key, size)
            return solution.x + noise * change, converged

        return shifted

    task = task._replace(param=solution.param, rule=None)
    recentre = _recentred(system, solution.param, noise) if prior else lambda system, key: system

    def one(error: Array, key: Array) -> tuple[Array, Array]:
        perturbed = recentre(replace(system, b=system.b + noise * error), key)
        again = decide(task._replace(system=perturbed)).solution
        return again.x.reshape(solution.x.shape), again.status != Status.NOT_CONVERGED

    def sample(key: Array, size: int) -> tuple[Array, Array]:
        keys = jax.random.split(_prior_key(key), size)
        samples, converged = jax.vmap(one)(_errors(system, key, size), keys)
        return samples, jnp.all(converged)

    return sample
