"""Rounding the set where A0 + Σ xᵢ A[i] is positive semidefinite, by Newton steps on log det.

The same iteration is run twice. Over the span of A0 and A it diverges towards a definite matrix if
there is one, which is an interior point (Nemirovski's projective method). From there, over the
span of A alone, it stops at the analytic centre if the set is bounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_MAX_STEPS = 200  # Only a safeguard: the search also ends once the precision is used up.
_SWEEPS = 6  # Each sweep of Ruiz's equilibration about halves the logs of the sizes.
# In epsilons of the largest singular value: one this small is zero, and one below the second is
# too small to divide by.
_KERNEL_ROUNDING, _RANK_ROUNDING = 4, 16
# Newton decrements. The search stops at the first, and the second is accepted as proof that the
# set is bounded, as any below 1 would be without rounding.
_CONVERGED, _BOUNDED = 0.02, 0.1
# A step whose extreme eigenvalues have this ratio is positive definite beyond any rounding.
_DEFINITE = 0.01
# A step keeps this share of each eigenvalue, and so stays clear of the boundary.
_LEAST_KEPT = 0.1
# The line search tries all of these at once: short for a damped step, and long for divergence.
_STEP_LENGTHS = 2.0 ** np.arange(-6, 3.5, 0.5)
# An interior point counts if the rounding of its matrix is under this share of the matrix.
_MAX_NOISE = 0.25
# Along a semidefinite direction, Newton's step has an eigenvalue near 1; at a maximum, near 0.
_GROWING = 0.5


class _LogDetState(NamedTuple):
    congruence: jax.Array  # takes the current matrix to the identity
    total: jax.Array  # the sum of the steps so far, as coefficients of the matrices
    newton: jax.Array  # the last undamped step, in the same form
    values: jax.Array  # the eigenvalues of that step
    axes: jax.Array  # Dikin's ellipsoid
    steps: jax.Array
    broke_down: jax.Array


def congruent(congruence: jax.Array, matrices: jax.Array) -> jax.Array:
    """T M Tᵀ, for one matrix or each of a stack."""
    return matmul(matmul(congruence, matrices), congruence.T)


def mix(coefficients: jax.Array, matrices: jax.Array) -> jax.Array:
    """Σ coefficientᵢ matrixᵢ, for one vector of coefficients or each row of them."""
    flat = matmul(coefficients, matrices.reshape(len(matrices), -1))
    return flat.reshape(*coefficients.shape[:-1], *matrices.shape[1:])


def equilibrate(pencil: jax.Array) -> jax.Array:
    """A factor for each row and column that brings their largest entries near 1."""

    def sweep(_: jax.Array, scale: jax.Array) -> jax.Array:
        sizes = jnp.abs(pencil) * scale * scale[:, None]
        sizes /= largest_entry(sizes)[:, None, None]
        return scale / jnp.sqrt(_or_one(sizes.max(axis=(0, 1))))

    scale = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(pencil.shape[1]))
    return scale / jnp.sqrt(_or_one(jnp.max(jnp.abs(pencil[0]) * scale * scale[:, None])))


def common_kernel(pencil: jax.Array) -> jax.Array:
    """The projector on the vectors that every matrix sends to zero, which constrain nothing."""
    stacked = (pencil / largest_entry(pencil)[:, None, None]).reshape(-1, pencil.shape[1])
    _, values, vectors = jnp.linalg.svd(stacked, full_matrices=False)
    return matmul(vectors.T * (values <= _KERNEL_ROUNDING * epsilon() * values[0]), vectors)


def round_pencil(pencil: jax.Array) -> tuple[Frame, jax.Array, jax.Array]:
    """Dikin's ellipsoid, the T with T M Tᵀ = I at its centre, and statuses.

    `pencil` is A0 stacked on A, symmetric, equilibrated and with no common kernel. An unbounded set
    has no ellipsoid or T, but the frame's origin is still inside it.
    """
    n, k = len(pencil) - 1, pencil.shape[1]
    sizes = largest_entry(pencil)
    pencil = pencil / sizes[:, None, None]

    # One more diagonal entry keeps the coefficient of A0 positive.
    cone = jnp.pad(pencil, ((0, 0), (0, 1), (0, 1))).at[0, k, k].set(1)
    search, _ = _maximise_log_det(cone, jnp.eye(k + 1))
    start = search.newton[1:] / search.newton[0]
    matrix = pencil[0] + mix(start, pencil[1:])
    root = inverse_root(matrix)
    magnitude = jnp.abs(pencil[0]) + mix(jnp.abs(start), jnp.abs(pencil[1:]))
    noise = epsilon() * congruent(jnp.abs(root), magnitude).max()
    found = (search.values[0] > 0) & (noise < _MAX_NOISE)
    # With no interior, the search diverges towards the semidefinite matrices, if there are any.
    # They stand for points of the set only if their coefficient of A0 is not zero.
    growth = 1 / jnp.linalg.svd(search.congruence, compute_uv=False)[-1]
    involves_a0 = jnp.linalg.norm(search.congruence[:, k]) ** -2 > growth
    touches = (search.values[-1] > _GROWING) & involves_a0
    flat = touches | (search.values[0] > 0)

    end, independent = _maximise_log_det(pencil[1:], jnp.where(found, root, jnp.eye(k)))
    bounded = found & independent & ~end.broke_down & (jnp.linalg.norm(end.values) < _BOUNDED)
    units = sizes[0] / sizes[1:]
    origin = jnp.where(found, start + jnp.where(bounded, end.total, 0), 0) * units
    axes = jnp.where(bounded, end.axes * units[:, None], jnp.eye(n))
    no_interior = flag(flat, Status.FLAT) | flag(~flat, Status.EMPTY)
    flags = jnp.where(found, flag(~bounded, Status.UNBOUNDED), no_interior)
    congruence = jnp.where(bounded, end.congruence, jnp.eye(k)) / jnp.sqrt(sizes[0])
    return Frame(origin, axes), congruence, flags


def _maximise_log_det(matrices: jax.Array, congruence: jax.Array) -> tuple[_LogDetState, jax.Array]:
    """Raise log det over the matrices' span, and say whether they are linearly independent.

    It ends at the maximum, or at a step that is positive definite, which shows that there is none.
    """
    count, k, _ = matrices.shape
    least = _RANK_ROUNDING * epsilon()
    spectrum = jnp.linalg.svd(matrices.reshape(count, -1), compute_uv=False)
    in_span = spectrum > least * spectrum[0]
    lengths = jnp.asarray(_STEP_LENGTHS, matrices.dtype)

    def step(state: _LogDetState) -> _LogDetState:
        # Starting from the data each time keeps rounding errors from becoming part of the set.
        whitened = congruent(state.congruence, matrices)
        sizes = largest_entry(whitened)
        flat = whitened.reshape(count, -1) / sizes[:, None]
        left, singular, right = jnp.linalg.svd(flat, full_matrices=False)
        axes = left * jnp.where(in_span, 1 / singular, 0) / sizes[:, None]
        # Newton's step is the projection of the identity on the span.
        newton = matmul(axes, matmul(right, jnp.eye(k).reshape(-1)))
        values, vectors = jnp.linalg.eigh(mix(newton, whitened))

        grown = 1 + lengths[:, None] * values
        gains = jnp.where(grown[:, 0] > _LEAST_KEPT, jnp.log(grown).sum(axis=1), -jnp.inf)
        best = jnp.argmax(gains)
        moved = matmul((vectors * jax.lax.rsqrt(grown[best])).T, state.congruence)
        norms = jnp.linalg.svd(moved, compute_uv=False)
        sound = norms[-1] ** 2 > least**1.5 * norms[0] ** 2
        sound &= jnp.all(~in_span | (singular > least))
        return _LogDetState(
            congruence=jnp.where(sound, moved, state.congruence),
            total=state.total + lengths[best] * newton,
            newton=newton,
            values=values,
            axes=jnp.pad(axes, ((0, 0), (0, count - len(singular)))),
            steps=state.steps + 1,
            broke_down=~sound,
        )

    def unfinished(state: _LogDetState) -> jax.Array:
        converged = jnp.linalg.norm(state.values) < _CONVERGED
        unbounded = state.values[0] > _DEFINITE * state.values[-1]
        return ~converged & ~unbounded & ~state.broke_down & (state.steps < _MAX_STEPS)

    zeros, axes, no = jnp.zeros(count), jnp.zeros((count, count)), jnp.bool_(False)
    start = _LogDetState(congruence, zeros, zeros, -jnp.ones(k), axes, jnp.int32(0), no)
    return jax.lax.while_loop(unfinished, step, start), in_span.sum() == count


def inverse_root(matrix: jax.Array) -> jax.Array:
    """A T with T M Tᵀ = I, or NaN unless M is positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def largest_entry(matrices: jax.Array) -> jax.Array:
    """In absolute value, or 1 if all are zero: for one matrix or each of a stack."""
    return _or_one(jnp.abs(matrices).max(axis=(-2, -1)))


def _or_one(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, x, 1)
