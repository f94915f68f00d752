"""Records the second release, commit f2694f2. Never run it with a later version to mend a test.

With a checkout of that commit first on PYTHONPATH, and JAX 0.10, run from the tests folder:

    python -m release_2.make
"""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from release_1 import make as first
from release_1.cases import public

import nsmc_jax as nsmc
from release_2 import cases

KEY = jax.random.key(0)


def without_a_slope():
    """The level function jumps at the boundary, so the area has no usable derivative."""

    def area(radius):
        disc = nsmc.LevelSet(lambda x: jnp.where(x @ x < radius**2, -1.0, 1.0), 2)
        estimate = nsmc.volume(KEY, disc, num_samples=512)
        return estimate.value, estimate

    return jax.grad(area, has_aux=True)(1.5)[1]


def with_a_missed_peak():
    """Two normal densities, of which the narrower draws too few particles."""
    means, widths = np.outer([1, -1], np.linspace(-2, 2, 12)), np.array([[0.3], [0.5]])

    def log_density(x):
        peaks = jax.scipy.stats.norm.logpdf(x[None], means, widths).sum(axis=1)
        return jax.nn.logsumexp(peaks + np.log([0.3, 0.7]))

    cube = nsmc.Box(jnp.full(12, -5), jnp.full(12, 5))
    return nsmc.integrate(KEY, log_density, cube, log=True, rtol=0.03)


def results():
    """What `gradient` and `minimize` return, with a body for the parameters."""
    ball = nsmc.Ball([1, 0], 2)

    def noisy(key, ball):
        return ball.radius**2 + ball.center @ (1 + 0.1 * jax.random.normal(key, (2,)))

    return {
        "gradient": nsmc.gradient(KEY, noisy, ball),
        "capped_gradient": nsmc.gradient(KEY, noisy, ball, rtol=1e-4, max_repeats=32),
        "solution": nsmc.minimize(
            KEY, cases.counted_loss, ball, cases.slowing_descent(), steps=2, state=jnp.int32(0)
        ),
    }


def main():
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        newer = {"no_slope": without_a_slope(), "missed_peak": with_a_missed_peak()}
        returned = results()
    for name, estimate in newer.items():
        assert estimate.status == nsmc.Status[name.upper()], estimate
    folder = Path(__file__).parent
    first.write_pickles(folder, returned)
    described = {
        name: {"attributes": public(result), "printed": repr(result)}
        for name, result in returned.items()
    }
    first.write_release(folder, cases, first.estimates() | newer, results=described)


if __name__ == "__main__":
    main()
