"""Reproduce the eight panels of the paper: samples to convergence, against the dimension.

A run ends once 1000 consecutive running means lie within the tolerance of the true value. That
needs the truth, so it serves this comparison only. The tables are printed as Markdown.
"""

import argparse
import dataclasses
import math
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from catalogue.geometry import log_lp_ball
from check import logged_methods
from common import IMAGES, print_table
from matplotlib.figure import Figure
from scipy.special import gammainc, gammaln

import nsmc_jax as nsmc
from nsmc_jax import paper

WINDOW = 1000
TOLERANCES = (0.05, 0.1, 0.2)
BODY_TOLERANCE = 0.1
CHUNK = 2048
DENSITIES = {
    "uniform(0, 1)": paper.Uniform(),
    "beta(2, 2)": paper.Beta(),
    "arcsine": paper.Arcsine(),
}
INTEGRANDS = ("Gaussian integrand", "polynomial integrand", "x-coordinate integrand")
CUBIC = (-0.09375, 0.6875, -1.5, 1.0)


@dataclasses.dataclass(frozen=True)
class Settings:
    dims: tuple[int, ...] = (10, 20, 30, 50, 70, 100)
    default_dims: tuple[int, ...] = (10, 20, 50, 100)
    density_trials: int = 100
    integral_trials: int = 100  # the paper has 1000
    body_trials: int = 10
    cap: int = 2**20


QUICK = Settings((5, 10), (5,), 5, 5, 3, 2**15)


class Point(NamedTuple):
    """Over the trials at one dimension and tolerance."""

    samples: float  # the mean, with a capped trial counted as the cap
    stderr: float
    capped: int
    last: float  # the median of estimate / truth where the trials ended


class DefaultPoint(NamedTuple):
    method: str
    reported: float
    rms_error: float
    ok: int


Curves = dict[float, dict[int, Point]]


# From directions and their extents to the integral along each ray, over its sphere's area.
Masses = Callable[[np.ndarray, np.ndarray], np.ndarray]


def volume_masses(directions: np.ndarray, extents: np.ndarray) -> np.ndarray:
    n = directions.shape[1]
    return extents[:, None] ** n / n


def integral_masses(directions: np.ndarray, extents: np.ndarray) -> np.ndarray:
    """Of the three integrands, in closed form."""
    n = directions.shape[1]
    gaussian = 2 ** (n / 2 - 1) * math.gamma(n / 2) * gammainc(n / 2, extents**2 / 2)
    cubic = sum(a * extents ** (n + k) / (n + k) for k, a in enumerate(CUBIC))
    return np.c_[gaussian, cubic, np.abs(directions[:, 0]) * extents ** (n + 1) / (n + 1)]


@jax.jit
def rays(key: jax.Array, body: nsmc.Body, origin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Uniform directions, and the body's extent along each."""
    normal = jax.random.normal(key, (CHUNK, body.dim))
    directions = normal / jax.numpy.linalg.norm(normal, axis=1, keepdims=True)
    return directions, jax.vmap(lambda s: body.segments(origin, s).hi.max())(directions)


def stream(
    key: jax.Array,
    body: nsmc.Body,
    masses: Masses,
    log_truth: float | np.ndarray,
    origin: np.ndarray,
    cap: int,
) -> Iterator[np.ndarray]:
    """Each ray's estimate over the truth, in float64."""
    scale = body.dim * np.exp(log_lp_ball(body.dim) - log_truth)
    for index in range(cap // CHUNK):
        found = rays(jax.random.fold_in(key, index), body, origin)
        yield scale * masses(*(np.asarray(x, float) for x in found))


def stopping_times(
    ratios: Iterator[np.ndarray], tolerances: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """By component and tolerance: the samples used, or inf if they ran out, and the last mean."""
    total: Any = 0.0
    last_miss: Any = 0
    stops: Any = np.inf
    seen = 0
    for values in ratios:
        counts = seen + 1 + np.arange(len(values))[:, None, None]
        sums = total + np.cumsum(values, axis=0)[..., None]
        missed = ~(np.abs(sums / counts - 1) <= np.array(tolerances))
        misses = np.maximum.accumulate(np.where(missed, counts, last_miss), axis=0)
        stops = np.minimum(stops, np.where(counts - misses >= WINDOW, counts, np.inf).min(axis=0))
        total, last_miss, seen = sums[-1], misses[-1], seen + len(values)
        if np.isfinite(stops).all():
            break
    return stops, np.broadcast_to(total / seen, stops.shape)


def measure_points(
    key: jax.Array,
    body: nsmc.Body,
    masses: Masses,
    log_truth: float | np.ndarray,
    origins: np.ndarray,
    tolerances: Sequence[float],
    cap: int,
) -> list[dict[float, Point]]:
    """One trial from each origin. All components and tolerances share a trial's rays."""
    trials = [
        stopping_times(stream(trial, body, masses, log_truth, origin, cap), tolerances)
        for trial, origin in zip(jax.random.split(key, len(origins)), origins, strict=True)
    ]
    stops, means = np.moveaxis(np.array(trials), 0, -1)

    def point(stops: np.ndarray, means: np.ndarray) -> Point:
        used = np.minimum(stops, cap)
        stderr = used.std(ddof=1) / math.sqrt(len(used))
        return Point(used.mean(), stderr, int(np.isinf(stops).sum()), float(np.median(means)))

    return [
        {tol: point(stops[i, j], means[i, j]) for j, tol in enumerate(tolerances)}
        for i in range(len(stops))
    ]


def log_integrals(n: int) -> np.ndarray:
    """Of the three integrands, over a body with extents uniform on [0, 1]."""

    def lower_gamma(a: float) -> float:
        return gammainc(a, 0.5) * math.exp(gammaln(a))

    gaussian = 2 ** ((n - 1) / 2) * (lower_gamma(n / 2) / math.sqrt(2) - lower_gamma((n + 1) / 2))
    cubic = sum(a / ((n + k) * (n + k + 1)) for k, a in enumerate(CUBIC))
    sphere = log_lp_ball(n) + math.log(n)
    coordinate = log_lp_ball(n + 3) + math.log((n + 3) / (2 * math.pi**2 * (n + 2)))
    return np.array([sphere + math.log(gaussian), sphere + math.log(cubic), coordinate])


def convex_body(name: str, center: np.ndarray) -> tuple[nsmc.Body, float]:
    """A body and its log volume. The paper's lengths of axes are read as diameters."""
    n = len(center)
    if name == "cube":
        return nsmc.Box(center - 0.5, center + 0.5), 0.0
    radii = np.linspace(0.5, 1, n) / 2
    return nsmc.Ellipsoid(center, np.diag(radii)), log_lp_ball(n) + np.log(radii).sum()


def offsets(name: str, n: int, trials: int) -> np.ndarray:
    """Uniform in a ball whose diameter is 6.25% of the edge, or 10% of the longest axis."""
    rng = np.random.default_rng(n)
    normal = rng.normal(size=(trials, n))
    lengths = {"cube": 0.0625, "ellipsoid": 0.1}[name] / 2 * rng.random((trials, 1)) ** (1 / n)
    return lengths * normal / np.linalg.norm(normal, axis=1, keepdims=True)


def default_method(key: jax.Array, name: str, origins: np.ndarray) -> DefaultPoint:
    """`volume` as a user calls it."""
    errors, estimates = [], []
    with logged_methods() as methods:
        for trial, origin in zip(jax.random.split(key, len(origins)), origins, strict=True):
            body, log_truth = convex_body(name, -origin)
            estimates.append(nsmc.volume(trial, body, rtol=BODY_TOLERANCE))
            errors.append(math.expm1(float(estimates[-1].log_value) - log_truth))
    return DefaultPoint(
        method=", ".join(sorted(methods)),
        reported=float(np.mean([int(estimate.num_samples) for estimate in estimates])),
        rms_error=math.sqrt(np.mean(np.square(errors))),
        ok=sum(bool(estimate.ok) for estimate in estimates),
    )


def run(settings: Settings) -> tuple[dict[str, Curves], dict[str, dict[int, DefaultPoint]]]:
    panels: dict[str, Curves] = {}
    defaults: dict[str, dict[int, DefaultPoint]] = {"cube": {}, "ellipsoid": {}}

    def record(names: Sequence[str], n: int, found: list[dict[float, Point]]) -> None:
        for name, points in zip(names, found, strict=True):
            for tol, point in points.items():
                panels.setdefault(name, {}).setdefault(tol, {})[n] = point

    for n in settings.dims:
        print(f"n = {n}", file=sys.stderr, flush=True)
        keys = iter(jax.random.split(jax.random.key(n), 8))
        for name, density in DENSITIES.items():
            origins = np.zeros((settings.density_trials, n))
            problem = density.body(n), volume_masses, density.log_volume(n), origins
            record([name], n, measure_points(next(keys), *problem, TOLERANCES, settings.cap))

        origins = np.zeros((settings.integral_trials, n))
        integrals = paper.Uniform().body(n), integral_masses, log_integrals(n), origins
        record(INTEGRANDS, n, measure_points(next(keys), *integrals, TOLERANCES, settings.cap))

        for name, points in defaults.items():
            body, log_truth = convex_body(name, np.zeros(n))
            origins = offsets(name, n, settings.body_trials)
            found = measure_points(
                next(keys), body, volume_masses, log_truth, origins, [BODY_TOLERANCE], settings.cap
            )
            record([name], n, found)
            if n in settings.default_dims:
                points[n] = default_method(next(keys), name, origins)
    return panels, defaults


def draw(axes: Any, name: str, curves: Curves) -> None:
    for tol, points in curves.items():
        dims, (samples, stderr, capped, _) = np.array(list(points)), np.array([*points.values()]).T
        label = f"tolerance {tol}" if len(curves) > 1 else "the paper's method"
        line = axes.errorbar(dims, samples, stderr, marker="o", markersize=3, label=label)[0]
        if capped.any():
            style = {"color": line.get_color(), "markersize": 10, "markerfacecolor": "none"}
            axes.plot(dims[capped > 0], samples[capped > 0], "^", label="hit the cap", **style)
    axes.set(title=name, xlabel="dimension", ylabel="mean samples", yscale="log")
    axes.grid(alpha=0.3)


def save_figures(
    panels: dict[str, Curves], defaults: dict[str, dict[int, DefaultPoint]], folder: Path
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    groups = {"densities": list(DENSITIES), "integrals": list(INTEGRANDS), "bodies": list(defaults)}
    for group, names in groups.items():
        figure = Figure(figsize=(10, 3.4), layout="constrained")
        for axes, name in zip(figure.subplots(1, len(names), sharey=True), names, strict=True):
            draw(axes, name, panels[name])
            if points := defaults.get(name):
                samples = [point.reported for point in points.values()]
                axes.plot(
                    list(points), samples, "s-", markersize=4, label="the default `num_samples`"
                )
            axes.label_outer()
            axes.legend(fontsize=8)
        figure.savefig(folder / f"paper_{group}.png", dpi=90)


def exponent(dims: Sequence[int], values: Sequence[float]) -> str:
    """The least-squares p in values ∝ nᵖ."""
    return f"{np.polyfit(np.log(dims), np.log(values), 1)[0]:.2f}" if min(values) > 0 else "none"


def print_tables(
    panels: dict[str, Curves], defaults: dict[str, dict[int, DefaultPoint]], dims: Sequence[int]
) -> None:
    rows = []
    for name in (*DENSITIES, *INTEGRANDS):
        exact = ""
        if name in DENSITIES:
            exact = exponent(dims, [DENSITIES[name].moment_ratio(n) ** 2 for n in dims])
        fits = [
            exponent(dims, [point.samples - WINDOW for point in points.values()])
            for points in panels[name].values()
        ]
        last = " / ".join(f"{points[dims[-1]].samples:,.0f}" for points in panels[name].values())
        capped = sum(point.capped for points in panels[name].values() for point in points.values())
        rows.append([name, last, " / ".join(fits), exact, capped])
    header = ["Panel", f"Samples at n = {dims[-1]}", "Fitted p", "p of the variance", "Capped"]
    print_table(header, rows)

    print_table(
        ["Body", "n", "Mean samples", "Capped trials", "Median estimate / truth"],
        [
            [name, n, f"{point.samples:,.0f}", point.capped, f"{point.last:.2g}"]
            for name in defaults
            for n, point in panels[name][BODY_TOLERANCE].items()
        ],
    )
    print_table(
        ["Body", "n", "Chosen", "`num_samples`", "RMS error", "Ok"],
        [
            [
                name,
                n,
                p.method,
                f"{p.reported:,.0f}",
                f"{p.rms_error:.2g}",
                p.ok,
            ]
            for name, points in defaults.items()
            for n, p in points.items()
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few trials in 5 and 10 dimensions")
    parser.add_argument(
        "--out", type=Path, help="for the pictures: docs/images, or a temporary folder if --quick"
    )
    options = parser.parse_args()
    settings = QUICK if options.quick else Settings()
    folder = options.out or IMAGES
    if options.quick and options.out is None:
        folder = Path(tempfile.mkdtemp(prefix="paper_figures_"))
    panels, defaults = run(settings)
    print(f"{settings}\n")
    print_tables(panels, defaults, settings.dims)
    save_figures(panels, defaults, folder)
    print(f"The pictures are in {folder}")


if __name__ == "__main__":
    main()
