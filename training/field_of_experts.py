"""Train `penalties.FieldOfExperts`: python training/field_of_experts.py [steps]

Adam lowers the mean log squared error of `jaxreg.solve` on blurred and noisy patches, through the
implicit derivative of its minimizer. The result replaces jaxreg/_terms/experts.txt.

The pictures come with scikit-image, and are free of restrictions:

    astronaut       NASA, public domain
    chelsea         Stefan van der Walt, CC0
    coffee          Rachel Michetti, CC0
    coins           Brooklyn Museum Collection, no known restrictions
    brick, gravel   CC0Textures, CC0
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
import skimage

import jaxreg
from jaxreg import operators, penalties

PICTURES = {"astronaut": 4, "coffee": 4, "chelsea": 2, "coins": 2, "brick": 1, "gravel": 1}
"""With how often each is drawn from."""

SIDE, BATCH, TAPS, REACH = 48, 6, 5, 6

EXPERTS = 8
"""A solve costs in proportion to them."""

SHARPEST = 25
"""Sharper experts gain a little, but take many times as many steps to solve with."""

TARGET = pathlib.Path(jaxreg.__file__).parent / "_terms" / "experts.txt"


def pictures():
    for name, count in PICTURES.items():
        x = skimage.img_as_float(getattr(skimage.data, name)())
        x = skimage.color.rgb2gray(x) if x.ndim == 3 else x
        yield from [x, skimage.transform.rescale(x, 0.5, anti_aliasing=True)] * count


def blur(rng):
    """A Gaussian, a disc, the path of a shaking camera, or now and then none."""
    lags, kind = np.arange(-REACH, REACH + 1), rng.choice(4, p=[0.3, 0.2, 0.4, 0.1])
    radii = np.hypot(lags, lags[:, None])
    path = np.cumsum(np.cumsum(rng.normal(size=(2, 100)), 1), 1)
    path -= np.linspace(0, rng.random(), 100) * path[:, -1:]
    path -= path.mean(1, keepdims=True)
    path *= rng.uniform(2, REACH) / abs(path).max()
    down, right = np.maximum(1 - abs(path[..., None] - lags), 0)
    gaussian = np.exp(-0.5 * (radii / rng.uniform(0.7, 2)) ** 2)
    psf = [gaussian, np.clip(rng.uniform(2, 4.5) - radii, 0, 1), down.T @ right, radii == 0][kind]
    return psf / psf.sum(), 10 ** (rng.uniform(-1.7, -1) if kind == 3 else rng.uniform(-2.5, -1.5))


def example(rng, sources):
    """A patch, a PSF, noise and its deviation, and the contrast of the whole picture."""
    x = np.rot90(sources[rng.integers(len(sources))], rng.integers(4))[:: rng.choice([-1, 1])]
    i, j = (rng.integers(n - SIDE) for n in x.shape)
    patch, (psf, level) = x[i : i + SIDE, j : j + SIDE], blur(rng)
    sign = rng.choice([-1, 1])  # the penalty cannot tell a picture from its negative anyway
    return sign * patch, psf, level * rng.normal(size=patch.shape), level, x.std()


def sharp(filters):
    """With no mean, and lengths below `SHARPEST`."""
    filters -= filters.mean((1, 2), keepdims=True)
    return SHARPEST * filters / jnp.sqrt(1 + jnp.sum(filters**2, (1, 2), keepdims=True))


def loss(parameters, x, psf, noise, level, contrast):
    A = operators.convolution(psf, x.shape, "periodic")
    b = A @ x + noise
    # The penalty takes its scale from the data, here a patch. It should be that of the picture.
    ratio = jnp.std(b) / contrast
    filters, log_weights, (offset, power) = parameters
    prior = penalties.FieldOfExperts(ratio * sharp(filters), log_weights - 2 * jnp.log(ratio))
    lam = jnp.exp(offset) * (level / contrast) ** power
    found = jaxreg.solve(A, b, lam, penalty=prior, tolerance=0.003, max_steps=150)
    return jnp.log(jnp.mean((found.x - x)[3:-3, 3:-3] ** 2) + 1e-5)


def first_parameters():
    """The smoothest waves of the DCT, with scales that fall as a photograph's spectrum does."""
    cosines = scipy.fft.dct(np.eye(TAPS), norm="ortho", axis=0)
    filters = np.einsum("ia,jb->ijab", cosines, cosines).reshape(-1, TAPS, TAPS)
    orders = np.hypot(*np.indices((TAPS, TAPS))).ravel()
    kept = np.argsort(orders, kind="stable")[1 : 1 + EXPERTS]
    filters = 0.4 * orders[kept, None, None] * filters[kept]
    return filters, np.full(EXPERTS, -2.5), np.array([0.0, 1.0])


def train(steps):
    rng, sources = np.random.default_rng(0), list(pictures())
    adam = optax.adam(optax.cosine_decay_schedule(0.04, steps, 0.02))

    @jax.jit
    def step(parameters, state, batch):
        values, each = jax.lax.map(lambda one: jax.value_and_grad(loss)(parameters, *one), batch)
        # Near a saddle a derivative is huge, and would undo hundreds of steps.
        sizes = jax.vmap(optax.global_norm)(each)
        shares = jnp.nan_to_num(jnp.minimum(1, 2 * jnp.nanmedian(sizes) / sizes)) / BATCH
        gradient = jax.tree.map(lambda g: jnp.tensordot(shares, jnp.nan_to_num(g), 1), each)
        update, state = adam.update(gradient, state)
        return optax.apply_updates(parameters, update), state, values.mean()

    parameters, losses = jax.tree.map(np.float32, first_parameters()), []
    state = adam.init(parameters)
    for count in range(1, steps + 1):
        batch = tuple(
            map(np.float32, zip(*(example(rng, sources) for _ in range(BATCH)), strict=True))
        )
        parameters, state, value = step(parameters, state, batch)
        losses.append(value)
        if count % 100 == 0 or count == steps:
            print(f"{count}: {-10 / np.log(10) * np.mean(losses[-100:]):.2f} dB", flush=True)
            filters, log_weights, _ = parameters
            table = np.c_[log_weights, sharp(filters).reshape(len(filters), -1)]
            np.savetxt(TARGET, table, "%.3f", header="From training/field_of_experts.py.")


if __name__ == "__main__":
    train(int(sys.argv[1]) if sys.argv[1:] else 1500)
