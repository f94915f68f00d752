"""Gaussian probability: along a ray from the mean, it is a difference of chi probabilities.

Differentiating that is wrong where the mean lies on the boundary, for every ray is then inside or
outside whatever the parameters. So derivatives are taken as the flux of probability through the
moving boundary, seen from a pivot among the probable points of the body. The origin of this
measure's frame is that pivot, in whitened coordinates.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import chart_error
from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._core.arrays import epsilon, log_ball_volume, matmul
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._measures.base import Mass, Measure, Part, map_lines
from nsmc_jax._measures.chi import chi_masses
from nsmc_jax._rounding.moments import shrunk
from nsmc_jax._status import Status, flag

# Scans end this many standard deviations beyond the typical radius: at a probability below 1e-31.
_REACH = 12


class Gaussian(Measure):
    fills_body = False

    def __init__(self, law: Frame) -> None:
        self.law = law

    @property
    def width(self) -> int:
        return 32 * len(self.law.origin)

    def split(self, body: Body) -> tuple[Part, ...]:
        return (Part(body, None),)

    def check(self, part: Part, flags: jax.Array) -> jax.Array:
        sound = jnp.isfinite(self.law.origin).all() & (chart_error(self.law) < 1)
        return flags & ~flag(True, Status.UNBOUNDED) | flag(~sound, Status.INVALID)

    def rounding_error(self, part: Part, frame: Frame) -> jax.Array:
        offset = matmul(jnp.abs(self.law.inverse()), jnp.abs(self.law.origin))
        return epsilon() * (8 + part.body.dim + 2 * jnp.linalg.norm(offset)) + chart_error(self.law)

    def _line(self, body: Body, origin: jax.Array, direction: jax.Array) -> Segments:
        reach = jnp.linalg.norm(origin) + math.sqrt(body.dim) + _REACH
        return body._within(self.law.point(origin), self.law.vector(direction), -reach, reach)

    def locate(self, key: jax.Array, part: Part, given: Frame | None) -> tuple[Frame, Located]:
        frame = Frame(jnp.zeros(part.body.dim))
        if given is not None:
            frame = Frame(self.law.pull(given).origin)
        return frame, Located(frame, jnp.int32(0))

    def for_derivatives(self, key: jax.Array, part: Part, frame: Frame) -> Frame:
        """Unless one was given, the pivot is about the mean of the Gaussian within the body."""
        n = part.body.dim
        directions = Table.draw(key, n, 2048).directions()

        def weigh(direction: jax.Array) -> tuple[jax.Array, ...]:
            near, far = self._line(part.body, jnp.zeros(n), direction).rays(2)
            scale, masses = chi_masses(n, near, far)
            radii = jnp.clip(n**0.5, near, far) * jnp.repeat(jnp.array([1, -1]), len(far) // 2)
            return scale, masses.sum(), jnp.sum(masses * radii)

        scale, mass, moment = map_lines(weigh, part.body._width + self.width, directions)
        weights = jnp.where(mass > 0, jnp.exp(scale - scale.max()), 0)
        total = jnp.sum(weights * mass) + 1e-30
        halves = 2 * ((weights * moment / total)[:, None] * directions).reshape(2, -1, n).sum(
            axis=1
        )
        pivot = jnp.where(part.body.inside(self.law.origin), shrunk(halves), halves.mean(axis=0))
        # By symmetry that mean may lie on the boundary too, as at the apex of a double cone.
        stuck = self._on_boundary(part.body, pivot)
        return Frame(jnp.where(frame.origin.any(), frame.origin, pivot + stuck * directions[0] / 2))

    def _on_boundary(self, body: Body, point: jax.Array) -> jax.Array:
        steps = Table.draw(jax.random.key(0), body.dim, 32).directions() * (0.03 * body.dim**0.5)
        inside = jax.vmap(body.inside)(self.law.point(point + jnp.vstack([steps, -steps])))
        return (inside.any() | body.inside(self.law.point(point))) & ~inside.all()

    def bind(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        n = part.body.dim

        def along(direction: jax.Array, shift: Any = None) -> Mass:
            found = self._line(part.body, jnp.zeros(n), direction)
            scale, masses = chi_masses(n, *found.rays(sides))
            flags = found.flags | flag(jnp.isnan(found.hi - found.lo).any(), Status.INVALID)
            return Mass.exact(scale, masses.sum() / sides, flags)

        return along

    def bind_derivative(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        fixed, fixed_part = jax.lax.stop_gradient((self, part))
        value = fixed.bind(fixed_part, frame, sides)
        change = (
            self._flux(part.body, frame.origin, sides)
            if part.body._smooth
            else self._score(part.body, sides)
        )

        def along(direction: jax.Array, shift: Any = None) -> Mass:
            mass, (log_size, moving) = value(direction), change(direction)
            scale = jnp.maximum(mass.scale[0], log_size)
            a, b = (
                jnp.where(scale > -jnp.inf, jnp.exp(x - scale), 0)
                for x in (mass.scale[0], log_size)
            )
            total = a * mass.value[0] + b * (moving - jax.lax.stop_gradient(moving))
            return Mass.exact(scale, total, mass.flags)

        return along

    def _flux(self, body: Body, pivot: jax.Array, sides: int) -> Callable[..., Any]:
        """For a direction, a log scale and a quantity with the probability's derivative."""
        n, factor = body.dim, jnp.ones(())
        if sides == 1:
            # Annealed directions are weighted for rays from the mean, so the pivot must be there.
            pivot = jnp.zeros(n)
            fixed, fixed_body = jax.lax.stop_gradient((self, body))
            factor = jnp.where(fixed._on_boundary(fixed_body, pivot), jnp.nan, 1)
        log_sphere = log_ball_volume(n) + math.log(n / sides) - n / 2 * math.log(2 * math.pi)

        def change(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self._line(body, pivot, direction)
            ends = jnp.stack([found.lo, found.hi])
            counts = jnp.isfinite(ends) & (found.hi > found.lo) & ((ends > 0) | (sides == 2))
            ends = jnp.where(counts, ends, 1)
            t = jax.lax.stop_gradient(ends)
            square = jnp.sum(pivot**2) + t * (t + 2 * jnp.sum(pivot * direction))
            logs = jnp.where(
                counts, jax.scipy.special.xlogy(n - 1, jnp.abs(t)) - square / 2, -jnp.inf
            )
            weights = jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0)
            moving = jnp.sum(weights[1] * ends[1] - weights[0] * ends[0])
            return logs.max() + log_sphere, _scale_derivative(moving, factor)

        return change

    def _score(self, body: Body, sides: int) -> Callable[..., Any]:
        """As `_flux`, for a boolean body: the mean and covariance move the density instead."""
        n, fixed = body.dim, jax.lax.stop_gradient(self)
        relative = fixed.law.pull(Frame(self.law.origin, self.law.dense()))
        mean_length = math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2))

        def change(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            ends = jax.lax.stop_gradient(fixed._line(body, jnp.zeros(n), direction).rays(sides))
            scales, masses = zip(*(chi_masses(n + k, *ends) for k in range(3)), strict=True)
            scale = jnp.stack(scales).max()
            zeroth, first, second = (
                jnp.where(x > 0, x * jnp.exp(s - scale), 0)
                for s, x in zip(scales, masses, strict=True)
            )
            signs = jnp.repeat(jnp.array([1, -1])[:sides], len(first) // sides)
            moving = mean_length * jnp.sum(signs * first) * jnp.sum(direction * relative.origin)
            moving += n * second.sum() * jnp.sum(direction * relative.vector(direction))
            return scale, (moving - zeroth.sum() * jnp.trace(relative.dense())) / sides

        return change


@jax.custom_jvp
def _scale_derivative(x: jax.Array, factor: jax.Array) -> jax.Array:
    return x


_scale_derivative.defjvps(lambda change, _, x, factor: change * factor, None)
