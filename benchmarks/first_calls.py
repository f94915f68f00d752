"""First calls and batches, each in a new process on one core, with no cache on disk.

`steps` times `jit(value_and_grad)` of a volume beside the paper written plainly, which is `plain`
in ../shared/cases/yardsticks.py. `eager` times calls without `jit`, and `batches` calls under
`vmap`. With --release, the last release runs beside each.
"""

import argparse
import importlib
import math
import statistics
import sys
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, isolated, peak_megabytes, print_device, print_table, release, timed
from scipy import stats

KEY_SEED, PLAIN_SAMPLES = 0, 2048
SMALL = [
    ("level set", 2),
    ("level set", 3),
    ("level set", 6),
    ("star", 2),
    ("star", 3),
    ("star", 6),
]
SMALL += [("polytope", 2), ("polytope", 3), ("polytope", 6)]
LARGE = [("level set", 10), ("level set", 20), ("star", 10), ("polytope", 12), ("polytope", 20)]


class Timing(NamedTuple):
    first: float
    later: float
    error: float  # the worst relative one
    megabytes: float


def library() -> ModuleType:
    """Imported late, for it may be the last release's."""
    return importlib.import_module("nsmc_jax")


def run(call: Callable[[], jax.Array], truth: np.ndarray | float = math.nan) -> Timing:
    found, first = timed(call)
    later = [timed(call)[1]]
    while sum(later) < 1:
        later.append(timed(call)[1])
    error = np.max(np.abs(np.asarray(jax.tree.leaves(found)[0]) / truth - 1))
    return Timing(first, statistics.median(later), float(error), peak_megabytes())


def step(kind: str, n: int, way: str) -> Timing:
    """`way` is "plain", "default", "fixed" (with a frame and a budget) or "minimize"."""
    nsmc, key = library(), jax.random.key(KEY_SEED)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    rows = jnp.asarray(np.vstack([turn, -turn]), np.float32)
    params = jnp.asarray(np.linspace(0.7, 1.4, 2 * n if kind == "polytope" else n), np.float32)
    frame = nsmc.Frame(np.zeros(n))

    def radius(s: jax.Array, p: jax.Array) -> jax.Array:
        return 1 + jnp.sum(p * s**4) / 4

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        if kind == "star":
            return (length := jnp.linalg.norm(x)) - radius(x / length, p)
        return jnp.max(rows @ x - p) if kind == "polytope" else jnp.sum((x / p) ** 4) - 1

    def volume(p: jax.Array, key: jax.Array) -> jax.Array:
        if way == "plain":
            return yardsticks.plain(key, lambda x: level(x, p), n, 8.0, PLAIN_SAMPLES)
        body = {
            "level set": lambda: nsmc.LevelSet(level, n, args=(p,)),
            "star": lambda: nsmc.StarBody(radius, n, args=(p,)),
            "polytope": lambda: nsmc.Polytope(rows, p),
        }[kind]()
        options = {"frame": frame, "num_samples": PLAIN_SAMPLES} if way == "fixed" else {}
        return nsmc.volume(key, body, **options).value

    if way == "minimize":
        optimizer = importlib.import_module("optax").sgd(1e-6)
        solve = lambda: nsmc.minimize(key, lambda k, p: volume(p, k), params, optimizer, steps=1)  # noqa: E731
        return Timing(timed(lambda: solve().history)[1], math.nan, math.nan, peak_megabytes())
    if way == "eager":
        return run(lambda: jax.value_and_grad(volume)(params, key))
    sys.path.append(str(ROOT.parent / "shared" / "cases"))
    yardsticks = importlib.import_module("yardsticks") if way == "plain" else None
    both = jax.jit(jax.value_and_grad(volume))
    return run(lambda: both(params, key))


def eager(name: str) -> Timing:
    nsmc, key, rng = library(), jax.random.key(KEY_SEED), np.random.default_rng(0)
    cuts = np.vstack([np.eye(40), -np.eye(40), rng.normal(size=(40, 40)) / 40**0.5])
    square = nsmc.Box([0, 0], [1, 1])
    calls = {
        "3-D ellipsoid": lambda: nsmc.volume(key, nsmc.Ellipsoid(np.zeros(3), np.diag([1, 2, 3]))),
        "40-D polytope": lambda: nsmc.volume(key, nsmc.Polytope(cuts, np.ones(120))),
        "4-D level set": lambda: nsmc.volume(key, nsmc.LevelSet(quartic, 4)),
        "25-D level set": lambda: nsmc.volume(key, nsmc.LevelSet(quartic, 25)),
        "2-D integral": lambda: nsmc.integrate(key, quartic, square),
        "2-D probability": lambda: nsmc.gaussian_probability(key, square, cov=np.eye(2) + 0.5),
    }
    return run(lambda: calls[name]().value)


def quartic(x: jax.Array) -> jax.Array:
    return jnp.sum(x**4) - 1


def batch(name: str, count: int) -> Timing:
    nsmc, key, rng = library(), jax.random.key(KEY_SEED), np.random.default_rng(0)
    cov = np.array([[1, 0.6], [0.6, 1]], np.float32)

    def integral(side: jax.Array) -> jax.Array:
        box = nsmc.Box(jnp.zeros(2), jnp.array([side, 1]))
        return nsmc.integrate(key, lambda x: jnp.exp(-x.sum()), box).value

    def probability(upper: jax.Array) -> jax.Array:
        return nsmc.gaussian_probability(key, nsmc.Box(jnp.full(2, -np.inf), upper), cov=cov).value

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        across = jnp.sum(jnp.abs(x[:2] / p[:2]) ** (2 / p[4])) ** (p[4] / p[3])
        return (across + jnp.abs(x[2] / p[2]) ** (2 / p[3])) ** p[3] - 1

    def overlap(pair: jax.Array) -> jax.Array:
        turns = [jax.scipy.linalg.expm(jnp.cross(jnp.eye(3), p[5:8])) for p in pair]
        solids = [nsmc.LevelSet(level, 3, args=(p,), geometry="convex") for p in pair]
        return nsmc.volume(
            key, nsmc.Intersection(*map(nsmc.Affine, solids, turns, pair[:, 8:]))
        ).value

    if name == "Integrals":
        inputs = np.linspace(0.5, 2, count)
        one, truth = integral, np.expm1(-inputs) * np.expm1(-1)
    elif name == "Normal probabilities, with gradients":
        inputs = rng.normal(size=(count, 2))
        one, truth = jax.value_and_grad(probability), stats.multivariate_normal(cov=cov).cdf(inputs)
    else:  # With both exponents 1, they are balls of radii 0.8 and 1.
        inputs = np.tile([1, 1, 1, 1, 1, 0.1, 0.2, 0.3, 0, 0, 0], (count, 2, 1))
        inputs[:, 0, :3] = 0.8
        one, truth = jax.value_and_grad(overlap), 4 / 3 * math.pi * 0.8**3
    every, inputs = jax.jit(jax.vmap(one)), jnp.asarray(inputs, np.float32)
    return run(lambda: every(inputs), truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="of steps, eager and batches; by default all")
    parser.add_argument("--release", action="store_true", help="also run the last release")
    parser.add_argument("--repeats", type=int, default=1, help="the quickest first call is kept")
    options = parser.parse_args()
    tables = options.tables or ["steps", "eager", "batches"]
    print_device()

    def measure(fn: Callable[..., Timing], *args: object) -> Timing:
        return min(isolated(fn, *args, cores=1) for _ in range(options.repeats))

    def before(fn: Callable[..., Timing], *args: object) -> list[str]:
        if not options.release:
            return []
        with release():
            found = measure(fn, *args)
        return [f"{found.first:.1f}, {1e3 * found.later:.3g}"]

    then = ["Last release: s, ms"] * options.release
    ratios: list[tuple[float, float]] = []

    def small(kind: str, n: int) -> list[str]:
        plain, default, fixed = (measure(step, kind, n, x) for x in ("plain", "default", "fixed"))
        ratios.append((default.first / plain.first, fixed.first / plain.first))
        cells = [f"{x.first:.1f}" for x in (plain, default, fixed)]
        cells += [f"{1e3 * x.later:.2g}" for x in (plain, default, fixed)]
        return [f"{n}-D {kind}", *cells, *before(step, kind, n, "default")]

    def single(name: str, fn: Callable[..., Timing], *args: object) -> list[str]:
        found = measure(fn, *args)
        return [name, f"{found.first:.1f}", f"{1e3 * found.later:.3g}", *before(fn, *args)]

    def many(name: str, count: int) -> list[str]:
        first, later, error, megabytes = measure(batch, name, count)
        cells = (
            f"{count:,}",
            f"{first:.1f}",
            f"{1e3 * later:,.0f}",
            f"{error:.1e}",
            f"{megabytes:.0f}",
        )
        return [name, *cells, *(before(batch, name, count) if count < 1000 else [""] * len(then))]

    if "steps" in tables:
        ways = ["Plain", "No options", "With `frame` and `num_samples`"]
        header = ["Body", *(f"{x}: s" for x in ways), *(f"{x}: ms" for x in ways), *then]
        print_table(header, (small(*case) for case in SMALL))
        for way, column in zip(ways[1:], zip(*ratios, strict=True), strict=True):
            mean = statistics.geometric_mean(column)
            print(f"{way}: {mean:.2f} times plain ({min(column):.1f} to {max(column):.1f})")
        print()
        cases = [(f"{n}-D {kind}", step, kind, n, "default") for kind, n in LARGE]
        cases += [
            (f"`minimize`, {n}-D level set", step, "level set", n, "minimize") for n in (3, 10)
        ]
        cases += [
            (f"`grad` alone, {n}-D level set", step, "level set", n, "eager") for n in (3, 10)
        ]
        print_table(["Call", "First, s", "Later, ms", *then], (single(*case) for case in cases))
    if "eager" in tables:
        names = ["3-D ellipsoid", "40-D polytope", "4-D level set", "25-D level set"]
        names += ["2-D integral", "2-D probability"]
        print_table(["Call", "First, s", "Later, ms", *then], (single(x, eager, x) for x in names))
    if "batches" in tables:
        sizes = [("Integrals", 100), ("Integrals", 10_000)]
        sizes += [("Normal probabilities, with gradients", count) for count in (200, 10_000)]
        sizes += [("Overlaps of superquadrics, with gradients", 4)]
        header = ["Batch", "Members", "First, s", "Later, ms", "Worst error", "Peak MB", *then]
        print_table(header, (many(*size) for size in sizes))


if __name__ == "__main__":
    main()
