"""Run the comparison that the flags ask for, print its table and save its figure."""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxreg
from jaxreg._cli.cases import cases_of, problem_of
from jaxreg._cli.figure import draw
from jaxreg.problems import add_noise

_KEY = """
Each draw solves the problem with fresh noise. Its error is ‖x − exact‖ / ‖exact‖: 0.01 is 1%.
  Case                the method or the penalty, then the rule that chooses its parameter
  Median, 90%, Worst  the error that half of the draws, nine in ten, and all of them stay within
  Mean                the mean of the errors
  Of mean x           the error of the mean solution: the bias, as the noise averages out
  Param               the median of λ, or of the count k of modes or steps
  Time                for all the draws, without compiling
  Statuses            how the draws ended; help(jaxreg.Status) explains any that is not OK"""


def run(options: argparse.Namespace) -> None:
    start = time.perf_counter()
    problem = problem_of(options)
    cases, shared = cases_of(options, problem)
    title = (
        f"{options.problem}, n = {' × '.join(map(str, problem.x.shape))}, "
        f"{100 * options.noise:g}% noise, {problem.x.dtype} on {jax.devices()[0].platform}"
    ) + ", x ≥ 0" * options.nonnegative
    print(title, "Each case compiles first, which takes some seconds.\n", sep="\n", flush=True)

    key, noise, draws = jax.random.key(options.seed), options.noise, options.draws
    with warnings.catch_warnings():  # the table gives the statuses
        warnings.simplefilter("ignore", jaxreg.RegularizationWarning)
        table = jaxreg.compare(key, problem.A, problem.x, noise, draws, cases, **shared)
    print(table, _KEY, sep="\n")
    solving = sum(seconds or 0 for seconds in table.seconds.values())
    print(
        f"\n{len(table) * draws:,} solves took {solving:.2f} s, or "
        f"{time.perf_counter() - start:.1f} s with set-up and compilation."
    )
    first = np.asarray(add_noise(jax.random.fold_in(key, 0), problem.b, noise))
    draw(table, problem, first, f"{title}, {draws:,} draws").savefig(options.output, dpi=130)
    print(f"The figure is in {options.output}")
