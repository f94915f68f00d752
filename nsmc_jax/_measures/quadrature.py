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

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import matmul, real
from nsmc_jax._core.closures import Traced
from nsmc_jax._frame import Frame
from nsmc_jax._lines.intervals import clip
from nsmc_jax._measures.base import Line, Mass
from nsmc_jax._measures.volume import Volume, powers, rescale, unit_ball

RULES = ("legendre", "jacobi")


def default_nodes(rule: str, dim: int) -> int:
    """Legendre's polynomial has to follow ρⁿ⁻¹ as well, which takes a degree of order √n."""
    return 4 if rule == "jacobi" else math.ceil(3 * math.sqrt(dim)) + 6


@functools.cache
def _rule(count: int, exponent: int) -> tuple[np.ndarray, ...]:
    """Nodes, weights and barycentric weights for the density ∝ x^exponent on [0, 1]."""
    from scipy.linalg import eigh_tridiagonal

    # Golub and Welsch's eigenproblem; SciPy's roots_jacobi overflows for large exponents.
    k, total = np.arange(1, count), 2.0 * np.arange(1, count) + exponent
    diagonal = np.r_[exponent / (exponent + 2), exponent**2 / (total * (total + 2))]
    beside = 2 * k * (k + exponent) / (total * np.sqrt(total**2 - 1))
    nodes, vectors = eigh_tridiagonal(diagonal, beside)
    barycentric = vectors[0] * vectors[-1]
    return (nodes + 1) / 2, vectors[0] ** 2, barycentric / np.abs(barycentric).max()


class Quadrature(Volume):
    """A volume with a density, which is surveyed like one."""

    if_unbounded = jnp.nan
    static = ("rule", "nodes", "log")

    def __init__(self, fn: Traced, rule: str, nodes: int, log: bool) -> None:
        self.fn, self.rule, self.nodes, self.log = fn, rule, nodes, log

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fn.output.shape

    @property
    def _checks(self) -> int:
        return max(2, self.nodes // 6)

    @property
    def width(self) -> int:
        size = self.fn.program.jaxpr.invars[0].aval.size + self.fn.output.size
        return 2 * (self.nodes + self._checks) * size

    def _points(self, n: int, shift: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Points in [0, 1], the rule's weights, and the weights of its random correction."""
        jacobi = self.rule == "jacobi"
        nodes, weights, barycentric = (
            jnp.asarray(x, real()) for x in _rule(self.nodes, jacobi * (n - 1))
        )
        checks = ((jnp.arange(self._checks) + shift) / self._checks) ** (1 / n if jacobi else 1)
        gaps = checks[:, None] - nodes
        basis = barycentric / jnp.where(gaps == 0, 1e-20, gaps)
        basis /= basis.sum(axis=1, keepdims=True)
        correction = jnp.r_[-basis.mean(axis=0), jnp.full(self._checks, 1 / self._checks)]
        return jnp.r_[nodes, checks], jnp.pad(weights, (0, self._checks)), correction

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
            # An unused segment borrows the longest, so that `fn` is not called outside the body.
            longest = jnp.argmax(far - near)
            near, far, signs = (jnp.where(used, x, x[longest])[:, None] for x in (near, far, signs))
            far = jnp.where(used.any(), far, 1)

            x, weights, correction = self._points(n, jnp.asarray(shift))
            if self.rule == "jacobi":
                inner = (near / far) ** n
                radii = far * jnp.where(
                    near > 0, (inner + x**n * (1 - inner) + (near == 0)) ** (1 / n), x
                )
                log_density = jnp.broadcast_to(n * jnp.log(far) + jnp.log1p(-inner), radii.shape)
            else:
                radii = near + x * (far - near)
                log_density = jnp.log(n * (far - near)) + (n - 1) * jnp.log(radii)
            steps = (signs * radii * jnp.exp(top)).reshape(-1, 1)
            found = jax.vmap(self.fn)(outer.origin + steps * outer.vector(direction))
            found = found.astype(real()).reshape(*radii.shape, -1)
            scale, terms = self._terms(found, log_density[..., None], used[:, None, None])

            terms *= unit / 2
            total = terms.sum(axis=0)
            missed = matmul(correction, total)
            gross = matmul(weights + jnp.maximum(correction, 0), jnp.abs(terms).sum(axis=0)) / 2
            value = matmul(weights, total) + missed
            _, volume, uncancelled, _ = jax.lax.stop_gradient(powers(segments, n))
            fragile = gross * jnp.where(volume > 0, uncancelled / volume, 1)
            return Mass(scale + n * top + log_unit, value, gross, fragile, jnp.abs(missed), flags)

        return along

    def _terms(
        self, found: jax.Array, log_density: jax.Array, used: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Each component's log scale, and the integrand times the density on that scale."""
        found = jnp.where(used, found, -jnp.inf if self.log else 0)
        sizes = jax.lax.stop_gradient(
            (found if self.log else jnp.log(jnp.abs(found))) + log_density
        )
        scale = sizes.max(axis=(0, 1))
        if self.log:
            return scale, jnp.exp(found + log_density - jnp.where(scale == -jnp.inf, 0, scale))
        # An integrand that is 0 here may still have a derivative, which needs a finite scale.
        scale = jnp.where(scale == -jnp.inf, -40, scale)
        half = jnp.exp(jnp.minimum((log_density - scale) / 2, 0.48 * np.log(np.finfo(real()).max)))
        return scale, found * half * half
