"""Where the entries of an array sit, and an array drawn there as a curve or as an image."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg.plot._style import values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grid = tuple[np.ndarray, ...] | None
"""The coordinates along each axis, or None for the indices."""

Limits = tuple[float, float]


def as_grid(points: Any, name: str, of: str, shape: tuple[int, ...]) -> Grid:
    """The argument `name`, which places the array `of`: a vector, or one for each of its axes."""
    if points is None:
        return None
    several = len(shape) > 1 and isinstance(points, tuple | list) and len(points) == len(shape)
    grid = tuple(values(axis, name) for axis in (points if several else [points]))
    if [axis.shape for axis in grid] != [(size,) for size in shape]:
        given = " and ".join(str(axis.shape) for axis in grid)
        raise ValueError(
            f"{name} has shape {given}, but {of} has {shape}. Pass "
            + ("one point for each entry." if len(shape) == 1 else "a tuple of one vector an axis.")
        )
    if any(np.iscomplexobj(axis) or not np.isfinite(axis).all() for axis in grid):
        raise ValueError(f"{name} must be real and finite. Pass coordinates, or None for indices.")
    if several and not all(map(is_monotonic, grid)):
        raise ValueError(f"{name} must rise or fall along each axis of an image. Sort {of} by it.")
    return grid


def is_monotonic(points: np.ndarray) -> bool:
    return bool(np.all(points[1:] > points[:-1]) or np.all(points[1:] < points[:-1]))


def is_geometric(points: np.ndarray) -> bool:
    """Whether the points span decades, and spread more evenly over a logarithmic axis."""
    points = np.unique(points).astype(float)
    if len(points) < 4 or points[0] <= 0 or points[-1] < 30 * points[0]:
        return False
    linear, logarithmic = (np.diff(v).max() / np.ptp(v) for v in (points, np.log(points)))
    return bool(2 * logarithmic < linear)


def along(ax: "Axes", grid: Grid, size: int) -> np.ndarray:
    """The abscissae of a curve, on an axis that suits them."""
    if grid is None:
        return np.arange(size)
    if is_geometric(grid[0]):
        ax.set_xscale("log")
    return grid[0]


def dots(points: np.ndarray) -> dict[str, Any]:
    """The style of data: joined if they are few and in order, and faint if they are many."""
    joined, alpha = len(points) <= 1000 and is_monotonic(points), 0.15 + 500 / max(len(points), 1)
    return {
        "color": "black",
        "marker": ".",
        "ms": 2.5,
        "linewidth": 0.4 * joined,
        "alpha": min(alpha, 1),
    }


def middle_slice(array: np.ndarray) -> np.ndarray:
    """An array of at most two axes."""
    return middle_slice(array[len(array) // 2]) if array.ndim > 2 else array


def grey_scale(image: np.ndarray) -> Limits:
    """By percentiles, so that a few overshooting pixels do not wash out the rest."""
    finite = image[np.isfinite(image)]
    if not finite.size:
        return 0.0, 1.0
    least, low, high, most = np.percentile(finite, [0, 0.1, 99.9, 100])
    # Sparse peaks are no overshoot: they are the picture.
    return (low, high) if high - low > 0.05 * (most - least) else (least, most)


def _edges(points: np.ndarray) -> np.ndarray:
    """Those of the cells around the points, as they lie on their axis."""
    geometric = is_geometric(points)
    v = np.log(points) if geometric else points.astype(float)
    v = np.pad(v, 1, "reflect", reflect_type="odd") if len(v) > 1 else v + np.array([-1, 0, 1])
    return np.exp((v[1:] + v[:-1]) / 2) if geometric else (v[1:] + v[:-1]) / 2


def draw_image(
    ax: "Axes",
    image: np.ndarray,
    limits: Limits,
    grid: Grid = None,
    letter: str = "",
    colours: str = "gray",
    square: bool = True,
) -> Any:
    """An image, or the middle slice of a volume. What is not finite gets a colour of its own."""
    from matplotlib import colormaps

    cmap = colormaps[colours].with_extremes(bad="#9ecae1" if colours == "gray" else "0.6")
    style: dict[str, Any] = {"cmap": cmap, "vmin": limits[0], "vmax": limits[1]}
    shown = middle_slice(image)
    if grid is None:
        ax.set(xlabel="column", ylabel="row")
        ax.locator_params(integer=True)
        square = square and max(shown.shape) < 3 * min(shown.shape)
        return ax.imshow(shown, **style, aspect="equal" if square else "auto")
    rows, columns = grid[-2:]
    ax.set(xlabel=f"${letter}_{len(grid)}$", ylabel=f"${letter}_{len(grid) - 1}$")
    for scale, points in (ax.set_xscale, columns), (ax.set_yscale, rows):
        scale("log" if is_geometric(points) else "linear")
    return ax.pcolormesh(_edges(columns), _edges(rows), shown, **style, rasterized=True)


def colour_bar(ax: "Axes", drawn: Any) -> None:
    """Beside the image, and as tall."""
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), format="{x:.4g}")
    bar.ax.tick_params(labelsize="x-small")
