"""The paper's estimator: beside NumPy, with its gradient, at 1e8 rays, and with Sobol sets.

Both sides work in float32 on one core, from the centre and with no rounding.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from catalogue.geometry import log_lp_ball
from catalogue.halfspaces import cube, polygons, rotation, simplex
from common import (
    Cost,
    compilations,
    isolated,
    peak_megabytes,
    print_device,
    print_table,
    seconds,
    timed,
)

import nsmc_jax as nsmc

SEEDS, RAYS = 200, 2**18
CUBE = cube(20).mapped(rotation(20))
# On a symmetric body the two extents of a line are one sample, so both kinds are shown.
POLYTOPES = {"20-D cube, rotated": CUBE, "20-D product of pentagons": polygons(20, 5)}
AXES = np.linspace(0.5, 1, 100, dtype=np.float32)


def body_of(name: str) -> nsmc.Body:
    if name in POLYTOPES:
        return nsmc.Polytope(*POLYTOPES[name][:2])
    return nsmc.Ellipsoid(np.zeros(100), np.diag(AXES))


def log_volume(key: jax.Array, body: nsmc.Body, rays: int = RAYS) -> jax.Array:
    frame, method = nsmc.Frame(np.zeros(body.dim)), nsmc.Independent()
    return nsmc.volume(key, body, method=method, frame=frame, num_samples=rays).log_value


def numpy_log_volume(seed: int, name: str, n: int) -> float:
    """In chunks that fit the cache, each direction's length folded into its extent."""
    rng, total, chunk = np.random.default_rng(seed), 0.0, 2048
    rows = POLYTOPES[name].A.astype(np.float32) if name in POLYTOPES else None
    for _ in range(RAYS // chunk):
        normal = rng.standard_normal((n, chunk), np.float32)
        square = normal * normal
        gauge = AXES**-2 @ square if rows is None else (rows @ normal).max(axis=0) ** 2
        total += float(np.exp(n / 2 * np.log(square.sum(axis=0) / gauge)).sum())
    return log_lp_ball(n) + math.log(total / RAYS)


def cost_of(estimate: Callable[[int], Any], log_truth: float, seeds: int = SEEDS) -> Cost:
    estimate(seeds)
    return Cost.of([timed(lambda i: float(estimate(i)), i) for i in range(seeds)], log_truth)


def against_numpy(name: str) -> list[str]:
    body, key = body_of(name), jax.random.key(0)
    ellipsoid = log_lp_ball(100) + np.log(AXES).sum()
    truth = POLYTOPES[name].log_volume if name in POLYTOPES else ellipsoid
    value, both = jax.jit(log_volume), jax.jit(jax.value_and_grad(log_volume, 1))
    ours = cost_of(lambda seed: value(jax.random.key(seed), body), truth)
    theirs = cost_of(lambda seed: numpy_log_volume(seed, name, body.dim), truth)
    ratio = seconds(lambda: both(key, body)) / seconds(lambda: value(key, body))
    return [
        name,
        *ours.cells(),
        *theirs.cells(),
        f"{theirs.cost / ours.cost:.1f}×",
        f"{ratio:.2f}×",
    ]


def many_rays(gradient: bool) -> list[str]:
    fn = jax.value_and_grad(log_volume, 1) if gradient else log_volume
    time = timed(fn, jax.random.key(0), nsmc.Polytope(CUBE.A, CUBE.b), 10**8)[1]
    return ["value and gradient" if gradient else "value", f"{time:.0f}", f"{peak_megabytes():.0f}"]


def recompilations() -> list[list[Any]]:
    def count(fn: Callable[..., Any], seed: int) -> int:
        with compilations() as compiled:
            fn(jax.random.key(seed), nsmc.Polytope(CUBE.A * (1 + seed), CUBE.b + seed))
        return len(compiled)

    gradient = jax.grad(log_volume, 1)
    calls = {"value": log_volume, "gradient": gradient, "gradient under `jit`": jax.jit(gradient)}
    calls["value under `jit`"] = jax.jit(log_volume)
    return [[name, count(fn, 0), count(fn, 1) + count(fn, 2)] for name, fn in calls.items()]


def sobol_gains() -> Iterator[list[str]]:
    for n in (2, 3, 4, 6):
        case = simplex(n)
        body = nsmc.Polytope(case.A, case.b)
        plain, sobol = (
            cost_of(
                lambda seed, body=body, method=method: (
                    nsmc.volume(
                        jax.random.key(seed), body, method=method, num_samples=2**17
                    ).log_value
                ),
                case.log_volume,
                400,
            )
            for method in (nsmc.Independent(sobol=False), nsmc.Independent(sobol=True))
        )
        yield [f"{n}-simplex", f"{plain.cost / sobol.cost:.1f}×"]


def main() -> None:
    print_device()
    print_table(
        ["Body", "s", "RMS error", "Cost", "NumPy: s", "RMS error", "Cost", "Lead"]
        + ["Time with gradient"],
        (isolated(against_numpy, name, cores=1) for name in (*POLYTOPES, "100-D ellipsoid")),
    )
    print_table(
        ["1e8 rays at n = 20", "s, with compilation", "Peak MB"],
        (isolated(many_rays, gradient) for gradient in (False, True)),
    )
    print_table(["Programs compiled", "First call", "With new arrays"], isolated(recompilations))
    print_table(["Body", "Cost without Sobol sets over cost with"], sobol_gains())


if __name__ == "__main__":
    main()
