"""What gets compiled, and how often."""

import contextlib
import logging
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import add_noise, classic

import jaxreg
from jaxreg import methods, operators, rules


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    found = []
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield found
    found.extend(r.getMessage() for r in caplog.records if "Compiling" in r.getMessage())


def test_new_numbers_compile_nothing(caplog):
    A, x = classic("shaw", 19)
    b, noise_norm = add_noise(A @ x, 0.01)

    def calls(factor, lam):
        data = factor * b
        jaxreg.solve(factor * A, data, lam)
        jaxreg.solve(A, data, rules.Discrepancy(factor * noise_norm, eta=1.1 * factor))
        jaxreg.solve(jaxreg.decompose(factor * A), data, int(4 * factor), method=methods.TSVD())
        blur = operators.convolution(np.array([1, 3 * factor, 1]), 19, "periodic")
        jaxreg.solve(blur, data, lam, sigma=factor, x0=factor * x)

    with compilations(caplog) as first:
        calls(1.0, 1)
    with compilations(caplog) as second:
        calls(1.3, 0.37)
    assert first
    assert not second


def test_a_batch_factorizes_once_and_a_tall_matrix_stays_thin():
    A, B = jax.ShapeDtypeStruct((20_000, 100), float), jax.ShapeDtypeStruct((7, 20_000), float)

    def loss(A, B):
        return jax.vmap(lambda b: jaxreg.solve(A, b, rules.GCV()).x)(B).sum()

    for fn in loss, jax.grad(loss):
        text = jax.jit(fn).lower(A, B).as_text()
        (svd,) = re.findall(r"custom_call @lapack_dgesdd.*", text)
        assert ": (tensor<20000x100xf64>)" in svd
        assert "20000x20000" not in text
        assert "7x20000x100" not in text


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxreg\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'matplotlib', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("module", [jaxreg, methods, rules])
def test_public_names_exist_and_are_documented(module):
    assert all(getattr(module, name).__doc__ for name in module.__all__)
