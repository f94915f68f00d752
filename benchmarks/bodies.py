"""The benchmark polytopes, as float64 arrays with their log volumes."""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import ROOT
from scipy.linalg import block_diag
from scipy.special import ndtri

from nsmc_jax._files.cdd import parse

E_COLI = ROOT.parent / "shared" / "polytopes" / "volesti_e_coli.ine"


class Case(NamedTuple):
    """A x <= b."""

    A: np.ndarray
    b: np.ndarray
    log_volume: float

    def mapped(self, matrix: np.ndarray) -> "Case":
        log_det = np.linalg.slogdet(matrix)[1]
        return Case(self.A @ np.linalg.inv(matrix), self.b, self.log_volume + log_det)

    def write(self, path: Path) -> None:
        rows = np.c_[self.b, -self.A] + 0.0
        header = f"H-representation\nbegin\n{len(rows)} {rows.shape[1]} real"
        np.savetxt(path, rows, "%.17g", header=header, footer="end", comments="")


def rotation(n: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]


def cube(n: int) -> Case:
    return Case(np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n), n * math.log(2))


def simplex(n: int) -> Case:
    # With the sum as the last row, volesti's search for an inner ball is several times slower.
    return Case(np.vstack([np.ones(n), -np.eye(n)]), np.eye(n + 1)[0], -math.lgamma(n + 1))


def product(*factors: Case) -> Case:
    A, b, logs = zip(*factors, strict=True)
    order = np.argsort(-np.concatenate(b), kind="stable")  # sums first, as in `simplex`
    return Case(block_diag(*A)[order], np.concatenate(b)[order], sum(logs))


def polygons(n: int, sides: int) -> Case:
    """A rotated product of n / 2 regular polygons: any number of facets, and a known volume."""
    angles = 2 * np.pi * np.arange(sides) / sides
    area = sides * math.tan(math.pi / sides)
    polygon = Case(np.c_[np.cos(angles), np.sin(angles)], np.ones(sides), math.log(area))
    return product(*[polygon] * (n // 2)).mapped(rotation(n))


def birkhoff10() -> Case:
    """In its 81 free entries. The volume is Beck and Pixton's."""
    sums = np.vstack([np.kron(np.eye(9), np.ones(9)), np.kron(np.ones(9), np.eye(9))])
    A = np.vstack([-np.ones(81), sums, -np.eye(81)])
    return Case(A, np.r_[-8, np.ones(18), np.zeros(81)], -124.4694753696)


def random50() -> Case:
    """Its log volume is itself an estimate, good to 0.007."""
    rows = np.random.default_rng(1).normal(size=(300, 50))
    return Case(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.ones(300), 30.671)


def order(n: int, relations: list[tuple[int, int]], log_extensions: float) -> Case:
    """The points of the unit cube with x[i] <= x[j]: a simplex for each linear extension."""
    eye = np.eye(n)
    A = np.vstack([[eye[i] - eye[j] for i, j in relations], -eye, eye])
    b = np.r_[np.zeros(len(relations) + n), np.ones(n)]
    return Case(A, b, log_extensions - math.lgamma(n + 1))


def zigzag(n: int) -> Case:
    """x0 < x1 > x2 < ...; Seidel's triangle counts the alternating permutations."""
    row = [1]
    for _ in range(n):
        row = [0, *itertools.accumulate(reversed(row))]
    relations = [(i + i % 2, i + 1 - i % 2) for i in range(n - 1)]
    return order(n, relations, math.log(row[-1]))


def tableau(height: int, width: int) -> Case:
    """Entries that rise along rows and columns, counted by the hook length formula."""
    cells, n = np.arange(height * width).reshape(height, width), height * width
    relations = [pair for line in (*cells, *cells.T) for pair in itertools.pairwise(line)]
    hooks = np.add.outer(np.arange(height), np.arange(width)) + 1
    return order(n, relations, math.lgamma(n + 1) - np.log(hooks).sum())


def cut_cube(n: int, cuts: int, seed: int = 0) -> Case:
    """The share that random cuts leave of a cube is counted, to about 0.003."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(cuts, n))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    depth = np.full(cuts, ndtri(0.1 ** (1 / cuts)) / math.sqrt(3))
    batches = (rng.uniform(-1, 1, (10_000, n)) for _ in range(100))
    share = np.mean([np.all(x @ rows.T <= depth, axis=1) for x in batches])
    A, b, log_volume = cube(n)
    return Case(np.vstack([A, rows]), np.r_[b, depth], log_volume + math.log(share))


def skewed(case: Case) -> Case:
    n = case.A.shape[1]
    return case.mapped(rotation(n).T * np.geomspace(1, 30, n))


def others() -> dict[str, Case]:
    """Bodies without the structure of the nine."""
    return {
        "zigzag40": zigzag(40),
        "cutcube60": cut_cube(60, 30),
        "pentagons60": skewed(polygons(60, 5)),
    }


def held_out() -> dict[str, Case]:
    """Bodies that no constant or choice in the library was tuned on."""
    return {
        "tableau36": tableau(4, 9),
        "cutcube35": cut_cube(35, 100, seed=1),
        "mixed70": skewed(product(polygons(30, 3), polygons(20, 8), zigzag(20))),
    }


def nine(e_coli: Path = E_COLI) -> dict[str, Case]:
    """`e_coli`, volesti's flux polytope, is left out where its file is absent."""
    cases = {
        "cube20": cube(20),
        "cube100": cube(100),
        "skewcube100": cube(100).mapped(rotation(100) * np.geomspace(1, 100, 100)),
        "simplex20": simplex(20),
        "simplex100": simplex(100),
        "prod100": product(simplex(50), simplex(50)),
        "birkhoff10": birkhoff10(),
        "random50": random50(),
    }
    if e_coli.is_file():
        table = parse(str(e_coli))
        rows = np.ldexp(table.mantissas, table.exponents)
        cases["e_coli"] = Case(-rows[:, 1:], rows[:, 0], 71.891)  # estimated, good to 0.005
    return cases
