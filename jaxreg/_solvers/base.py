"""What a method is: a factorization, a path of solutions for each b, and a choice on it."""

import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg._problem.model import Model
from jaxreg._problem.path import Choice, Path, as_good_as_infinite
from jaxreg._problem.problem import Form, Problem
from jaxreg._rules.base import Rule, with_data
from jaxreg._spectral.factorize import decomposition_name
from jaxreg._spectral.spectrum import Wrt

Param = Rule | Array


class Budget(NamedTuple):
    """The relative error to aim for, and the most steps that one solve may take."""

    tolerance: Any
    max_steps: Any


class Request(NamedTuple):
    """What a solver is picked for.

    Attributes:
        form: the penalties and the likelihood, unless they are Tikhonov's.
        limited: the user gave `max_steps`, so that a solver may not use its own.
        shows: someone is watching, so that a long search should report its progress.
        many: it is one of dozens in a batch.
    """

    model: Model
    budget: Budget
    form: Form | None = None
    bounded: bool = False
    limited: bool = False
    shows: bool = False
    many: bool = False

    @property
    def is_tikhonov(self) -> bool:
        return self.form is None and not self.bounded

    def refusal(self, method: "Method") -> ValueError:
        """For a method that solves only Tikhonov's problem."""
        if self.form is None:
            given, name = "bounds were", "bounds"
        elif not self.form.likelihood._is_squares:
            given, name = f"likelihoods.{name_of(self.form.likelihood)} was", "likelihood"
        elif len(self.form.penalties) > 1:
            given, name = "A list of penalties was", "all penalties but one"
        else:
            given, name = f"penalties.{name_of(self.form.penalties[0])} was", "penalty"
        return ValueError(
            f"{given} given with method {method._name}, but only methods.Tikhonov(), ADMM() and "
            f"Newton() take {'them' if self.form is None else 'that'}. Drop method, or drop {name}."
        )


def name_of(part: object) -> str:
    """That of the class of a method, a rule, a penalty or a likelihood, as the user knows it."""
    return type(part).__name__.removeprefix("_Bound")


class Offers(enum.Flag):
    """What others may rely on."""

    DIRECT = enum.auto()
    """All of the work that matters is in `_factorize`, which a batch shares."""
    LINEAR = enum.auto()
    """At a given parameter, x is linear in b."""
    FILTER = enum.auto()
    """It acts on each mode of the decomposition separately."""
    MINIMIZER = enum.auto()
    """x minimizes the objective, and so can do that within bounds."""


class Method:
    """A way to regularize. Pass one to `solve` as `method`."""

    _discrete: ClassVar[bool] = False
    """The parameter is a count rather than λ."""

    _proximal: ClassVar[bool] = False
    """It reads the problem's `form`, and so has no spectrum and solves for one λ at a time."""

    @property
    def _name(self) -> str:
        return name_of(self)

    @property
    def _form(self) -> Form | None:
        """The form that its problem must have."""
        return None

    def _described(self, model: Model) -> str:
        """The route, for `explain`."""
        direct = Offers.DIRECT | Offers.FILTER in self._offers(model)
        return (
            f"{self._name}, on the {decomposition_name(*model.outline)}" if direct else self._name
        )

    def _offers(self, model: Model) -> Offers:
        return Offers(0)

    def _bind(self, model: Model) -> "Method":
        """The method with its numbers cast, before anything is traced."""
        return self

    def _solver(self, request: Request) -> "Method | None":
        """The solver that this method is a name for, if it is one."""
        return None

    def _has_dense_form(self, model: Model) -> bool:
        """Whether it is an iteration that Newton's method could replace, within `max_dense`."""
        return False

    def _routed(self, model: Model) -> "Method":
        """The method that does the work for this model."""
        return self

    def _largest_count(self, model: Model) -> int:
        return min(model.forward.shape)

    def _workspace(self, model: Model) -> int:
        """Roughly how many numbers one problem needs, beside what a batch shares."""
        return 4 * sum(model.forward.shape) + 1024  # a few vectors, and a rule's table

    def _factorize(self, model: Model) -> Any:
        """The first stage: the work that does not depend on b. It has no derivative."""
        return None

    def _prepare(self, factors: Any, problem: Problem, param: Param, rule: Rule | None) -> Any:
        """The second stage: the work for one b, `param` and the sums of `rule`, likewise."""
        return factors

    def _path(self, prepared: Any, problem: Problem, wrt: Wrt) -> Path:
        """The solutions, differentiable in the method's numbers and in `problem` as `wrt` says."""
        raise NotImplementedError

    def _choose(self, path: Any, param: Param) -> Choice:
        """Where on the path `param` lies."""
        return param._choose(path.searched()) if isinstance(param, Rule) else path.fixed(param)

    def _differentiate(self, path: Any, param: Param, choice: Choice) -> Array:
        """That place on a differentiable path, with its derivative."""
        if path.discrete:
            return choice.param
        if isinstance(param, Rule):
            return param._differentiate(path.searched(), choice)
        return jnp.minimum(path.fixed(param).param, as_good_as_infinite(param.dtype))

    def _surrogate(self, path: Any, param: Array, rule: Rule, valid: Array) -> Array:
        """The criterion of `rule` at a given parameter."""
        path = with_data(path.searched(), valid)
        return rule._surrogate(path, Method._differentiate(self, path, param, path.fixed(param)))
