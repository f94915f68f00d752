"""The benchmark polytopes, as float64 arrays with their log volumes."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import ROOT
from scipy.linalg import block_diag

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
