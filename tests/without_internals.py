"""Solve with parts of JAX taken away. The argument is "marked" or "all"."""

import sys

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose


def hide(cls, name):
    """JAX itself still reads the attribute, so it goes missing only for jaxreg."""
    original = getattr(cls, name)

    def get(self):
        if sys._getframe(1).f_globals["__name__"].startswith("jaxreg"):
            raise AttributeError(name)
        return original.__get__(self)

    setattr(cls, name, property(get, getattr(original, "__set__", None)))


def remove(module, *names):
    for name in names or [name for name in vars(module) if not name.startswith("_")]:
        vars(module).pop(name, None)


core = jax.extend.core
remove(batching, "primitive_batchers")
if hasattr(core.Jaxpr, "jaxpr"):
    hide(core.Jaxpr, "jaxpr")
if sys.argv[1] == "all":
    hide(core.Jaxpr, "eqns")
    hide(jax.core.ShapedArray, "manual_axis_type")
    for name in "batch_dim", "val":
        jax.vmap(lambda tracer, name=name: hide(type(tracer), name) or tracer)(np.ones(1))
    remove(jax.core, "eval_context")
    for module in core, ad, batching, mlir:
        remove(module)

import jaxreg  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
A, b = np.tril(np.ones((4, 3))), np.array([1.0, -2, 3, 0.5])
inverse = np.linalg.solve(A.T @ A + np.eye(3) / 4, A.T)

# A user's function, of which a second must not be taken for the first.
for c in 2.0, 3.0:
    operator = jaxreg.operators.from_function(lambda x, c=c: A @ jax.nn.relu(jnp.eye(3)) @ x * c, 3)
    assert_allclose(jaxreg.solve(operator, c * b, c / 2).x, inverse @ b)

assert_allclose(jax.grad(lambda b: jaxreg.solve(A, b, 0.5).x.sum())(b), inverse.sum(0))

# A batch that is large enough for blocks.
B = b + 0.1 * np.random.default_rng(0).normal(size=(5000, 4))
fit = jax.vmap(lambda b: jaxreg.solve(A, b, jaxreg.rules.Discrepancy(3.0, eta=1.0)).x)
assert_allclose(np.linalg.norm(fit(B) @ A.T - B, axis=1), 3)

stack = jax.jit(jax.vmap(lambda A: jaxreg.decompose(A).gamma)).trace(np.stack([np.eye(40)] * 2))
assert "cusolver_gesvd_ffi" in stack.lower(lowering_platforms=("cuda",)).as_text()
