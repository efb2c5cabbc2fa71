"""The learned prior and TGV against total variation, and what it costs to train through a solve."""

import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import skimage
from sklearn.datasets import load_sample_image

import jaxreg
from benchmarks import photographs, promise
from benchmarks.harness import Table, best_times, first_call
from benchmarks.iterative import gaussian
from jaxreg import operators, penalties

SIDE, MARGIN = 160, photographs.WIDTH // 2
PENALTIES = penalties.TV(), penalties.FieldOfExperts()


def unseen_photographs():
    """None of them was trained on."""
    found = [getattr(skimage.data, name)() for name in ("camera", "rocket", "immunohistochemistry")]
    found += [
        skimage.data.stereo_motorcycle()[0],
        *map(load_sample_image, ("china.jpg", "flower.jpg")),
    ]
    for x in map(skimage.img_as_float, found):
        x = skimage.transform.resize(x.mean(2) if x.ndim == 3 else x, (256, 256))
        first = (256 - SIDE) // 2 - MARGIN
        yield x[first:-first, first:-first]


def simulated(job):
    """Data, a PSF, the data that are seen, and the sharp picture."""
    rng, kinds = np.random.default_rng(0), range(3 if job == "deblurring" else 1)
    for seed, (x, kind) in enumerate(itertools.product(unseen_photographs(), kinds)):
        sharp = x[MARGIN:-MARGIN, MARGIN:-MARGIN]
        psf = photographs.blur(kind, seed) if job == "deblurring" else None
        b = sharp if psf is None else scipy.signal.convolve(x, psf, "valid")
        level = {"deblurring": rng.choice([0.005, 0.01, 0.02]), "denoising": 0.06}.get(job, 0.02)
        seen = rng.random(b.shape) < 0.5 if job == "inpainting" else None
        yield b + level * rng.normal(size=b.shape), psf, seen, sharp


@jax.jit
def restored(b, psf, seen, penalty):
    if psf is not None:
        return jaxreg.deconvolve(b, psf, penalty=penalty)
    return jaxreg.solve(operators.identity(b.shape), b, mask=seen, penalty=penalty)


def compared(name, cases):
    scores, times, failures = [], [], 0
    for b, psf, seen, sharp in cases:
        args = np.float32(b), None if psf is None else np.float32(psf), seen
        for penalty in PENALTIES:
            program, found = restored.lower(*args, penalty).compile(), []
            times.append(first_call(lambda: found.append(program(*args, penalty)) or found, True))  # noqa: B023
            scores.append(photographs.psnr(found[0].x, sharp))
        failures += found[0].status != jaxreg.Status.OK
    (tv, ours), (tv_time, time) = (np.reshape(v, (-1, 2)).T for v in (scores, times))
    figures = tv.mean(), ours.mean(), (ours - tv).mean(), (ours - tv).min()
    return [
        name,
        len(tv),
        *(f"{v:.2f}" for v in figures),
        f"{time.sum() / tv_time.sum():.1f}",
        failures,
    ]


def experts():
    rows = [compared(job, simulated(job)) for job in ("deblurring", "denoising", "inpainting")]
    if folder := os.environ.get("JAXREG_DATA"):
        cases = ((b, psf, None, x) for b, psf, x in photographs.measured(folder))
        rows.insert(1, compared("measured camera shake", cases))
    header = [
        "Job",
        "Count",
        "`TV`",
        "`FieldOfExperts`",
        "Gain",
        "Least gain",
        "Time over TV's",
        "Not OK",
    ]
    return Table("experts", header, rows)


def ramps(rng, side=96):
    """A plane, with discs that are planes of their own."""
    grid = np.indices((side, side)) / side
    x = 0.5 + np.tensordot(rng.uniform(-0.5, 0.5, 2), grid - 0.5, 1)
    for centre in rng.uniform(0.2, 0.8, (3, 2, 1, 1)):
        plane = rng.uniform(0.2, 0.8) + np.tensordot(rng.uniform(-1.2, 1.2, 2), grid - centre, 1)
        x = np.where(np.hypot(*(grid - centre)) < rng.uniform(0.15, 0.3), plane, x)
    return x


def generalized():
    rng, rows = np.random.default_rng(0), []
    for job, psf, level in (
        ("denoising", np.ones((1, 1)), 0.05),
        ("deblurring", gaussian(4, 1.2), 0.01),
    ):
        A, scores = operators.convolution(np.float32(psf), (96, 96), "periodic"), []
        for x in (ramps(rng) for _ in range(4)):
            b = A @ np.float32(x) + np.float32(level * rng.normal(size=x.shape))
            found = [jaxreg.solve(A, b, penalty=R).x for R in (penalties.TV(), penalties.TGV())]
            scores.append([-10 * np.log10(np.mean((y - x) ** 2)) for y in found])
        tv, tgv = np.mean(scores, 0)
        rows.append([job, *(f"{v:.2f}" for v in (tv, tgv, tgv - tv))])
    return Table("tgv", ["Job", "`TV`", "`TGV`", "Gain"], rows)


def training():
    """One weight map for 16 patches of 32²."""
    clean = np.float32(skimage.data.camera()[::4, ::4] / 255).reshape(4, 32, 4, 32).swapaxes(1, 2)
    clean = clean.reshape(16, 32, 32)
    noisy = np.float32(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))

    def smooth(b, weights):
        penalty = penalties.TV(weights=weights, smoothing=0.02)
        return jaxreg.solve(operators.identity(b.shape), b, 1.0, penalty=penalty).x

    ways = {
        "100 steps of FISTA, unrolled": lambda b, weights: promise.fista(b, weights, 100),
        "`TV(weights=w)`": promise.implicit,
        "with `smoothing=0.02`": smooth,
    }
    calls, memory, weights = {}, {}, np.full((32, 32), 0.12, np.float32)
    for name, way in ways.items():

        def loss(weights, noisy, way=way):
            return jnp.mean((jax.vmap(way, (0, None))(noisy, weights) - clean) ** 2)

        for both, fn in enumerate([loss, jax.value_and_grad(loss)]):
            program = jax.jit(fn).lower(weights, noisy).compile()
            calls[name, both] = lambda program=program: program(weights, noisy)
        memory[name] = program.memory_analysis().temp_size_in_bytes / noisy.nbytes
    times = best_times(calls, processor=True)
    first = times[next(iter(ways)), 1]
    rows = [
        [
            name,
            f"{1e3 * t:.0f}",
            f"{t / first:.1f}",
            f"{t / times[name, 0]:.1f}",
            f"{memory[name]:.0f}",
        ]
        for name in ways
        for t in [times[name, 1]]
    ]
    header = [
        "Denoiser",
        "Value and gradient (ms)",
        "Over FISTA",
        "Over its own value",
        "Memory over b",
    ]
    return Table("training", header, rows)


def run():
    with jax.enable_x64(False):
        tables = training(), generalized(), experts()
    yield from tables
