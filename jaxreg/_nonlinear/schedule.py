"""How λ follows a rule from one Gauss–Newton step to the next.

A rule takes the error of an early linearization for signal. So λ comes down to its choice from far
above, by a limited factor in each step, as in Occam's inversion (Constable, Parker and Constable
1987). That factor shrinks whenever λ turns round, so that it cannot cycle.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg._core.linalg import all_finite, eps
from jaxreg._problem.problem import Form
from jaxreg._rules.base import Partly
from jaxreg._solve.run import Task
from jaxreg._solvers.proximal.units import Units

_ABOVE = 4
"""The most that the first λ is, over one that is typical of the problem."""

_STRIDE, _LEAST_STRIDE = math.log(3), 0.01


class Schedule(NamedTuple):
    """Each field has an entry for each penalty.

    Attributes:
        lam: λ, or zero if there is none yet.
        stride: the most that log λ may move next.
        heading: the sign of its last move.
    """

    lam: Array
    stride: Array
    heading: Array

    @classmethod
    def first(cls, zeros: Array, hint: Array | None) -> "Schedule":
        lam = zeros if hint is None else jnp.where(all_finite(hint), hint, 0)
        return cls(lam, zeros + _STRIDE, zeros)

    def towards(
        self, wanted: Array, task: Task, x: Array, may_fall: Array, is_first: Array
    ) -> tuple["Schedule", Array]:
        """One move towards the rule's choice on this linearization, and whether λ has settled."""
        problem, tiny = task.problem, eps(wanted.dtype)
        typical = Units.of(replace(problem, form=problem.form or Form.of(problem.model))).lam
        # A λ at which the penalty outweighs the misfit would drag a good first guess away.
        misfit, penalties = problem.norms(problem.step_to(x))
        keeps_guess = jnp.where(penalties > 0, misfit / penalties, jnp.inf)
        first = jnp.clip(keeps_guess, typical * tiny, _ABOVE * typical)
        last = jnp.where(self.lam > 0, self.lam, first)
        goal = jnp.clip(jnp.nan_to_num(wanted), typical * tiny, typical / tiny)
        way = jnp.log(goal / last)
        stride = jnp.minimum(self.stride * jnp.where(way * self.heading < 0, 0.5, 1.2), _STRIDE)
        move = jnp.clip(way, -stride * may_fall, stride * jnp.where(is_first, 3, 1))
        lam = jnp.where(move == way, goal, last * jnp.exp(move))
        if isinstance(task.param, Partly):
            lam = jnp.where(np.array(task.param.free), lam, wanted)
        # A rule's choice can jump across the λ that has led to it, and is then closed in on.
        settled = jnp.all((move == way) | (stride < _LEAST_STRIDE) | (lam == wanted))
        return Schedule(lam, stride, jnp.sign(move)), settled
