"""The state of the Gauss–Newton method, and the linear problem at one x."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._core.solution import Solution, Status
from jaxreg._nonlinear.schedule import Schedule
from jaxreg._operators.base import Operator
from jaxreg._problem.problem import Start
from jaxreg._solve.call import Call, Offset
from jaxreg._solve.run import Task


class Iterate(NamedTuple):
    """The state between two steps.

    Attributes:
        value: f(x).
        back: the x before the last step.
        retreats: the Jacobian is not finite at x, so this step goes half of the way back.
        damping: Marquardt's, relative to the misfit.
        share: that of the last full step which was taken. It is zero if no trial has succeeded.
        error: the least relative length of a full step, since λ settled. It has not fallen for
            `idle` steps.
        solution: that of the linearization, with the status that it would have as the result.
    """

    x: Array
    value: Array
    back: Array
    retreats: Array
    schedule: Schedule
    damping: Array
    share: Array
    error: Array
    idle: Array
    steps: Array
    over: Array
    solution: Solution

    @classmethod
    def first(cls, call: Call, x: Array, value: Array) -> "Iterate":
        count = 1 if call.form is None else len(call.form.penalties)
        zeros, one, none = jnp.zeros(count, x.dtype), jnp.ones((), x.dtype), jnp.int32(0)
        each = zeros if count > 1 else zeros[0]
        return cls(
            x,
            value,
            back=x,
            retreats=jnp.bool_(False),
            schedule=Schedule.first(zeros, call.data.start.lam),
            damping=one,
            share=one,
            error=jnp.inf * one,
            idle=none,
            steps=none,
            over=jnp.bool_(False),
            solution=Solution(x, each, one, each, one, none, none),
        )


def linearized(call: Call, J: Operator, x: Array, value: Array, lam: Array | None) -> Task:
    """The linear problem at x, for a call with one b. It starts from x, and a rule from `lam`."""
    model = replace(call.model, forward=J)
    offset = Offset(value - J.apply(x), jnp.int32(Status.OK))
    return replace(call, model=model).task(call.data._replace(offset=offset, start=Start(x, lam)))
