"""Pictures of estimates, bodies and optimisations. Each takes `ax` and returns the axes drawn on.

They need matplotlib, which the `plot` extra installs.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_count
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame
from nsmc_jax._optimize import Solution
from nsmc_jax._plot_data import Plane, Slice, trace, trace_uniform
from nsmc_jax._status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

__all__ = ["convergence", "extents", "history", "section", "weight_tail"]

# Both leave steps of about a pixel in a figure of the default size.
_OUTLINE_RAYS, _GRID = 1800, 400
_BINS = 60
_LEAST_WEIGHT = 0.1  # Over the mean. Lighter directions say nothing about the tail.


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
    Estimates that are not ok are crossed. With `log`, the axis and `truth` are logarithms.
    """
    found = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not found or not all(isinstance(e, Estimate) and not e.value.shape for e in found):
        raise TypeError("`estimates` must be one or more Estimates, each of a single number")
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
    """The share of uniform directions whose weight, the volume they see, exceeds each level.

    A tail that ends flatter than the dashed line, of slope -2, has not shown its variance yet.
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

    Rays start at `origin`, by default a point well inside. The slice passes through it along
    `plane`: two coordinate numbers, by default (0, 1), or two vectors, which are made orthonormal.
    A body in a subspace is cut along two directions in that subspace.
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
        # Not a star about the origin: the rays give only the window, and membership the shape.
        _draw_membership(ax, cut, np.r_[starts[hit], ends[hit]], color)
    if rays:
        hit[outline] = False
        x, y = (
            np.stack([starts[hit], ends[hit], np.full_like(ends[hit], np.nan)], 1).reshape(-1, 2).T
        )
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


def history(
    losses: Solution | ArrayLike,
    *,
    optimum: float | None = None,
    label: str = "loss",
    ax: Axes | None = None,
) -> Axes:
    """The loss at each step, from what `minimize` returns or from an array."""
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
