"""Problems with independent truths for their values and gradients.

`PROBLEMS` is what `check.py` runs. A name ends in the dimension, and starts with the estimator
unless that is `volume`. Bounds are a few times what a CPU gives in float32, and none is
below 1e-4, since rounding differs by device.
`catalogue.further` has the cases that only the other benchmarks use.
"""

from functools import partial

import numpy as np

import nsmc_jax as nsmc
from catalogue import details, integrals, probabilities, surfaces, tools, unions, volumes
from catalogue.halfspaces import cube, simplex, skewed_cube
from catalogue.problem import Case, Method, Problem

UNIFORM, SOBOL, LATTICE, LINES = Method.UNIFORM, Method.SOBOL, Method.LATTICE, Method.LINES
HIT_AND_RUN, HMC, MEMBERS = Method.HIT_AND_RUN, Method.HMC, Method.MEMBERS


def _cube_by_rays(n: int, num_samples: int) -> Case:
    method = nsmc.Independent(sobol=False)
    return volumes.offsets(cube, n).with_options(method=method, num_samples=num_samples)


def _simplex(n: int, **options: object) -> Case:
    return volumes.offsets(simplex, n).with_options(**options)


# The slowest come first, so that workers end together.
PROBLEMS: dict[str, Problem] = {
    # Enough arithmetic to fill an accelerator.
    "large-simplex-100": Problem(partial(_simplex, 100, rtol=0.02), HIT_AND_RUN, 0.025, 0.05),
    "large-skewed-cube-100": Problem(
        lambda: volumes.offsets(skewed_cube, 100).with_options(rtol=0.02), HIT_AND_RUN, 0.025, 0.1
    ),
    "large-level-set-100": Problem(
        lambda: volumes.lp_axes(100, 4).with_options(rtol=0.02), HMC, 0.025, 0.07
    ),
    "large-rare-event-100": Problem(
        lambda: probabilities.tilted_half_space(100).with_options(method=nsmc.Annealed()),
        HMC,
        0.06,
        0.12,
    ),
    "large-rays-20": Problem(partial(_cube_by_rays, 20, 2**22), UNIFORM, 0.01, 0.06, "jit"),
    # Integrals.
    "integral-rectangles-2": Problem(
        partial(integrals.rectangles, 8), Method.CUBATURE, 1e-4, 1e-4, "jit-vmap"
    ),
    "integral-peak-10": Problem(partial(integrals.peak, 10), Method.IMPORTANCE, 0.02, 0.05),
    "integral-simplex-20": Problem(partial(integrals.simplex, 20), HIT_AND_RUN, 0.06, 0.1),
    "integral-ball-10": Problem(partial(integrals.ball, 10), UNIFORM, 2e-3, 0.05),
    "integral-box-3": Problem(partial(integrals.box, 3), Method.CUBATURE, 1e-4, 1e-4),
    "integral-torus-3": Problem(integrals.torus_inertia, LINES, 2e-3, 3e-3),
    "integral-black-box-4": Problem(integrals.black_box, UNIFORM, 0.02, None),
    "mean-polygon-2": Problem(integrals.polygon_centroid, LINES, 2e-3, 0.02),
    # Surfaces.
    "area-ellipsoid-3": Problem(surfaces.ellipsoid, LATTICE, 1e-4, 2e-4, "jit"),
    "area-two-balls-3": Problem(surfaces.two_balls, MEMBERS, 5e-4, 1e-3),
    "area-box-5": Problem(partial(surfaces.box, 5), UNIFORM, 0.02, 0.06),
    "flux-ellipsoid-3": Problem(partial(surfaces.flux, 3), LATTICE, 1e-4, 1e-4),
    "area-rounded-box-3": Problem(details.rounded_box, LINES, 5e-3, 0.05, "jit"),
    "area-coin-3": Problem(details.coin, LINES, 6e-3, 0.04),
    "area-cut-mesh-3": Problem(details.cut_mesh, LINES, 5e-3, 0.05),
    # Thin walls.
    "pipe-3": Problem(details.pipe, LINES, 0.012, 0.05, "jit"),
    "far-cavity-3": Problem(details.far_cavity, LINES, 0.012, 0.06),
    "foil-3": Problem(details.foil, LINES, 0.012, 0.03),
    "hollow-box-3": Problem(details.hollow_box, LINES, 5e-3, 0.02),
    # Unions of many members, or of unlike sizes.
    "area-600-atoms": Problem(partial(surfaces.molecule, 600), MEMBERS, 2e-3, 0.025, "jit"),
    "area-bump-3": Problem(partial(unions.bump, 100), MEMBERS, 3e-4, 2e-3),
    "hypervolume-10": Problem(partial(unions.hypervolume, 60, 10), MEMBERS, 3e-3, 0.05, "jit"),
    "chain-of-balls-3": Problem(partial(unions.chain, 400), MEMBERS, 2e-3, 5e-3, "jit"),
    # Gaussian probabilities.
    "gaussian-orthant-20": Problem(
        lambda: probabilities.orthant(np.linspace(1, 2, 20)), Method.CONDITIONING, 5e-4, 1e-3
    ),
    "gaussian-quadrants-2": Problem(
        partial(probabilities.quadrants, 40), Method.CONDITIONING, 2e-3, 1e-3, "jit-vmap"
    ),
    "gaussian-series-21": Problem(
        lambda: probabilities.series_system(20).with_options(rtol=0.1), Method.IMPORTANCE, 0.04, 0.2
    ),
    "gaussian-disc-2": Problem(partial(probabilities.ball, 2), LATTICE, 1e-4, 1e-4, "jit"),
    "gaussian-ball-10": Problem(partial(probabilities.ball, 10), UNIFORM, 1e-3, 0.01),
    # Volumes beyond three dimensions.
    "birkhoff-16": Problem(volumes.birkhoff_file, HIT_AND_RUN, 0.05, 0.1),
    "simplex-20": Problem(partial(_simplex, 20), HIT_AND_RUN, 0.05, 0.1, "jit"),
    "simplex-level-set-16": Problem(partial(volumes.simplex_level_set, 16), HIT_AND_RUN, 0.06, 0.1),
    "membership-8": Problem(partial(volumes.simplex_oracle, 8), UNIFORM, 0.02, None),
    "affine-lp-ball-5": Problem(
        lambda: volumes.mapped_lp_ball(5).with_options(method=nsmc.Independent(sobol=True)),
        SOBOL,
        3e-3,
        0.01,
    ),
    "zonotope-4": Problem(partial(volumes.zonotope, 6, 4), UNIFORM, 0.01, 0.05),
    # Volumes in two and three.
    "mesh-3": Problem(partial(volumes.mesh, 40), LINES, 1e-3, 0.015),
    "union-of-boxes-3": Problem(partial(volumes.hypervolume, 60), MEMBERS, 1.5e-3, 0.03),
    "union-3": Problem(partial(volumes.two_balls, nsmc.Union), MEMBERS, 1e-3, 3e-3),
    "difference-3": Problem(partial(volumes.two_balls, nsmc.Difference), LINES, 1e-3, 3e-3),
    "intersection-3": Problem(partial(volumes.two_balls, nsmc.Intersection), LATTICE, 5e-4, 0.012),
    "torus-3": Problem(volumes.torus, LINES, 2e-3, 3e-3, "jit"),
    "level-set-3": Problem(partial(volumes.lp_axes, 3, 4), LATTICE, 1e-4, 5e-4, "jit"),
    "hull-3": Problem(partial(volumes.hull, 12, 3), LATTICE, 0.01, 0.05),
    "spectrahedron-3": Problem(volumes.elliptope, LATTICE, 2e-3, 6e-3),
    "ellipsoid-3": Problem(partial(volumes.ellipsoid, 3), LATTICE, 1e-4, 1e-4),
    "black-box-3": Problem(partial(volumes.black_box, 3), UNIFORM, 0.03, None),
    "pentagons-2": Problem(partial(volumes.pentagons, 8), LATTICE, 4e-4, 0.03, "vmap"),
    "star-2": Problem(volumes.star, LATTICE, 1e-4, 1e-4, "jit"),
    "subclass-2": Problem(volumes.rhombus, LATTICE, 3e-4, 5e-3),
    # The other public functions.
    "sample-simplex-10": Problem(partial(tools.sample_simplex, 10), None, 0.01, None),
    "sample-triangle-2": Problem(partial(tools.sample_simplex, 2), None, 0.02, None, "jit"),
    "fit-frame-6": Problem(partial(tools.fitted_frame, 6), UNIFORM, 0.03, 0.07),
    "gradient-cube-8": Problem(
        lambda: tools.by_gradient(_cube_by_rays(8, 2048)), UNIFORM, 0.1, 0.08
    ),
    "minimize-star-2": Problem(lambda: tools.by_minimize(volumes.star()), LATTICE, 1e-4, 1e-4),
}
