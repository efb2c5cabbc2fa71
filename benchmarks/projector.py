"""A forward and a back projection in float32, beside ASTRA's linear kernel for the CPU."""

import contextlib
import time

import jax
import numpy as np

from benchmarks.harness import Table, best_times, temporary_bytes
from jaxreg import operators

SCANS = [(256, 180, False), (256, 180, True), (1024, 720, False)]


def there_and_back(A, x):
    return A.T @ (A @ x)


@contextlib.contextmanager
def in_astra(x, degrees, cells, distance):
    """A function that does the same with ASTRA, on arrays that are set up beforehand."""
    import astra

    volume, angles = astra.create_vol_geom(*x.shape), np.radians(degrees, dtype=float)
    beam = (
        ("fanflat", 1, cells, angles, distance, 0) if distance else ("parallel", 1, cells, angles)
    )
    scan = astra.create_proj_geom(*beam)
    projector = astra.create_projector("line_fanflat" if distance else "linear", scan, volume)
    source, result = (astra.data2d.create("-vol", volume, values) for values in (x, 0))
    shared = {"ProjectorId": projector, "ProjectionDataId": astra.data2d.create("-sino", scan)}
    steps = [
        astra.algorithm.create({"type": "FP", "VolumeDataId": source, **shared}),
        astra.algorithm.create({"type": "BP", "ReconstructionDataId": result, **shared}),
    ]

    def run():
        for step in steps:
            astra.algorithm.run(step)
        return astra.data2d.get_shared(result)

    yield run
    astra.clear()


def processor_seconds(fn):
    start = time.process_time()
    jax.block_until_ready(fn())
    return time.process_time() - start


def row(n, views, is_fan):
    x = np.random.default_rng(0).random((n, n), np.float32)
    degrees = np.linspace(0, 360 if is_fan else 180, views, endpoint=False, dtype=np.float32)
    cells, distance = int(np.ceil(2**0.5 * n)), 3 * n if is_fan else None
    A, ours = (
        operators.radon(x.shape, degrees, cells, source_distance=distance),
        jax.jit(there_and_back),
    )
    with in_astra(x, degrees, cells, distance) as theirs:
        both = {"ours": lambda: ours(A, x), "theirs": theirs}
        wall = best_times(both, repeats=7 if n < 512 else 1)
        busy = processor_seconds(both["ours"])
        distance = np.linalg.norm(ours(A, x) - theirs()) / np.linalg.norm(ours(A, x))
    return [
        f"{n}², {views} views, {'fan' if is_fan else 'parallel'}",
        *(f"{1e3 * seconds:,.0f}" for seconds in (wall["ours"], busy, wall["theirs"])),
        f"{wall['ours'] / wall['theirs']:.2f}",
        f"{temporary_bytes(there_and_back, A, x) / (4 * sum(A.shape)):.1f}",
        f"{distance:.1e}",
    ]


def run():
    header = ["Scan", "jaxreg, ms", "its processor time, ms", "ASTRA, ms", "Ratio"]
    header += ["Memory / (image + sinogram)", "Difference"]
    yield Table("projector", header, [row(*scan) for scan in SCANS])
