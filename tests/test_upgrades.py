"""What the next JAX may take away costs time, and never an answer."""

import os
import pathlib
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg._compat import compile


@pytest.mark.long
@pytest.mark.parametrize("which", ["marked", "all"])
def test_right_answers_without_the_internals_of_jax(which):
    """Those that JAX has marked for deletion, and then all that any workaround reads."""
    script = pathlib.Path(__file__).with_name("without_internals.py")
    root = {"PYTHONPATH": str(pathlib.Path(jaxreg.__file__).parents[1])}
    subprocess.run([sys.executable, script, which], env=os.environ | root, check=True)


def test_an_option_that_xla_lacks_drops_no_other(monkeypatch):
    known = compile.quick_options()
    assert len(known) == 3, "XLA has changed its options. Time a first call, and update them."
    monkeypatch.setattr(compile, "_QUICK", {"xla_no_such_option": False} | compile._QUICK)
    assert compile.quick_options.__wrapped__() == known


def test_only_a_cpu_compiles_without_optimization(monkeypatch):
    x, asked = jax.device_put(np.ones(3)), []

    def calls():
        square = compile.compiled(is_small=lambda x: True)(lambda x: (x * x).sum())
        assert square(x) == 3
        np.testing.assert_array_equal(jax.grad(square)(x), 2)

    monkeypatch.setattr(compile, "quick_options", lambda: asked.append(True) or {})
    calls()
    assert asked
    asked.clear()
    monkeypatch.setattr(compile, "_on_cpu", lambda leaves: False)
    calls()
    assert not asked


def test_the_arguments_tell_where_a_call_runs(monkeypatch):
    x = jax.device_put(np.ones(3))
    assert compile._on_cpu([x, 1.0])
    monkeypatch.setattr(type(x), "devices", lambda self: [types.SimpleNamespace(platform="gpu")])
    assert not compile._on_cpu([x, 1.0])
