"""Compiling costs by the kernel, and their number has no noise. These ceilings are 10% above it."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import operators, penalties

A, b, IMAGE, PSF = (
    jax.ShapeDtypeStruct(s, np.float32) for s in [(200, 200), (200,), (226, 226), (31, 31)]
)
CALLS = {
    "the default": (jaxreg.solve, A, b),
    "with an L": (lambda A, b: jaxreg.solve(A, b, L=operators.difference(200, 2)), A, b),
    "with bounds": (lambda A, b: jaxreg.solve(A, b, bounds=(0, None)), A, b),
    "gradient in A": (jax.grad(lambda A, b: jaxreg.solve(A, b).penalty_norm), A, b),
    "deconvolve": (jaxreg.deconvolve, IMAGE, PSF),
    "at a given λ": (lambda *args: jaxreg.deconvolve(*args, 0.1).x, IMAGE, PSF),
    "with TV": (lambda *args: jaxreg.deconvolve(*args, penalty=penalties.TV()), IMAGE, PSF),
}
MOST = [175, 387, 335, 291, 1148, 208, 588]


@pytest.mark.long
@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="each XLA fuses in its own way")
@pytest.mark.parametrize(("name", "most"), list(zip(CALLS, MOST, strict=True)))
def test_a_main_call_has_no_more_kernels_than(name, most):
    fn, *args = CALLS[name]
    with jax.enable_x64(False):
        count = jax.jit(fn).lower(*args).compile().as_text().count(" fusion(")
    assert most / 2 < count <= most
