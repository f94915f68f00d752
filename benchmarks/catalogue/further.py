"""Cases that the benchmarks use, and `check.py` does not."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import nsmc_jax as nsmc
from catalogue import PROBLEMS, halfspaces, integrals, probabilities, surfaces, volumes
from catalogue.geometry import log_lp_ball
from catalogue.halfspaces import Halfspaces, cube, polygons, product, simplex, skewed, zigzag
from catalogue.integrals import evidence, mixture
from catalogue.probabilities import rare_event
from catalogue.problem import Case

STANDARD_POLYTOPES: dict[str, Callable[[], Halfspaces]] = {
    "cube-20": partial(cube, 20),
    "cube-100": partial(cube, 100),
    "skewed-cube-100": partial(halfspaces.skewed_cube, 100),
    "simplex-20": partial(simplex, 20),
    "simplex-100": partial(simplex, 100),
    "two-simplices-100": lambda: product(simplex(50), simplex(50)),
    "birkhoff-81": halfspaces.birkhoff10,
    "random-facets-50": halfspaces.random50,
}
# Nothing in the library was tuned on the last three.
MORE_POLYTOPES: dict[str, Callable[[], Halfspaces]] = {
    "zigzag-40": partial(zigzag, 40),
    "cut-cube-60": partial(halfspaces.cut_cube, 60, 30),
    "skewed-pentagons-60": lambda: skewed(polygons(60, 5)),
    "tableau-36": partial(halfspaces.tableau, 4, 9),
    "cut-cube-35": partial(halfspaces.cut_cube, 35, 100, seed=1),
    "mixed-product-70": lambda: skewed(product(polygons(30, 3), polygons(20, 8), zigzag(20))),
}
# In the box [-5, 5]ⁿ: the dimension, and each peak's mean and width.
PEAKS = {
    "peak-10": (10, [(1, 0.1)]),
    "peak-30": (30, [(1, 0.1)]),
    "two-peaks-10": (10, [(-1, 0.3), (1, 0.3)]),
}
# The limit state, the dimension and the probability.
RARE_EVENTS = {
    "half-space-100": (probabilities.half_space, 100, stats.norm.sf(6)),
    "parabola-100": (
        probabilities.parabola,
        100,
        stats.norm.expect(lambda u: stats.chi2.cdf(10 * u + 45, 99), lb=-4.5, ub=10),
    ),
    "exponentials-20": (probabilities.exponentials, 20, stats.gamma.cdf(8.951, 20)),
}


def _lp_ball(n: int, p: int, decades: float = 0, **promises: str) -> Callable[[], Case]:
    """As a level set, whose axes span so many decades."""
    return lambda: volumes.lp_level_set(p, np.logspace(-decades / 2, decades / 2, n), **promises)


def _lp_body(n: int, p: float) -> Case:
    return volumes.fixed(nsmc.LpBall(np.zeros(n), 1, p), log_lp_ball(n, p))


CASES: dict[str, Callable[[], Case]] = {
    **{x: partial(volumes.polytope, f) for x, f in (STANDARD_POLYTOPES | MORE_POLYTOPES).items()},
    **{f"cube-{n}": partial(volumes.offsets, cube, n) for n in (8, 12, 20, 22, 500, 1000)},
    **{f"simplex-{n}": partial(volumes.offsets, simplex, n) for n in (2, 50)},
    "two-simplices-10": partial(volumes.polytope, lambda: product(simplex(5), simplex(5))),
    "dodecagons-24": partial(volumes.offsets, polygons, 24, 12),
    "birkhoff-196": volumes.birkhoff15,
    "hull-8": partial(volumes.hull, 30, 8),
    "hull-20": partial(volumes.cross_polytope_hull, 20),
    "small-hull-3": partial(volumes.hull, 8, 3),
    "half-norm-ball-5": partial(_lp_body, 5, 0.5),
    # Uniform directions barely suffice here, so the error bar rests on the fit of their tail.
    "l1-ball-by-rays-32": lambda: _lp_body(32, 1).with_options(
        method=nsmc.Independent(), num_samples=2**19
    ),
    **{f"level-set-{n}": partial(volumes.lp_axes, n, 4) for n in (4, 10, 20, 25, 100)},
    "l1-level-set-24": partial(volumes.lp_axes, 24, 1),
    "l3-level-set-6": partial(volumes.lp_axes, 6, 3),
    **{f"l1-ball-{n}": _lp_ball(n, 1) for n in (30, 40)},
    **{f"l3-ball-{n}": _lp_ball(n, 3, 2) for n in (200, 10_000)},
    **{f"l4-ball-{n}": _lp_ball(n, 4) for n in (100, 1000)},
    "ellipsoid-30": _lp_ball(30, 2, 2, geometry="convex"),
    "ellipsoid-100000": _lp_ball(100_000, 2, 2),
    "quartic-chain-150": partial(volumes.quartic_chain, 150),
    "bent-ball-30": partial(volumes.bent_ball, 30),
    "2048-level-sets": partial(volumes.lp_batch, 2048),
    "256-box-overlaps": partial(volumes.box_overlaps, 256),
    "4-superquadric-overlaps": partial(volumes.superquadric_overlaps, 4),
    **{f"{k}-rectangles": partial(integrals.rectangles, k) for k in (100, 10_000)},
    **{f"{k}-quadrants": partial(probabilities.quadrants, k) for k in (200, 10_000)},
    **{
        name: partial(evidence, mixture(*peaks), n, 5, math.log(len(peaks)))
        for name, (n, peaks) in PEAKS.items()
    },
    "unlike-peaks-12": partial(evidence, mixture((-2, 0.5), (2, 0.2)), 12, 6, math.log(2)),
    "funnel-10": partial(evidence, integrals.funnel, 10, 15, 0),
    "student-10": partial(integrals.student, 10),
    "logistic-chain-30": partial(integrals.logistic_chain, 30),
    **{name: partial(rare_event, *event) for name, event in RARE_EVENTS.items()},
    "far-orthant-20": lambda: probabilities.orthant(np.full(20, 2.0)),
    "area-spheroid-3": surfaces.spheroid,
    "area-box-3": partial(surfaces.box, 3),
    "area-voxels-3": surfaces.voxel_ball,
    "area-tube-3": surfaces.tube,
    "area-hull-3": partial(surfaces.hull, 12),
    "area-torus-3": surfaces.torus,
    "area-simplex-25": partial(surfaces.simplex, 25),
    **{f"area-{k}-atoms": partial(surfaces.molecule, k) for k in (2, 20, 100)},
    **{name: problem.build for name, problem in PROBLEMS.items()},
}
