"""Gaussian probability: along a ray from the mean, it is a difference of chi probabilities.

Differentiating that is wrong where the mean lies on the boundary, since every ray is then inside or
outside whatever the parameters. So derivatives are taken as the flux of probability through the
moving boundary, along lines through a pivot among the probable points of the body. The origin of
this measure's frame is that pivot, in whitened coordinates.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.oracles import Oracle, without_star_assumption
from nsmc_jax._bodies.shape import FittedFrame, Part, Shape, few_lines
from nsmc_jax._core.arrays import epsilon, log_ball_volume, map_nodes, real, tangent_only, zeros_of
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_directions, fixed_key, subkey
from nsmc_jax._engine.interface import TruncationLimit
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.ellipsoids import shrunk_mean
from nsmc_jax._geometry.segments import Segments, clip
from nsmc_jax._measures.base import PILOT_LINES, Line, Mass, Measure, PartPilot, PilotOptions
from nsmc_jax._measures.normal import Normal, chi_masses, scale_derivative
from nsmc_jax._measures.volume import FINER, finer_scans
from nsmc_jax._status import UNBOUNDED, Status, bits, flag, has

# Scans end this many standard deviations beyond the typical radius: at a probability below 1e-31.
_REACH = 12
# In up to this many dimensions a boundary may oscillate over all that reach, so a scan has a
# capacity of this many segments.
_FEW_DIMS, _CAPACITY = 3, 16
# Above this load factor a scan's reach is halved, down to this least one. The probability that lies
# beyond goes into the error bar.
_MOST_LOAD, _LEAST_REACH = 0.75, 3
_MOST_CUT_OFF = 0.005  # the share of the result that may lie beyond a `bound`, and go into the bar
_CHI_WIDTH = 32  # numbers for each dimension that a line's chi probabilities hold, roughly
_ROUNDINGS = 8  # in a chi probability, beside those that grow with the dimension and the mean
_THIN = 10  # a body is thin if its chi probabilities are differences of so many times larger ones
# A point is near the boundary if that runs between this many pairs of points around it, which lie
# at this share of the typical radius.
_NEAR_PAIRS, _NEAR = 32, 0.03
_NO_SPREAD = 1e-15  # stands in for a direction of 0, so that no line's ends are 0 / 0

# For a line and its reach: a log scale and, on it, a quantity with the probability's derivative.
_Change: TypeAlias = Callable[[Line, jax.Array], tuple[jax.Array, jax.Array]]


class Gaussian(Measure):
    truncation_limit = TruncationLimit(Status.REACHES_BOUND, _MOST_CUT_OFF)

    def __init__(self, normal: Normal) -> None:
        self.normal = normal

    @property
    def description(self) -> str:
        return "a Gaussian probability"

    @property
    def width(self) -> int:
        return _CHI_WIDTH * len(self.normal.mean)

    def split(self, shape: Shape) -> tuple[Part, ...]:
        shape = without_star_assumption(shape)
        if shape.dim <= _FEW_DIMS and not has_black_box(shape):
            shape = map_nodes(
                Oracle, lambda x: x.replace(max_segments=max(x.max_segments, _CAPACITY)), shape
            )
        return (Part(shape, None),)

    def run_pilot(
        self, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
    ) -> PartPilot:
        shape, n = part.shape, part.shape.dim
        frame = Frame(jnp.zeros(n) if given is None else self.normal.whiten(given.origin))
        valid = self.normal.is_valid() & jnp.isfinite(frame.origin).all()
        directions = draw_directions(subkey(key, 0), n, few_lines(shape) or PILOT_LINES)

        def weigh(shape: Shape, width: int, directions: jax.Array) -> tuple[jax.Array, ...]:
            """For each line: its log mass, its mean signed radius, and its log rounding scale."""

            def along(direction: jax.Array) -> tuple[jax.Array, ...]:
                near, far = self._fitting_segments(shape, Line(direction))[0].rays(2)
                scale, masses, sizes = chi_masses(n, near, far)
                radii = jnp.clip(n**0.5, near, far) * jnp.repeat(jnp.array([1, -1]), len(far) // 2)
                radius = jnp.sum(masses * radii) / masses.sum()
                return scale + jnp.log(masses.sum()), radius, scale + jnp.log(sizes.sum())

            return map_lines(along, width + self.width, directions)

        logs, radii, log_sizes = weigh(shape, shape.width, directions)
        finer = None
        if rescanned := finer_scans(shape):
            finer = weigh(rescanned, FINER * shape.width, directions[: len(logs) // 2])[0]
        if asked.derivative:
            pivot = self._pivot(shape, directions, logs, radii)
            frame = Frame(jnp.where(frame.origin.any(), frame.origin, pivot))
        flags = part.check_parameters() & ~UNBOUNDED | flag(~valid, Status.INVALID)
        rounding = epsilon() * (_ROUNDINGS + n + 2 * self.normal.offset())
        cancellation = jnp.exp(jax.nn.logsumexp(log_sizes) - jax.nn.logsumexp(logs))
        lost = jnp.where(cancellation > _THIN, rounding * cancellation, 0)
        logs = logs if asked.diagnose or finer is not None else jnp.zeros(1)
        return PartPilot(frame, FittedFrame(frame), flags, rounding, logs, finer, lost=lost)

    def _pivot(
        self, shape: Shape, directions: jax.Array, logs: jax.Array, radii: jax.Array
    ) -> jax.Array:
        """An estimate of the mean of the Gaussian, conditioned on the shape."""
        moments = jnp.where(logs > -jnp.inf, jax.nn.softmax(logs) * radii, 0)
        halves = 2 * (moments[:, None] * directions).reshape(2, -1, shape.dim).sum(axis=1)
        pivot = jnp.where(shape.inside(self.normal.mean), shrunk_mean(halves), halves.mean(axis=0))
        # By symmetry that mean may lie on the boundary too, as at the apex of a double cone.
        return pivot + self._near_boundary(shape, pivot) * directions[0] / 2

    def _near_boundary(self, shape: Shape, point: jax.Array) -> jax.Array:
        steps = draw_directions(fixed_key(), shape.dim, _NEAR_PAIRS) * (_NEAR * shape.dim**0.5)
        points = point + jnp.vstack([steps, -steps, jnp.zeros(shape.dim)])
        inside = jax.vmap(shape.inside)(self.normal.frame.point(points))
        return inside.any() & ~inside[:-1].all()

    def _fitting_segments(self, shape: Shape, line: Line) -> tuple[Segments, jax.Array]:
        """A line's segments, and their reach, which is shortened until they fit their capacity."""
        origin = jnp.zeros(shape.dim)

        def overflows(state: tuple[Segments, jax.Array]) -> jax.Array:
            (lo, hi, flags), reach = state
            # Some capacity is left for the derivative's line, which has another origin.
            full = jnp.sum(lo < hi) > _MOST_LOAD * max(len(lo), _CAPACITY)
            return (full | has(flags, Status.TOO_MANY_CROSSINGS)) & (reach > _LEAST_REACH)

        @jax.jit
        def nearer(state: tuple[Segments, jax.Array]) -> tuple[Segments, jax.Array]:
            return self._segments(shape, origin, line, state[1] / 2), state[1] / 2

        if shape.geometry != "general" or shape.dim > _FEW_DIMS or has_black_box(shape):
            return self._segments(shape, origin, line), jnp.asarray(_REACH, real())
        reach = jnp.asarray(2 * _REACH, real())
        # The loop starts from a placeholder, so that the scan is compiled only once.
        blank = zeros_of(nearer.eval_shape((None, reach))[0])
        first = blank._replace(flags=jnp.asarray(bits(Status.TOO_MANY_CROSSINGS))), reach
        return jax.lax.while_loop(overflows, nearer, first)

    def _segments(
        self, shape: Shape, origin: jax.Array, line: Line, reach: jax.Array | float = _REACH
    ) -> Segments:
        frame, reach = self.normal.frame, jnp.linalg.norm(origin) + math.sqrt(shape.dim) + reach
        lo, hi = line.window or (-reach, reach)
        window = jnp.where(lo == -jnp.inf, -reach, lo), jnp.where(hi == jnp.inf, reach, hi)
        direction = frame.vector(line.direction)
        if frame.matrix is not None:
            # A covariance of 0 goes nowhere along a line.
            direction = jnp.where(frame.matrix.any(), direction, _NO_SPREAD)
        return clip(shape.segments(frame.point(origin), direction, window), line.window)

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        shape, n = part.shape, part.shape.dim
        fixed, fixed_shape = jax.lax.stop_gradient((self, shape))

        def measured(line: Line) -> tuple[Mass, jax.Array]:
            found, reach = fixed._fitting_segments(fixed_shape, line)
            near, far = found.rays(2)
            # Where a bound has cut the line short, all that lies beyond it may be missing.
            beyond = jnp.where(has(found.flags, Status.REACHES_BOUND), far.max(), jnp.inf)
            beyond = jnp.where(reach < _REACH, jnp.minimum(beyond, n**0.5 + reach), beyond)
            near, far = jnp.append(near, beyond), jnp.append(far, jnp.inf)
            scale, masses, rounding_scale = chi_masses(n, near, far)
            flags = found.flags & ~bits(Status.REACHES_BOUND) | flag(found.broken(), Status.INVALID)
            amounts = masses[:-1].sum() / 2, rounding_scale[:-1].sum() / 2
            return Mass.positive(scale, *amounts, flags, masses[-1] / 2), reach

        if not derivative:
            return lambda line: measured(line)[0]
        moving = self.replace(normal=self.normal.guarded())
        change = moving._flux(shape, frame.origin) if shape.differentiable else moving._score(shape)

        def with_derivative(line: Line) -> Mass:
            mass, reach = measured(line)
            log_size, moved = change(line, reach)
            scale = jnp.maximum(mass.scale, log_size)
            a, b = (
                jnp.where(scale > -jnp.inf, jnp.exp(x - scale), 0) for x in (mass.scale, log_size)
            )
            value = a * mass.value + b * tangent_only(moved)
            amounts = a * mass.absolute, a * mass.rounding_scale, a * mass.truncation
            return Mass(scale, value, *amounts, mass.flags)

        return with_derivative

    def _flux(self, shape: Shape, pivot: jax.Array) -> _Change:
        """The flux of probability through the boundary, where a line through `pivot` crosses it."""
        n = shape.dim
        log_sphere = log_ball_volume(n) + math.log(n / 2) - n / 2 * math.log(2 * math.pi)
        fixed, fixed_shape = jax.lax.stop_gradient((self, shape))
        # Annealed lines are weighted for the mean as their pivot, even if it is on the boundary.
        on_boundary = ~pivot.any() & fixed._near_boundary(fixed_shape, pivot)

        def change(line: Line, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self._segments(shape, pivot, line, reach)
            ends = jnp.stack([found.lo, found.hi])
            used = jnp.isfinite(ends) & (found.hi > found.lo)
            ends = jnp.where(used, ends, 1)
            t = jax.lax.stop_gradient(ends)
            square = jnp.sum(pivot**2) + t * (t + 2 * jnp.sum(pivot * line.direction))
            logs = jax.scipy.special.xlogy(n - 1, jnp.abs(t)) - square / 2
            logs = jnp.where(used, logs, -jnp.inf)
            weights = jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0)
            invalid = on_boundary | has(found.flags, Status.TOO_MANY_CROSSINGS)
            moved = jnp.sum(weights[1] * ends[1] - weights[0] * ends[0])
            return logs.max() + log_sphere, scale_derivative(moved, jnp.where(invalid, jnp.nan, 1))

        return change

    def _score(self, shape: Shape) -> _Change:
        """The score-function estimator, for a boolean body: the parameters move the density."""
        n, fixed, frame = shape.dim, jax.lax.stop_gradient(self), self.normal.frame
        relative = fixed.normal.frame.pull(Frame(frame.origin, frame.dense()))
        mean_length = math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2))

        def change(line: Line, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
            ends = jax.lax.stop_gradient(fixed._segments(shape, jnp.zeros(n), line, reach).rays(2))
            scales, masses, _ = zip(*(chi_masses(n + k, *ends) for k in range(3)), strict=True)
            scale = jnp.stack(scales).max()
            zeroth, first, second = (
                jnp.where(x > 0, x * jnp.exp(s - scale), 0)
                for s, x in zip(scales, masses, strict=True)
            )
            signs, direction = jnp.repeat(jnp.array([1, -1]), len(first) // 2), line.direction
            moved = mean_length * jnp.sum(signs * first) * jnp.sum(direction * relative.origin)
            moved += n * second.sum() * jnp.sum(direction * relative.vector(direction))
            return scale, (moved - zeroth.sum() * jnp.trace(relative.dense())) / 2

        return change
