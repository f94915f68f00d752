"""Integrals: Gaussian quadrature along each ray.

The rule integrates the polynomial through its nodes exactly. What that polynomial misses is
sampled at a few random points and added. The sum is unbiased for any integrand, so the error of
the quadrature is part of the statistical error bar and falls with it.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._bodies.shape import Part, Shape, for_any_frame
from nsmc_jax._core.arrays import epsilon, first_where, matmul, real
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_uniform, subkey
from nsmc_jax._engine.errors import MOST_ROUNDING
from nsmc_jax._engine.interface import TruncationLimit
from nsmc_jax._engine.summary import NO_SCALE
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import clip
from nsmc_jax._measures.base import PILOT_LINES, Line, Mass, PartPilot, PilotOptions
from nsmc_jax._measures.volume import Volume, pilot_by_chords, powers, rescale, unit_ball
from nsmc_jax._status import UNBOUNDED, Status

RULES = ("legendre", "jacobi")
_MARGIN = 1e-4  # the share of a segment, at each end, that rounding may put outside the body
# In rounding errors: how far points keep from each end of a segment, and the width of the band in
# which a singularity has about as much mass as it loses by that.
_INSET, _END_BAND = 16, 256
_NODES_PER_CHECK = 6  # so that the random correction adds a sixth to the cost
_WITHIN = 0.999  # of a chord, within which the pilot's points are surely inside the body
_ZERO_SCALE = -40  # the log scale of an integrand that is 0 on a line but may have a derivative
_AT_A_NODE = 1e-20  # stands in for a distance of 0 in the barycentric formula


def default_nodes(rule: str, dim: int) -> int:
    """Legendre's polynomial has to follow ρⁿ⁻¹ as well, which takes a degree of order √n."""
    return 4 if rule == "jacobi" else math.ceil(3 * math.sqrt(dim)) + 6


@functools.cache
def gauss_rule(count: int, exponent: int) -> tuple[np.ndarray, ...]:
    """Nodes, weights and barycentric weights for the density ∝ x^exponent on [0, 1]."""
    from scipy.linalg import eigh_tridiagonal

    # Golub and Welsch's eigenproblem; SciPy's roots_jacobi overflows for large exponents.
    k, total = np.arange(1, count), 2.0 * np.arange(1, count) + exponent
    diagonal = np.r_[exponent / (exponent + 2), exponent**2 / (total * (total + 2))]
    beside = 2 * k * (k + exponent) / (total * np.sqrt(total**2 - 1))
    nodes, vectors = eigh_tridiagonal(diagonal, beside)
    barycentric = vectors[0] * vectors[-1]
    return (nodes + 1) / 2, vectors[0] ** 2, barycentric / np.abs(barycentric).max()


def periodised(t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A quintic map of [0, 1] onto itself that is flat at both ends, and its derivative."""
    return t**3 * (10 - 15 * t + 6 * t * t), 30 * (t * (1 - t)) ** 2


class Quadrature(Volume):
    """The integral of `fn`: a volume with a density."""

    if_unbounded = jnp.nan
    # What is truncated is the mass too near the boundary for floating point to resolve.
    truncation_limit = TruncationLimit(Status.PRECISION, MOST_ROUNDING)
    static = ("rule", "nodes", "log", "follows_gradients", "is_mean")

    def __init__(
        self,
        fn: Function,
        rule: str,
        nodes: int,
        log: bool,
        follows_gradients: bool,
        points: jax.Array | None = None,
        is_mean: bool = False,
    ) -> None:
        """A run that `follows_gradients` can handle an unbounded body. `points` are near modes.

        For a mean, the last of the values is a density. If that comes as a `log`, the others do
        not, and are still to be multiplied by it.
        """
        self.fn, self.rule, self.nodes, self.log = fn, rule, nodes, log
        self.follows_gradients, self.is_mean = follows_gradients, is_mean
        self.points = np.zeros((0, fn.dim), real()) if points is None else points

    @property
    def description(self) -> str:
        if self.is_mean:
            return f"a mean of size {self.shape[0] - 1}" + " under a density" * self.log
        of_shape = f" of shape {self.shape}" * bool(self.shape)
        return f"an integral{of_shape}" + " with log=True" * self.log

    @property
    def evaluation_size(self) -> int:
        """Roughly how many numbers one evaluation of `fn` reads."""
        return self.fn.dim + sum(leaf.size for leaf in jax.tree.leaves(self.fn))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fn.output.shape

    @property
    def _checks(self) -> int:
        """The number of random points on a segment, for the rule's correction."""
        return max(2, self.nodes // _NODES_PER_CHECK)

    @property
    def width(self) -> int:
        size = self.fn.dim + self.fn.output.size
        return 2 * (self.nodes + self._checks) * size

    def log_sizes(self, part: Part, x: jax.Array) -> jax.Array:
        """The log of the integrand's 1-norm at each row of `x`, in the part's coordinates."""
        found = jax.vmap(self.fn)(x if part.chart is None else part.chart.point(x))
        return self.log_sizes_of(found.astype(real()).reshape(len(x), -1))

    def log_sizes_of(self, found: jax.Array) -> jax.Array:
        """The same, from rows of the integrand's values."""
        if self.log and self.is_mean:
            has_value = jnp.isfinite(found[:, :-1]).all(axis=1) | (found[:, -1] == -jnp.inf)
            return jnp.where(has_value, found[:, -1], jnp.nan)
        if self.log:
            return found[:, 0] if found.shape[1] == 1 else jax.nn.logsumexp(found, axis=1)
        return jnp.log(jnp.abs(found).sum(axis=1))

    def split(self, shape: Shape) -> tuple[Part, ...]:
        """An integrand may need annealing in any dimension, which rules out a sampled union."""
        parts = parts_of(shape, peaked=True)
        # An unbounded part that is not convex has no inside point for its rays to start from.
        return tuple(for_any_frame(x) if x.shape.geometry == "general" else x for x in parts)

    def run_pilot(
        self, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
    ) -> PartPilot:
        found, (frame, directions, segments) = pilot_by_chords(key, part, given, asked, PILOT_LINES)
        if has_black_box(self):
            return found
        n, (near, far) = part.shape.dim, jax.vmap(lambda line: line.rays(1))(segments)
        longest = jnp.argmax(far - near, axis=1)[:, None]
        near, far = (jnp.take_along_axis(x, longest, axis=1) for x in (near, far))
        shares = _WITHIN * draw_uniform(subkey(key, 1), far.shape) ** (1 / n)
        x = frame.point((near + shares * (far - near)) * directions)
        sizes = jnp.where((far > near)[:, 0], self.log_sizes(part, x), -jnp.inf)
        found = found._replace(nan_point=first_where(~(sizes < jnp.inf), x.T))
        if not self.follows_gradients:
            return found
        unbounded = (found.flags == UNBOUNDED) | (jnp.isinf(far).any() & (found.flags == 0))
        return found._replace(
            flags=jnp.where(unbounded, 0, found.flags),
            rounding=jnp.where(unbounded, 4 * n * epsilon(), found.rounding),
            log_sizes=sizes,
            unbounded=unbounded,
        )

    def _points(self, n: int, shift: jax.Array) -> tuple[jax.Array, ...]:
        """Points in [0, 1], and three sets of weights.

        They are those of the rule, of its random correction, and of the part of that correction
        which lies too near to an end for floating point to resolve.
        """
        jacobi = self.rule == "jacobi"
        nodes, weights, barycentric = (
            jnp.asarray(x, real()) for x in gauss_rule(self.nodes, jacobi * (n - 1))
        )
        shift = jnp.maximum(shift, epsilon())  # At the origin itself, ln ρ has no derivative.
        even = (jnp.arange(self._checks) + shift) / self._checks
        # The points crowd at both ends, where a singularity would give uniform ones infinite
        # variance.
        checks, shares = periodised(even)
        checks, shares = checks ** (1 / n if jacobi else 1), shares / self._checks
        gaps = checks[:, None] - nodes
        basis = barycentric / jnp.where(gaps == 0, _AT_A_NODE, gaps)
        basis /= basis.sum(axis=1, keepdims=True)
        residuals = jnp.hstack([-basis, jnp.eye(self._checks)])
        near_end = jnp.minimum(checks, 1 - checks) < _END_BAND * epsilon()
        correction, unresolved = matmul(jnp.stack([shares, shares * near_end]), residuals)
        return jnp.r_[nodes, checks], jnp.pad(weights, (0, self._checks)), correction, unresolved

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        n = part.shape.dim
        view, outer = part.shape.view(frame), part.outer(frame)
        log_unit, unit = unit_ball(part, frame, derivative)

        def along(line: Line) -> Mass:
            direction, window, shift = line
            segments = clip(view(direction, window), window)
            near, far, top, flags = rescale(*segments.rays(2), segments.flags)
            signs = jnp.repeat(jnp.array([1.0, -1.0]), len(far) // 2)
            used = far > near
            # Unused segments repeat the longest, so that `fn` is not called outside the body.
            longest = jnp.argmax(far - near)
            near, far, signs = (jnp.where(used, x, x[longest])[:, None] for x in (near, far, signs))
            far = jnp.where(used.any(), far, 1)

            x, weights, correction, unresolved = self._points(n, jnp.asarray(shift))
            if self.rule == "jacobi":
                inner = (near / far) ** n
                in_shell = (inner + x**n * (1 - inner) + (near == 0)) ** (1 / n)
                radii = far * jnp.where(near > 0, in_shell, x)
                log_density = jnp.broadcast_to(n * jnp.log(far) + jnp.log1p(-inner), radii.shape)
            else:
                radii = near + x * (far - near)
                log_density = jnp.log(n * (far - near)) + (n - 1) * jnp.log(radii)
            inset = jnp.minimum(_INSET * epsilon() * far, (far - near) / 2)
            radii = jnp.clip(radii, near + inset, far - inset)
            steps = (signs * radii * jnp.exp(top)).reshape(-1, 1)
            if has_black_box(self):
                # A black box is not called at NaN.
                steps = jnp.where(used.any(), steps, jnp.nan)
            found = jax.vmap(self.fn)(outer.origin + steps * outer.vector(direction))
            found = found.astype(real()).reshape(*radii.shape, -1)
            # Rounding can put a point just outside the body, where `fn` may have no value.
            outside = ~(found < jnp.inf) & (jnp.minimum(x, 1 - x)[:, None] < _MARGIN)
            counts = used[:, None, None] & ~outside
            scale, terms = self.on_one_scale(found, log_density[..., None], counts)

            terms *= unit / 2
            total = terms.sum(axis=0)
            absolute = matmul(weights + jnp.maximum(correction, 0), jnp.abs(terms).sum(axis=0)) / 2
            value = matmul(weights, total) + matmul(correction, total)
            _, volume, uncancelled, _ = jax.lax.stop_gradient(powers(segments, n))
            rounding_scale = absolute * jnp.where(volume > 0, uncancelled / volume, 1)
            truncation = jnp.abs(matmul(unresolved, jax.lax.stop_gradient(total)))
            scale += n * top + log_unit
            return Mass(scale, value, absolute, rounding_scale, truncation, flags)

        return along

    def on_one_scale(
        self, found: jax.Array, log_density: jax.Array, used: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each component's log scale, and the integrand times the density on that scale."""
        is_log, top = self.log and not self.is_mean, jnp.zeros(())
        if self.log and self.is_mean:
            used = used.all(axis=-1, keepdims=True) & (found[..., -1:] != -jnp.inf)
            # The largest is taken out first, or a large constant would round the others' sums.
            weights = jnp.where(used, found[..., -1:], -jnp.inf)
            top = jnp.maximum(jax.lax.stop_gradient(weights).max(), NO_SCALE)
            log_density, found = log_density + (weights - top), found.at[..., -1].set(1)
        found = jnp.where(used, found, -jnp.inf if is_log else 0)
        logs = found if is_log else jnp.log(jnp.abs(found))
        scale = jax.lax.stop_gradient(logs + log_density).max(axis=(0, 1))
        if is_log:
            return scale, jnp.exp(found + log_density - jnp.where(scale == -jnp.inf, 0, scale))
        scale = jnp.where(scale == -jnp.inf, _ZERO_SCALE, scale)
        # The factor may overflow where its product does not, so it is applied in halves.
        half = jnp.exp(jnp.minimum((log_density - scale) / 2, 0.48 * np.log(np.finfo(real()).max)))
        return scale + top, found * half * half
