"""A share of the benchmark of random problems: what is OK agrees with CVXPY."""

import collections

import jax
import numpy as np
import pytest

from benchmarks import convex_cases, promise

pytestmark = pytest.mark.long

KINDS = convex_cases.kinds(22, seed=1)


def tally(count, kinds, draws):
    found = collections.Counter()
    for kind in kinds:
        first = 1000 * KINDS.index(kind)
        found += (own := count(kind, range(first, first + draws)))
        assert not own["wrong"], kind
    return found


@pytest.mark.parametrize("half", [0, 1])
def test_no_minimizer_is_ok_and_wrong_and_nearly_all_are_ok(half):
    found = tally(promise.count_minimizers, KINDS[half::2], 8)
    assert found["resolvable"] >= 60 and found["ok"] >= 0.95 * found["resolvable"]


@pytest.mark.parametrize("half", [0, 1])
def test_no_gradient_is_finite_and_wrong(half):
    small = [kind for kind in KINDS if np.prod(kind.shape) <= 400]
    found = tally(promise.count_gradients, small[half:8:2], 5)
    assert found["compared"] >= 40 and not found["nan"]


def test_the_gradient_of_a_long_signal_whose_kinks_admm_misplaces_in_float32():
    kind = convex_cases.Kind(
        "identity", (3000,), "weighted TV", "Huber", False, True, "default", "float32"
    )
    found = promise.count_gradients(kind, [5032005])  # on a baseline of 1,900
    assert found["compared"] == 4 and not found["wrong"] and not found["nan"]


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        (
            ("reflect", (1025,), "weighted TV", "squares", False, True, "default", "float64"),
            5035004,
        ),
        (("reflect", (64,), "Quadratic", "squares", False, True, "ADMM", "float32"), 5037008),
    ],
    ids=["a nearly flat floor in a gap", "one rounding error under a huge λ"],
)
def test_minimizers_that_pass_the_check_too_easily(kind, seed):
    found = promise.count_minimizers(convex_cases.Kind(*kind), [seed])
    assert found["cases"] == 1 and not found["wrong"] and found["ok"] == found["resolvable"]


def test_the_gradient_of_a_small_ill_conditioned_problem_by_admm_in_float32():
    kind = convex_cases.Kind("matrix", (40,), "L1", "Poisson", False, False, "ADMM", "float32")
    found = promise.count_gradients(kind, [5031000])
    assert found["compared"] >= 3 and not found["wrong"] and not found["nan"]


def test_the_judge_can_fail():
    kind = convex_cases.Kind("identity", (48,), "TV", "squares", False, False, "Newton", "float64")
    case = convex_cases.draw(kind, 0)
    best = convex_cases.minimizer(case)
    x = case.level + case.unit * best
    assert not convex_cases.judged(case, x, best).wrong
    assert convex_cases.judged(case, x + 0.02 * case.unit * (-1) ** np.arange(48), best).wrong


def test_a_weight_map_trains_as_it_does_through_unrolled_fista():
    rng, grid = np.random.default_rng(0), np.indices((20, 20))
    clean = np.float32([np.hypot(*(grid - rng.uniform(8, 12, (2, 1, 1)))) < 6 for _ in range(4)])
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # for optax
        ours, theirs = (promise.trained(f, clean, 25)[0] for f in (promise.implicit, promise.fista))
    assert ours[-1] < ours[0] / 2 and ours[-1] <= 1.02 * theirs[-1]
