"""Calls of a plain Python function for a volume to 2%, beside two other ways to spend them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from catalogue.geometry import log_lp_ball
from catalogue.halfspaces import rotation
from common import print_device, print_table

import nsmc_jax as nsmc

RTOL, SEEDS = 0.02, 20


def skew(n: int, condition: float) -> np.ndarray:
    return rotation(n) * np.geomspace(1, 1 / condition, n)


# The body is matrix · (offset + the unit ball of the p-norm).
BODIES = {
    "l4 ball, 3-D": (4, np.eye(3), 0.0),
    "Off-centre ellipsoid, 3-D": (2, skew(3, 5), 0.35),
    "Oblique needle, 3-D": (2, skew(3, 100), 0.2),
    "Skewed l4 ball, 8-D": (4, skew(8, 5), 0.05),
}


class Counted:
    """One object for all bodies, so that those of one dimension share their programs."""

    def become(self, p: float, matrix: np.ndarray, offset: float) -> None:
        n, self.calls = len(matrix), 0
        self.p, self.inverse, self.offset = p, np.linalg.inv(matrix), offset
        self.volume = math.exp(log_lp_ball(n, p)) * abs(np.linalg.det(matrix))
        self.box = np.prod(2 * np.linalg.norm(matrix, p / (p - 1), axis=1))

    def level(self, x: Any) -> np.ndarray:
        self.calls += math.prod(x.shape[:-1])
        found = np.sum((np.asarray(x) @ self.inverse.T - self.offset) ** self.p, axis=-1) - 1
        return found.astype(np.float32)

    def inside(self, x: Any) -> np.ndarray:
        return self.level(x) <= 0


ORACLE = Counted()
INSIDE = ORACLE.inside


def by_callback(x: jax.Array) -> jax.Array:
    return jax.pure_callback(INSIDE, jax.ShapeDtypeStruct((), bool), x, vmap_method="expand_dims")


def cell(kind: Any, fn: Callable[..., Any], seeds: int) -> str:
    """The mean calls, and the RMS error if there are several seeds."""
    ORACLE.calls, body = 0, kind(fn, len(ORACLE.inverse))
    found = np.array([nsmc.volume(jax.random.key(i), body, rtol=RTOL).value for i in range(seeds)])
    error = np.sqrt(np.mean((found / ORACLE.volume - 1) ** 2))
    return f"{ORACLE.calls // seeds:,}" + f" ({error:.1%})" * (seeds > 1)


def row(name: str) -> list[str]:
    ORACLE.become(*BODIES[name])
    return [
        name,
        cell(nsmc.Membership, nsmc.black_box(ORACLE.inside, vectorized=True), SEEDS),
        cell(nsmc.LevelSet, nsmc.black_box(ORACLE.level, vectorized=True), SEEDS),
        cell(nsmc.Membership, by_callback, 1),
        f"{(ORACLE.box / ORACLE.volume - 1) / RTOL**2:,.0f}",  # from the binomial variance
    ]


def main() -> None:
    print_device()
    header = ["`Membership` (RMS error)", "`LevelSet` (RMS error)", "`pure_callback`, boolean"]
    print_table(["Body", *header, "Rejection, by formula"], map(row, BODIES))


if __name__ == "__main__":
    main()
