"""Walk the manual's table of the functions that pass keywords on to `solve`."""

import functools
import operator

import jax
import numpy as np
import pytest
from support import graded, promised

import jaxreg
from jaxreg import analysis, likelihoods, penalties

TABLE = promised("Function")
A, X = graded(np.random.default_rng(0), 24, 14, 1e-2), np.ones(14)
B, KEY = A @ X, jax.random.key(0)

KEYWORDS = {
    "mask": {"mask": np.arange(24) % 5 > 0},
    'sigma="auto"': {"sigma": "auto"},
    "penalty": {"penalty": penalties.L1()},
    "likelihood": {"likelihood": likelihoods.Huber(1.0)},
    "bounds": {"bounds": (0, None)},
}
ARGUMENTS = {
    "monte_carlo": (KEY, A, X, 0.01, 8, 0.1),
    "compare": (KEY, A, X, 0.01, 8, {"fixed": 0.1}),
    "analysis.bootstrap": (KEY, A, B, 0.1),
    "analysis.error_split": (A, B, X),
    **dict.fromkeys(
        ["surrogate", "explain", "analysis.posterior", "analysis.confidence"], (A, B, 0.1)
    ),
    **dict.fromkeys([name for name, row in TABLE.items() if not row['sigma="auto"']], (A,)),
}


def call(name, column=None):
    function = operator.attrgetter(name)(jaxreg)
    return function(*ARGUMENTS.get(name, (A, B)), **KEYWORDS.get(column, {}))


@functools.cache
def program(name, column=None):
    """How many operations and constants the call has."""
    traced = jax.make_jaxpr(lambda: call(name, column))()
    return len(str(traced).splitlines()), len(traced.consts)


def test_the_table_is_whole():
    assert {f"analysis.{name}" for name in analysis.__all__} < set(TABLE)
    assert all(list(row) == list(KEYWORDS) for row in TABLE.values())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLE if name != "explain"])
def test_a_keyword_reaches_the_computation(name):
    for column in filter(TABLE[name].get, KEYWORDS):
        implied = (name, column) == ("analysis.noise_model", 'sigma="auto"')
        assert (program(name, column) == program(name)) == implied, column


@pytest.mark.long
def test_explain_answers_for_each_keyword():
    assert all(TABLE["explain"].values()) and call("explain", "mask").startswith("Route")
    for column in list(KEYWORDS)[1:]:
        assert call("explain", column) != call("explain")


@pytest.mark.parametrize(
    ("name", "column"), [(name, c) for name, row in TABLE.items() for c in row if not row[c]]
)
def test_a_refused_keyword_is_named(name, column):
    with pytest.raises((TypeError, ValueError), match=column.split("=")[0]):
        call(name, column)
