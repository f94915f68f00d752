"""Unions of balls, packed like the atoms of a molecule: the volume with its whole gradient."""

import time
from collections.abc import Iterator

import common
import jax
import numpy as np

UNION, BATCH, ROWS = "the union", "a batch", "rows of arrays, under jit"


def molecule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and radii, at a density at which a ball overlaps about ten others."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 2.2 * count ** (1 / 3), (count, 3))
    return centres.astype(np.float32), rng.uniform(1.2, 1.9, count).astype(np.float32)


def calls(count: int, form: str) -> list[str]:
    """Seconds for the first call and the second, and the estimate."""
    import nsmc_jax as nsmc

    def of_union(body: nsmc.Union) -> tuple[jax.Array, nsmc.Estimate]:
        estimate = nsmc.volume(jax.random.key(0), body, rtol=0.01)
        return estimate.value, estimate

    def build(atoms: tuple[np.ndarray, np.ndarray]) -> nsmc.Union:
        if form == BATCH:
            return nsmc.Union(jax.vmap(nsmc.Ball)(*atoms), batched=True)
        return nsmc.Union(*map(nsmc.Ball, *atoms))

    start = time.perf_counter()
    if form != UNION:
        gradient = jax.grad(lambda atoms: of_union(build(atoms)), has_aux=True)
        gradient, x = jax.jit(gradient) if form == ROWS else gradient, molecule(count)
    else:
        gradient, x = jax.grad(of_union, has_aux=True), build(molecule(count))
    jax.block_until_ready(gradient(x))
    first = time.perf_counter() - start
    (_, estimate), second = common.timed(gradient, x)
    return [f"{first:.1f}", f"{second:.2f}", str(estimate)]


def row(name: str, count: int, form: str = UNION) -> list[object]:
    cells = common.isolated(calls, count, form, cores=2, timeout=60) or ["over 60", "", ""]
    return [name, count, form, *cells]


def rows() -> Iterator[list[object]]:
    with common.release():
        yield row(f"Release {common.RELEASE}", 6)
    yield from (row("This version", count) for count in (6, 1000))
    yield from (row("This version", 1000, form) for form in (BATCH, ROWS))


if __name__ == "__main__":
    common.print_device()
    header = ["Code", "Balls", "Gradient in", "First call (s)", "Second call (s)", "Volume"]
    common.print_table(header, rows())
