"""Pictures of estimates, bodies and optimisations. Each takes `ax` and returns the axes drawn on.

They need matplotlib, which the `plot` extra installs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body, as_body, shape_of
from nsmc_jax._core.arrays import as_count, as_real, real
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.minimize import Solution
from nsmc_jax._frame import Frame
from nsmc_jax._plot_data import Plane, Slice, View, trace, trace_uniform
from nsmc_jax._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

__all__ = ["convergence", "extents", "history", "section", "surface", "weight_tail"]

# Both leave steps of about a pixel in a figure of the default size.
_OUTLINE_RAYS, _GRID = 1800, 400
_BINS = 60
_LEAST_WEIGHT = 0.1  # Over the mean. Lighter directions say nothing about the tail.
# Towards the light, along the picture's right, its up and the line of sight; and the brightness of
# a face that is turned away from it.
_LIGHT, _AMBIENT = np.array([-0.36, 0.48, -0.8]), 0.35


def convergence(
    estimates: Iterable[Estimate],
    *,
    truth: float | None = None,
    level: float = 0.95,
    log: bool = False,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Estimates of one number against their sample counts, in a band of confidence `level`.

    `itertools.accumulate(runs, nsmc.combine)` makes such a sequence from independent runs.
    Estimates that are not ok are crossed.

    Args:
        estimates: One or more, each of a single real number.
        truth: The exact value, drawn as a dashed line.
        level: The probability that the band covers the truth.
        log: The axis and `truth` are logarithms.
        label: The estimates' name in the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> disc = nsmc.Ball([0, 0], 1)
        >>> runs = [nsmc.volume(k, disc, num_samples=1024) for k in jax.random.split(key, 3)]
        >>> ax = nsmc.plot.convergence([runs[0], nsmc.combine(*runs)], truth=jnp.pi)
    """
    found = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not found or not all(isinstance(e, Estimate) and not e.value.shape for e in found):
        raise TypeError("`estimates` must be one or more Estimates, each of a single number")
    if not log and any(np.iscomplexobj(e.value) for e in found):
        raise TypeError("`estimates` are complex; `log=True` draws the log of their modulus")
    found.sort(key=lambda e: int(e.num_samples))
    counts = np.array([e.num_samples for e in found])
    statuses = np.array([e.status for e in found])
    if log:
        values, low, high = np.array([(e.log_value, *e.log_interval(level)) for e in found]).T
    else:
        # In float64 and from the logarithm: `interval` underflows where `value` does.
        values = np.array([float(e) for e in found])
        errors = np.array([e.stderr for e in found], float)
        shares = np.array([e.rel_stderr for e in found], float)
        np.multiply(shares, np.abs(values), out=errors, where=values != 0)
        half = errors * np.array([e._quantile(level) for e in found])
        low, high = values - half, values + half

    ax = _axes(ax)
    (line,) = ax.plot(counts, values, ".-", markersize=4, label=label)
    # An interval that reaches zero has no lower end in logarithms, so it fills to the bottom.
    marks = np.r_[low, values, np.nan if truth is None else truth]
    low = np.maximum(low, np.min(marks, where=np.isfinite(marks), initial=np.inf))
    ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        _as_reference(ax.axhline(truth), "exact")
    for status in np.unique(statuses[statuses != Status.OK]):
        at = statuses == status
        ax.plot(counts[at], values[at], "x", color="C3", label=Status(status).name.lower())
    ax.set(xscale="log", xlabel="directions", ylabel="log value" if log else "value")
    ax.legend(frameon=False)
    return ax


def extents(
    key: jax.Array,
    body: Body,
    *,
    frame: Frame | None = None,
    num_samples: int = 2**14,
    ax: Axes | None = None,
) -> Axes:
    """The density of the extent over uniform directions, and the same weighted by volume.

    Uniform directions work while the two overlap. Extents are in the units of `frame`, by default
    a fitted one. Where a ray leaves the body several times, its extent is the last exit.

    Args:
        key: A `jax.random` key.
        body: A bounded body.
        frame: Where rays start, and how they are spread; by default one is fitted.
        num_samples: The number of directions.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = nsmc.plot.extents(key, nsmc.Ball([0, 0], 1), frame=nsmc.Frame([0.5, 0]))
    """
    ax = _axes(ax)
    radii, weights = trace_uniform(key, body, frame, num_samples)
    # A ball's extents differ only by rounding, which is no range to put bins on.
    margin = 1e-3 * radii.max()
    bins = np.linspace(radii.min() - margin, radii.max() + margin, _BINS + 1).tolist()
    for label, by in (("directions", None), ("volume", weights)):
        ax.hist(
            radii, bins, weights=by, label=label, density=True, histtype="stepfilled", alpha=0.55
        )
    ax.margins(y=0.3)  # room for the legend
    ax.set(xlabel="extent", ylabel="density")
    ax.legend(frameon=False)
    return ax


def weight_tail(
    key: jax.Array,
    body: Body,
    *,
    frame: Frame | None = None,
    num_samples: int = 2**14,
    label: str = "weights",
    ax: Axes | None = None,
) -> Axes:
    """The share of uniform directions whose weight, their own estimate, exceeds each level.

    A tail that ends flatter than the dashed line, of slope -2, has not shown its variance yet.

    Args:
        key: A `jax.random` key.
        body: A bounded body.
        frame: Where rays start, and how they are spread; by default one is fitted.
        num_samples: The number of directions.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = nsmc.plot.weight_tail(key, nsmc.Ball([0, 0], 1), frame=nsmc.Frame([0.5, 0]))
    """
    ax = _axes(ax)
    weights = np.sort(trace_uniform(key, body, frame, num_samples)[1])[::-1]
    shares = np.arange(1, len(weights) + 1) / len(weights)
    shown = weights >= _LEAST_WEIGHT
    ax.loglog(weights[shown], shares[shown], drawstyle="steps-post", label=label)
    if "slope −2" not in ax.get_legend_handles_labels()[1]:
        _as_reference(ax.loglog([1, len(weights) ** 0.5], [1, shares[0]], "k")[0], "slope −2")
    ax.set(xlabel="weight / mean weight", ylabel="share of directions above")
    ax.legend(frameon=False)
    return ax


def section(
    body: Body,
    *,
    origin: ArrayLike | None = None,
    plane: Plane | None = None,
    rays: int = 48,
    color: ColorType = "C0",
    ax: Axes | None = None,
) -> Axes:
    """A 2-D body, or a plane slice of an n-D one, with the parts of `rays` rays that lie inside.

    Args:
        body: A body of two or more dimensions, whose slice is bounded.
        origin: Where rays start, and the slice passes through; by default a point well inside.
        plane: Two coordinate numbers, by default (0, 1), or two vectors, which are made
            orthonormal. A body in a subspace is cut along two directions in that subspace.
        rays: How many are drawn.
        color: Any colour of Matplotlib's.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = nsmc.plot.section(nsmc.Ball([0, 0], 1), origin=[0.5, 0], rays=24)
    """
    ax = _axes(ax)
    rays = as_count("rays", rays, 0)
    cut = Slice.of(body, origin, plane)

    around = np.linspace(0, 2 * np.pi, _OUTLINE_RAYS, endpoint=False)
    angles = np.r_[around, np.linspace(0, 2 * np.pi, rays, endpoint=False)]
    units = np.c_[np.cos(angles), np.sin(angles)]
    near, far = trace(cut.part, cut.frame, units)
    starts, ends = (cut.centre + t[..., None] * units[:, None] for t in (near, far))
    hit, outline = far > near, slice(len(around))

    if np.all(hit.sum(axis=1) == 1) and not near.any():
        x, y = ends[outline][hit[outline]].T
        ax.fill(x, y, facecolor=(color, 0.15), edgecolor=color, linewidth=1.5)
    else:
        # The slice is not star-shaped about the origin, so it is drawn from a grid of points.
        _draw_membership(ax, cut, np.r_[starts[hit], ends[hit]], color)
    if rays:
        hit[outline] = False
        gaps = np.full_like(ends[hit], np.nan)
        x, y = np.stack([starts[hit], ends[hit], gaps], 1).reshape(-1, 2).T
        ax.plot(x, y, color=color, linewidth=0.6, alpha=0.7)
        ax.plot(*cut.centre, "o", color="0.15", markersize=3)
    ax.set(aspect="equal", xlabel=cut.labels[0], ylabel=cut.labels[1])
    return ax


def _draw_membership(ax: Axes, cut: Slice, points: np.ndarray, color: ColorType) -> None:
    """Fill the body from a grid that spans `points`, and a little more so that contours close."""
    margin = 0.03 * np.ptp(points, axis=0)
    x, y = np.linspace(points.min(axis=0) - margin, points.max(axis=0) + margin, _GRID).T
    inside = cut.coverage(x, y)
    filled = ax.contourf(x, y, inside, [0.5, 2], colors=[color], alpha=0.15)
    edge = ax.contour(x, y, inside, [0.5], colors=[color], linewidths=1.5)
    for artist in (filled, edge):
        artist.sticky_edges.x.clear()
        artist.sticky_edges.y.clear()
    ax.autoscale()


def surface(
    body: Body,
    *,
    color: ColorType | Callable[[jax.Array], ArrayLike] = "C0",
    cmap: str | Colormap | None = None,
    label: str = "",
    elevation: float = 30,
    azimuth: float = -60,
    resolution: int = 320,
    ax: Axes | None = None,
) -> Axes:
    """A 3-D body, seen from far away and shaded by its normals.

    The picture is an image, with one line through the body for each pixel.

    Args:
        body: Any bounded body in three dimensions.
        color: A colour of Matplotlib's; or a function, in `jax.numpy`, from a point of the surface
            to a real number, such as a shape gradient. That gets a colour bar.
        cmap: The colour map for such a function.
        label: The name on its colour bar.
        elevation: The eye's angle above the plane of the first two coordinates, in degrees.
        azimuth: Its angle about the third axis, from the first, in degrees.
        resolution: The number of pixels along each side.
        ax: Ordinary 2-D axes to draw on; by default those of a new figure.

    Returns:
        The axes. Their first image holds the colours, and their second the shade.

    Example:
        >>> ball = nsmc.Ball([0, 0, 0], 1)
        >>> ax = nsmc.plot.surface(ball, color=lambda x: x[2], label="height", resolution=64)
    """
    if (as_body("body", body).dim, body.ambient_dim) != (3, 3):
        raise ValueError("`body` must be a solid in three dimensions; `section` draws any other")
    angles = float(as_real("elevation", elevation)), float(as_real("azimuth", azimuth))
    if not np.isfinite(angles).all():
        raise ValueError(f"`elevation` and `azimuth` must be finite, not {angles}")
    resolution = as_count("resolution", resolution, 16, 2**12)
    if ax is not None and ax.name == "3d":
        raise TypeError("`ax` must be ordinary 2-D axes, for the picture is an image")
    ax = _axes(ax)
    from matplotlib.colors import ListedColormap

    view = View.of(shape_of(body), *angles, resolution)
    seen = ~np.isnan(view.points[..., 0])
    values = np.where(seen, 0.0, np.nan)
    if callable(color):
        found = np.asarray(jax.jit(jax.vmap(color))(view.points[seen].astype(real())))
        if found.size != seen.sum() or np.iscomplexobj(found):
            raise ValueError("`color` must return one real number for a point")
        values[seen] = found.ravel()
    else:
        cmap = ListedColormap([color])
    image = ax.imshow(values, cmap, origin="lower", extent=view.extent)
    if callable(color):
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.7)
    shade = np.zeros((*seen.shape, 4))
    shade[seen, 3] = (1 - _AMBIENT) * (1 - np.clip(view.normals[seen] @ _LIGHT, 0, 1))
    ax.imshow(shade, origin="lower", extent=view.extent)
    ax.set_axis_off()
    return ax


def history(
    losses: Solution | ArrayLike,
    *,
    optimum: float | None = None,
    label: str = "loss",
    ax: Axes | None = None,
) -> Axes:
    """The loss at each step, from what `minimize` returns or from an array.

    Args:
        losses: A `Solution`, or one number for each step.
        optimum: The least loss, drawn as a dashed line.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = nsmc.plot.history([3.0, 1.5, 1.1, 1.0], optimum=1.0)
    """
    values = np.asarray(losses.history if isinstance(losses, Solution) else losses, float)
    if values.ndim != 1:
        raise ValueError(f"`losses` must hold one number for each step, not shape {values.shape}")
    ax = _axes(ax)
    ax.plot(values, linewidth=1.2, label=label)
    if optimum is not None:
        _as_reference(ax.axhline(optimum), "optimum")
    if isinstance(losses, Solution) and not losses.ok and len(values):
        ax.plot(len(values) - 1, values[-1], "x", color="C3", label=losses.reason)
    ax.set(xlabel="step", ylabel="loss")
    if len(ax.lines) > 1:
        ax.legend(frameon=False)
    return ax


def _as_reference(line: Line2D, label: str) -> None:
    line.set(color="0.25", linestyle="--", linewidth=1, label=label)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "nsmc_jax.plot needs matplotlib. Install the `plot` extra: pip install '.[plot]' "
            "in the checkout."
        ) from error
    return plt.subplots(figsize=(5, 3.4), layout="constrained")[1]
