"""Polytopes as float64 arrays with their log volumes."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri


class Halfspaces(NamedTuple):
    """A x <= b."""

    A: np.ndarray
    b: np.ndarray
    log_volume: float

    def mapped(self, matrix: np.ndarray) -> "Halfspaces":
        log_det = np.linalg.slogdet(matrix)[1]
        return Halfspaces(self.A @ np.linalg.inv(matrix), self.b, self.log_volume + log_det)

    def write(self, path: Path) -> None:
        rows = np.c_[self.b, -self.A] + 0.0
        header = f"H-representation\nbegin\n{len(rows)} {rows.shape[1]} real"
        np.savetxt(path, rows, "%.17g", header=header, footer="end", comments="")


def rotation(n: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]


def cube(n: int) -> Halfspaces:
    return Halfspaces(np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n), n * math.log(2))


def simplex(n: int) -> Halfspaces:
    # With the sum as the last row, volesti's search for an inner ball is several times slower.
    return Halfspaces(np.vstack([np.ones(n), -np.eye(n)]), np.eye(n + 1)[0], -math.lgamma(n + 1))


def product(*factors: Halfspaces) -> Halfspaces:
    A, b, logs = zip(*factors, strict=True)
    order = np.argsort(-np.concatenate(b), kind="stable")  # sums first, as in `simplex`
    return Halfspaces(block_diag(*A)[order], np.concatenate(b)[order], sum(logs))


def polygons(n: int, sides: int) -> Halfspaces:
    """A rotated product of n / 2 regular polygons: any number of facets, and a known volume."""
    angles = 2 * np.pi * np.arange(sides) / sides
    area = sides * math.tan(math.pi / sides)
    polygon = Halfspaces(np.c_[np.cos(angles), np.sin(angles)], np.ones(sides), math.log(area))
    return product(*[polygon] * (n // 2)).mapped(rotation(n))


def birkhoff10() -> Halfspaces:
    """In its 81 free entries. The volume is Beck and Pixton's."""
    sums = np.vstack([np.kron(np.eye(9), np.ones(9)), np.kron(np.ones(9), np.eye(9))])
    A = np.vstack([-np.ones(81), sums, -np.eye(81)])
    return Halfspaces(A, np.r_[-8, np.ones(18), np.zeros(81)], -124.4694753696)


def random50() -> Halfspaces:
    """Its log volume is itself an estimate, good to 0.007."""
    rows = np.random.default_rng(1).normal(size=(300, 50))
    return Halfspaces(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.ones(300), 30.671)


def order(n: int, relations: list[tuple[int, int]], log_extensions: float) -> Halfspaces:
    """The points of the unit cube with x[i] <= x[j]: a simplex for each linear extension."""
    eye = np.eye(n)
    A = np.vstack([[eye[i] - eye[j] for i, j in relations], -eye, eye])
    b = np.r_[np.zeros(len(relations) + n), np.ones(n)]
    return Halfspaces(A, b, log_extensions - math.lgamma(n + 1))


def zigzag(n: int) -> Halfspaces:
    """x0 < x1 > x2 < ...; Seidel's triangle counts the alternating permutations."""
    row = [1]
    for _ in range(n):
        row = [0, *itertools.accumulate(reversed(row))]
    relations = [(i + i % 2, i + 1 - i % 2) for i in range(n - 1)]
    return order(n, relations, math.log(row[-1]))


def tableau(height: int, width: int) -> Halfspaces:
    """Entries that rise along rows and columns, counted by the hook length formula."""
    cells, n = np.arange(height * width).reshape(height, width), height * width
    relations = [pair for line in (*cells, *cells.T) for pair in itertools.pairwise(line)]
    hooks = np.add.outer(np.arange(height), np.arange(width)) + 1
    return order(n, relations, math.lgamma(n + 1) - np.log(hooks).sum())


def cut_cube(n: int, cuts: int, seed: int = 0) -> Halfspaces:
    """The share that random cuts leave of a cube is counted, to about 0.003."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(cuts, n))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    depth = np.full(cuts, ndtri(0.1 ** (1 / cuts)) / math.sqrt(3))
    batches = (rng.uniform(-1, 1, (10_000, n)) for _ in range(100))
    share = np.mean([np.all(x @ rows.T <= depth, axis=1) for x in batches])
    A, b, log_volume = cube(n)
    return Halfspaces(np.vstack([A, rows]), np.r_[b, depth], log_volume + math.log(share))


def skewed(body: Halfspaces) -> Halfspaces:
    n = body.A.shape[1]
    return body.mapped(rotation(n).T * np.geomspace(1, 30, n))


def skewed_cube(n: int) -> Halfspaces:
    return cube(n).mapped(rotation(n) * np.geomspace(1, 100, n))
