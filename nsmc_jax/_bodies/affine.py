"""The image of a body under an affine map."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body, Located, as_body
from nsmc_jax._core.arrays import as_real, epsilon, matmul, real
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status, flag


class Affine(Body):
    """shift + matrix · body. With more rows than columns, volume is measured in the image."""

    def __init__(self, body: Body, matrix: ArrayLike, shift: ArrayLike | None = None) -> None:
        self.body = as_body("body", body)
        self.matrix = as_real("matrix", matrix, None, body.ambient_dim)
        rows = len(self.matrix)
        if rows < body.ambient_dim:
            raise ValueError(
                f"`matrix` has shape {self.matrix.shape}, but a projection is not supported: "
                "it needs at least as many rows as columns"
            )
        self.shift = jnp.zeros(rows, real()) if shift is None else as_real("shift", shift, rows)

    @property
    def dim(self) -> int:
        return self.body.dim

    @property
    def ambient_dim(self) -> int:
        return self.matrix.shape[-2]

    @property
    def geometry(self) -> str:
        return self.body.geometry

    @property
    def _chart(self) -> Frame:
        return Frame(self.shift, self.matrix)

    def inside(self, x: jax.Array) -> jax.Array:
        z = matmul(self._chart.inverse(), x - self.shift)
        inside = self.body.inside(z)
        if len(z) == len(x):
            return inside
        size = jnp.max(jnp.abs(self.shift) + matmul(jnp.abs(self.matrix), jnp.abs(z)))
        return inside & (jnp.abs(self._chart.point(z) - x).max() <= 64 * epsilon() * size)

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self.body.segments(*self._pull_line(origin, direction))

    def anchor(self) -> jax.Array:
        return self._chart.point(self.body.anchor())

    def _pull_line(self, origin: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse = self._chart.inverse()
        return matmul(inverse, origin - self.shift), matmul(inverse, direction)

    def _prepare(self) -> Body:
        return self.replace(body=self.body._prepare())

    def _pieces(self) -> list[Body]:
        return [self.replace(body=piece) for piece in self.body._pieces()]

    def _unwrap(self) -> tuple[Body, Frame | None]:
        core, chart = self.body._unwrap()
        return core, self._chart if chart is None else self._chart.push(chart)

    def _check(self) -> jax.Array:
        return self.body._check() | check_chart(self._chart)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        found = self.body._locate(key, None if start is None else self._chart.pull(start))
        return Located(self._chart.push(found.frame), found.flags)

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        return Located(frame, self.body._verify(key, self._chart.pull(frame)).flags)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self.body._chord(*self._pull_line(origin, direction))

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        return self.body._within(*self._pull_line(origin, direction), lo, hi)

    @property
    def _width(self) -> int:
        return self.body._width

    @property
    def _smooth(self) -> bool:
        return self.body._smooth


def chart_error(chart: Frame) -> jax.Array:
    """The relative error of the determinant when every entry is off by its rounding."""
    return 2 * epsilon() * jnp.linalg.norm(chart.dense() * chart.inverse().T)


def check_chart(chart: Frame) -> jax.Array:
    finite = jnp.isfinite(chart.origin).all() & jnp.isfinite(chart.dense()).all()
    return flag(~finite, Status.INVALID) | flag(~(chart_error(chart) < 1), Status.FLAT)
