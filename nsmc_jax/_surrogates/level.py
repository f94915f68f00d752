"""The surrogate for a volume: exp(−stiffness · V(level)), from a Gaussian fitted to it.

V undoes the way that the level happens to be written. It is read off a few rays so that
V(level(t·x)) ≈ n (t² − 1) / 2 for x on the boundary, which makes any ellipsoid's surrogate exactly
normal, and gives f, exp(f) − 1, tanh f and f³ about the same one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._frame import Frame, is_dense, scales
from nsmc_jax._measures.base import Survey
from nsmc_jax._rounding.moments import shrunk
from nsmc_jax._surrogates.base import Stage, Surrogate, Terms

# Where V is read, in standard deviations of the surrogate's radius from the boundary.
_NODES, _CENTRE = np.array([-6, -4, -2.5, -1, 0, 1, 2.5, 4, 6]), 4
_OFF_CENTRE = 0.3  # deviations by which the mean level may miss the boundary's
_MARGIN = 0.6  # on the log of the start's width, in the few coordinates that are unlike the rest
_USUAL_EXTREME = 10.0  # the largest squared deviation in a normal sample of the pilot's size


class _Ramp(NamedTuple):
    """V, by its slopes in a power of the level: linear between nodes, and constant beyond."""

    power: jax.Array
    nodes: jax.Array
    slopes: jax.Array

    @classmethod
    def fit(cls, shape: Shape, origin: jax.Array, rim: jax.Array) -> "_Ramp":
        """`rim` holds the offsets of boundary points as rows, or NaN."""
        n = shape.dim
        logs = _NODES * min((2 * n) ** -0.5, 0.12)
        t = np.exp(np.r_[logs, logs[_CENTRE + 1] / 8, logs[_CENTRE + 1] / 4])
        levels = jax.lax.map(lambda t: _level(shape, (origin + t * rim).T), jnp.asarray(t))
        *levels, near, twice = jnp.nanmedian(levels, axis=1)
        power = jnp.log(2) / jnp.log(twice / near)
        power = jnp.where((power > 0.1) & (power < 10) & (jnp.abs(jnp.log(power)) > 0.3), power, 1)
        heights = _signed_power(jnp.stack(levels).at[_CENTRE].set(0), power)
        slopes = np.diff(n / 2 * t[:-2] ** 2) / jnp.diff(heights)
        # Inside a thin body the level rises again, and far outside it may saturate.
        usable = (slopes > 0) & (slopes < jnp.inf) & (heights[1:] * np.sign(_NODES[1:]) >= 0)
        nodes = jax.lax.cummax(jnp.where(usable, heights[1:] + heights[:-1], -jnp.inf) / 2)
        return cls(power, nodes, jnp.where(usable, slopes, jnp.nan))

    def __call__(self, level: jax.Array) -> jax.Array:
        heights = jnp.append(_signed_power(level, self.power), 0)
        widths, bends = jnp.diff(self.nodes), jnp.diff(self.slopes)
        bent = jnp.isfinite(bends) & (widths > 0)
        starts, widths, bends = (
            jnp.where(bent, x, other)[:, None]
            for x, other in ((self.nodes[:-1], 0), (widths, 1), (bends, 0))
        )
        within = jnp.clip(heights - starts, 0, widths)
        ramps = within**2 / (2 * widths) + jnp.maximum(heights - starts - widths, 0)
        first = jnp.maximum(self.slopes[_CENTRE] - bends[:_CENTRE].sum(), 0)
        values = first * heights + jnp.sum(bends * ramps, axis=0)
        return values[:-1] - values[-1]


def _level(shape: Shape, x: jax.Array) -> jax.Array:
    return jax.vmap(shape.constraints, 1, 1)(x).max(axis=0)


def _signed_power(x: jax.Array, power: jax.Array) -> jax.Array:
    return jnp.where(power == 1, x, jnp.sign(x) * jnp.abs(jnp.where(x == 0, 1, x)) ** power)


class Level(Surrogate):
    flows, short_steps = False, 0
    trajectory = 1.0  # The weights depend on even powers of a place, which are forgotten sooner.

    @property
    def settling(self) -> int:  # type: ignore[override]
        """Particles take long to find the ends of arms that the start does not reach."""
        return 24 if self.shape.geometry == "general" else 3

    def __init__(self, part: Part, survey: Survey) -> None:
        self.shape, self.frame, n = part.shape, survey.frame, part.shape.dim
        self.ramp = _Ramp.fit(self.shape, self.frame.origin, self.frame.vector(survey.rim))
        extent = jnp.nanmedian(jnp.linalg.norm(survey.rim, axis=1))
        # The start, in the frame's coordinates.
        self.centre, self.spread = jnp.zeros(n), jnp.full(n, extent / n**0.5)
        matrix = self.frame.matrix if is_dense(self.frame) else None
        self.oblique = None if matrix is None else jnp.any(matrix != jnp.diag(jnp.diag(matrix)))
        self.diagonal = scales(self.frame) if matrix is None else jnp.diag(matrix)

    def point(self, y: jax.Array) -> tuple[jax.Array, Any]:
        z = self.centre[:, None] + self.spread[:, None] * y

        def upright() -> jax.Array:
            return self.diagonal[:, None] * z

        if self.oblique is None:
            return self.frame.origin[:, None] + upright(), 0.0
        offsets = jax.lax.cond(self.oblique, lambda: self.frame.dense() @ z, upright)
        return self.frame.origin[:, None] + offsets, 0.0

    def log_constant(self) -> Any:
        return self.frame.log_det() + jnp.log(self.spread).sum()

    def penalty(self, x: jax.Array) -> jax.Array:
        return self.ramp(_level(self.shape, x))

    def heading(self, stage: Stage, terms: Terms) -> tuple[Stage, jax.Array]:
        """Straight for the stiffness at which, by linear response, the mean penalty ends at 0."""
        sound = jnp.isfinite(terms.lure + terms.penalty)
        lure, penalty = (jnp.where(sound, x - x.mean(where=sound), 0) for x in terms)
        mean, variance = terms.penalty.mean(where=sound), jnp.sum(penalty**2) / sound.sum()
        left = 1 - stage.share
        change = (left * jnp.sum(lure * penalty) / sound.sum() + mean) / variance
        # The normal start must not be given up before the level can hold the particles.
        change = jnp.maximum(change, jnp.where(stage.stiffness > 0, -stage.stiffness / 2, 0.5))
        return Stage(left, change), (left <= 0) & (mean**2 < _OFF_CENTRE**2 * variance)

    def rays(self, x: jax.Array) -> Frame:
        origin = self.frame.origin
        distance = jnp.linalg.norm(x - origin[:, None], axis=0).mean()
        return Frame(origin, jnp.full_like(origin, distance))

    def refitted(self, y: jax.Array) -> tuple[Surrogate, jax.Array]:
        halves = jnp.stack(jnp.split(y, 2, axis=1))
        deviations = halves - y.mean(axis=1, keepdims=True)
        variance = jnp.mean(deviations**2, axis=2)
        logs, margin = jnp.log(variance) / 2, 0.0
        if self.shape.geometry == "general":
            # A start that is narrower than a long arm of the body would never find its end.
            extreme = jnp.max(deviations**2, axis=2) / variance / _USUAL_EXTREME
            logs, margin = logs + jnp.log(jnp.maximum(extreme, 1)), _MARGIN
        shift, stretch = _beyond_noise(halves.mean(axis=2), 0.0), _beyond_noise(logs, margin)
        fitted = self.replace(
            centre=self.centre + self.spread * shift, spread=self.spread * jnp.exp(stretch)
        )
        return fitted, jnp.sum(shift**2 + 2 * stretch**2)


def _beyond_noise(halves: jax.Array, margin: float) -> jax.Array:
    """From two estimates of a vector: its common part, its large entries, and the rest shrunk."""
    common = halves.mean()
    rest = halves - common
    large = jnp.abs(rest.mean(axis=0)) > 3 * jnp.median(jnp.abs(rest[0] - rest[1]))
    return common + jnp.where(large, rest.mean(axis=0) + margin, shrunk(jnp.where(large, 0, rest)))
