"""Many small problems with ℓ1, or with total variation on a signal: the exact path, then Newton.

In its differences, a signal's total variation is an ℓ1 norm too. The path shares one Gram matrix
over the batch, factorizes nothing, and has the degrees of freedom as a count (Tibshirani and Taylor
2012). But it squares the condition number. So its result has to pass the check, and Newton's method
takes the problems that fail.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._compat import loops
from jaxreg._compat.batches import anywhere
from jaxreg._compat.blocks import in_blocks
from jaxreg._compat.sequential import in_turn
from jaxreg._core.linalg import divide, matmul
from jaxreg._core.pytree import pytree
from jaxreg._core.solution import Status
from jaxreg._operators import kinds
from jaxreg._operators.partials import Partials
from jaxreg._problem.candidate import Candidate
from jaxreg._problem.path import Choice
from jaxreg._rules import warm
from jaxreg._rules.base import Rule
from jaxreg._solvers.base import Param
from jaxreg._solvers.proximal.check import optimality
from jaxreg._solvers.proximal.homotopy import Lasso, Point
from jaxreg._solvers.proximal.path import ProximalPath, Solved
from jaxreg._solvers.proximal.search import WarmProximal
from jaxreg._solvers.proximal.terms import Splitting, State
from jaxreg.penalties import L1, TV

_MOST_UNKNOWNS = 256
_BLOCK_ENTRIES = 2**17
"""The swept matrices of one block of problems stay in the cache."""


def suits(path: ProximalPath) -> bool:
    """Whether the problem is a lasso, in x or in its differences."""
    problem, (misfit, penalty, *others) = path.problem, path.layout.terms
    if others or jnp.iscomplexobj(problem.b) or not misfit.function._is_squares:
        return False
    K, n = penalty.operator, misfit.operator.shape[1]
    steps = isinstance(K, Partials | kinds.Gradient) or getattr(K, "order", None) == 1
    steps = steps and len(K.in_shape) == 1 and getattr(K, "boundary", None) == "reflect"
    is_norm = isinstance(R := problem.penalties[0], L1 | TV) and not R._smooth
    return is_norm and (steps or isinstance(K, kinds.Identity)) and 1 < n <= _MOST_UNKNOWNS


class _OnPath(NamedTuple):
    solved: Solved
    point: Point

    @property
    def lam(self) -> Array:
        return self.solved.lam


@pytree
class _WarmPath(WarmProximal):
    """With x = synthesis u + level, where the level is the constant that then fits best."""

    lasso: Lasso
    synthesis: Array
    level: Array

    @classmethod
    def of(cls, path: ProximalPath) -> "_WarmPath":
        terms = path.splitting(path.units.lam)
        (A, _, b), (split,) = terms.squares[0], terms.splits
        matrix, b = A.operator.to_dense(path.problem.b.dtype) / A.gain, jnp.ravel(b)
        identity, level = jnp.eye(matrix.shape[1], dtype=b.dtype), jnp.zeros((), b.dtype)
        synthesis = identity
        if not isinstance(split.K.operator, kinds.Identity):
            flat, synthesis = matrix.sum(1), jnp.cumsum(identity, 0)[:, 1:]
            fitting = divide(flat, matmul(flat, flat))
            synthesis -= matmul(matmul(fitting, matrix), synthesis)
            level = matmul(fitting, b)
            b -= level * flat
        B = matmul(matrix, synthesis)
        scales = divide(1, jnp.linalg.norm(B, axis=0))
        # The Moreau residual of a norm, far from its kink, is its weight.
        far = jnp.full(split.K.operator.out_shape, 1e12, b.dtype)
        w = split.moreau(far, jnp.ones_like(level)).ravel()[: len(scales)] / (2 * split.K.gain)
        w = jnp.where(scales > 0, jnp.maximum(w, 1e-12) * scales, 1)
        return cls(path, Lasso(B * scales, b, w), synthesis * scales, level)

    def _mu(self, lam: Array) -> Array:
        return (self.path.units.limited(lam) / self.path.units.lam)[0] ** 2

    def cold(self, lam: Array) -> _OnPath:  # type: ignore[override]
        return self._at(lam, self.lasso.top(), jnp.bool_(False))

    def solve(self, lam: Array, last: _OnPath, looseness: Array | int = 1) -> _OnPath:  # type: ignore[override]
        point = self.lasso.moved(last.point, self._mu(lam))
        point, exact = self.lasso.refined(point, self.path.solver.budget.tolerance)
        return self._at(lam, point, exact & (point.mu == self._mu(lam)))

    def _at(self, lam: Array, point: Point, exact: Array) -> _OnPath:
        terms, u = self.path.splitting(lam), point.u
        x = matmul(self.synthesis, u) + self.level
        if len(u) < len(x):  # so that a plateau is exactly flat
            x = x[0] + jnp.cumsum(
                jnp.pad(u * jnp.diagonal(jnp.diff(self.synthesis, axis=0)), (1, 0))
            )
        state = terms.cold(x.reshape(self.path.layout.grid))
        kept = jnp.pad(u != 0, (0, state.z[0].size - len(u))).reshape(state.z[0].shape)
        state = state._replace(z=[state.z[0] * kept], steps=point.kinks, converged=exact)
        dof = jnp.sum(point.signs != 0, dtype=x.dtype) + len(x) - len(u)
        return _OnPath(Solved(lam, state, dof), point)

    def converged(self, solved: _OnPath) -> Array:  # type: ignore[override]
        return solved.solved.state.converged

    def statistics(self, lam: Array, solved: _OnPath, unread: Array | None = None) -> Candidate:  # type: ignore[override]
        return self.path.trial(lam, solved.solved)

    def checked(self, solved: _OnPath) -> Solved:
        """With its multipliers. It has converged only if they pass the check."""
        lam, state, dof = solved.solved
        terms, tolerance = self.path.splitting(lam), self.path.solver.budget.tolerance
        state = _with_multipliers(terms, state)
        optimal = state.converged & optimality(terms, state, tolerance).within(tolerance)
        return Solved(lam, state._replace(converged=optimal), dof)


def _with_multipliers(terms: Splitting, state: State) -> State:
    (split,), (z,), force = terms.splits, state.z, -terms.gradient(state.x, state.y)
    if not isinstance(split.K.operator, kinds.Identity):
        force = -jnp.cumsum(force - jnp.mean(force)).at[-1].set(0)[: z.size]
    y = force.reshape(z.shape) * split.K.gain
    return state._replace(y=[split.initial * split.moreau(z + y / split.initial, split.initial)])


def _on_path(path: ProximalPath, param: Param) -> tuple[Choice, Array]:
    """The choice, and whether it is sound."""
    solver = _WarmPath.of(path)
    if not isinstance(param, Rule):
        choice = path.fixed(param)
        lam = jnp.atleast_1d(choice.param)
        solved = solver.checked(solver.solve(lam, solver.cold(lam)))
        return choice._replace(solved=solved), solved.state.converged
    choice = warm.with_states(warm.choose(solver, param), solver.checked)
    return choice, choice.solved.state.converged & (choice.status != Status.NOT_CONVERGED)


def choose(
    path: ProximalPath, param: Param, by_newton: Callable[[ProximalPath, Param], Choice]
) -> Choice:
    """What `by_newton` gives, from the exact path wherever that is sound."""
    path = replace(path, problem=replace(path.problem, start=None), first=None)
    block = max(_BLOCK_ENTRIES // path.problem.model.forward.shape[1] ** 2, 1)
    first, sound = in_blocks(_on_path, path, param, block=block)

    def with_dof(path: ProximalPath, solved: Solved) -> Solved:
        return solved._replace(dof=path.trial(solved.lam, solved).dof)

    def mended(path: ProximalPath, param: Param, first: Choice, sound: Array) -> Choice:
        def again() -> Choice:
            return warm.with_states(by_newton(path, param), lambda solved: with_dof(path, solved))

        return loops.cond(sound, lambda: first, again)

    return loops.cond(
        anywhere(~sound), lambda: in_turn(mended, path, param, first, sound), lambda: first
    )
