"""Rounding a body from the chords through its origin.

Each step raises mean(ln R) + ln det(frame) / n, which by Jensen's inequality is a lower bound
on the log of the volume's n-th root, and equals it once the body is a ball.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._frame import MOST_DENSE, Frame, is_dense, scales
from nsmc_jax._rounding.moments import of_eigenvalues, outer_means, shrunk
from nsmc_jax._status import UNBOUNDED, Status, bits, flag, has, union

_MAX_STEPS = 60
_ALWAYS_DENSE = 48  # dimensions up to which a full matrix costs too little to try a diagonal first
_ROUND_ENOUGH = 0.25  # for dear lines: the deviation of their log volumes


class _State(NamedTuple):
    best: Frame
    bound: jax.Array
    spread: jax.Array
    trial: Frame
    flags: jax.Array
    steps: jax.Array
    misses: jax.Array  # steps that gained nothing
    done: jax.Array
    oblique: jax.Array  # whether the last normals ask for more than a diagonal


def round_by_chords(
    key: jax.Array,
    view: Callable[[Frame], Any],
    inside: Any,
    smooth: bool,
    start: Frame,
    few: int | None = None,
) -> tuple[Frame, jax.Array]:
    """A frame in which extents are near 1, and its statuses.

    `view` gives a frame's segments as a function of the direction. The origin moves only for a
    convex body, for which the caller passes `inside`, the test of a point. Where lines are dear,
    a step takes only `few`, and the frame is left as soon as it is fairly round.
    """
    n, oblique = len(start.origin), jnp.bool_(True)
    flags: Any = bits()
    if few is not None:
        start = start.replace(matrix=start.dense())
        return _climb(key, view, inside, False, start, few, oblique, dear=True)[:2]
    if not is_dense(start) and n > (_ALWAYS_DENSE if smooth else MOST_DENSE):
        start = start.replace(matrix=scales(start))
        start, flags, oblique = _climb(key, view, inside, smooth, start, 128, oblique)
        if n > MOST_DENSE:
            return start, flags
    # Normals give an ellipsoid's shape from n samples; lengths alone need about n² of them.
    count = max(256, 16 * n) if smooth else max(1024, min(2 * n * n, 2**22 // n // 2 * 2))
    start = start.replace(matrix=start.dense())
    frame, later, _ = _climb(key, view, inside, smooth, start, count, oblique)
    return frame, jnp.where(oblique, later, flags)


def _climb(
    key: jax.Array,
    view: Any,
    inside: Any,
    smooth: bool,
    start: Frame,
    count: int,
    wanted: Any,
    dear: bool = False,
) -> tuple[Frame, jax.Array, jax.Array]:
    """Improve a frame, keeping its form."""
    n, dense = len(start.origin), is_dense(start)

    def step(state: _State) -> _State:
        frame = state.trial
        line = view(frame)
        directions = draw_directions(subkey(key, 2 + 2 * state.steps + dense), n, count)

        def ends(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
            found = line(direction)
            return 1 / found.hi.max(), (-found.lo.min(), found.hi.max(), found.flags)

        if smooth:
            normals, (back, ahead, flags) = jax.vmap(jax.grad(ends, has_aux=True))(directions)
            normals = jnp.where(jnp.isfinite(normals), normals, 0)
        else:
            back, ahead, flags = jax.vmap(ends)(directions)[1]
        logs = jnp.log(jnp.maximum(jnp.stack([back, ahead]), 1e-30))
        # A dear line is judged by its volume, in which a short ray makes up for a long one.
        radii = (jax.nn.logsumexp(n * logs, axis=0) - np.log(2)) / n if dear else logs
        mean = radii.mean()
        flags = union(flags) | flag(mean == jnp.inf, Status.UNBOUNDED)
        size, bound = jnp.exp(mean), mean + frame.log_det() / n
        spread = jnp.sqrt(jnp.mean((radii - mean) ** 2))
        gain = bound - state.bound - 2 * spread / count**0.5
        if dear:  # So few lines show a fall in the spread more surely than a rise in the bound.
            gain = jnp.maximum(gain, 0.9 * state.spread - spread)
        sized = (size > 1e-29) & (size < jnp.inf)  # the origin of a flat body has no extents
        best = frame.push(Frame(jnp.zeros(n), jnp.full(n, jnp.where(sized, size, 1))))
        # A fit to few lines may overshoot, which the next one mends.
        misses = state.misses + ~(gain > 0.002 / n)
        done = (misses > int(dear)) | (n * spread < (_ROUND_ENOUGH if dear else 0.01))
        done |= has(flags, Status.BAD_CENTER, Status.INVALID) | ~sized

        def propose() -> Frame:
            if smooth:
                points = directions * (ahead / size)[:, None]
                shape = (_match_normals if dense else _match_scales)(points, normals * size)
            elif dear:
                shape = _fit_ellipsoid(directions * jnp.exp(radii - mean)[:, None])
            else:
                shape = _regress(directions, jnp.log(back + ahead), dense)
            stretched = best.push(Frame(jnp.zeros(n), shape))
            if inside is None:
                return stretched
            tilt = ((logs[1] - logs[0])[:, None] * directions).reshape(2, -1, n).mean(axis=1)
            shift = shrunk(tilt) * n / 2 * jnp.exp(jnp.log((back + ahead) / 2).mean())
            # At most half way to the boundary.
            shares = 0.7 ** jnp.arange(24)
            room = jax.vmap(inside)(frame.point(2 * shares[:, None] * shift))
            return stretched.replace(origin=frame.point(shift * jnp.max(shares * room)))

        first = state.steps == 0
        best_so_far = select(first | (gain > 0), (best, bound, spread), state[:3])
        return _State(
            *best_so_far,
            trial=jax.lax.cond(done, lambda: best, propose),
            flags=jnp.where(first, flags, state.flags | (flags & UNBOUNDED)),
            steps=state.steps + 1,
            misses=misses,
            done=done,
            oblique=_oblique(directions, normals) if smooth and not dense else state.oblique,
        )

    zero, worst = jnp.int32(0), jnp.array(jnp.inf)
    end = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < _MAX_STEPS),
        step,
        _State(start, -worst, worst, start, zero, zero, zero, ~wanted, jnp.bool_(False)),
    )
    # Rays miss the axis of a cylinder, but the frame never stops growing along it.
    endless = ~end.done | (jnp.square(scales(end.best)).max() == jnp.inf)
    return end.best, end.flags | flag(endless, Status.UNBOUNDED), end.oblique


def _match_normals(points: jax.Array, normals: jax.Array) -> jax.Array:
    """The map after which boundary points and their normals have the same second moment."""
    floor = 100 * epsilon()
    root = of_eigenvalues(lambda v: jnp.maximum(v, floor * v.max()) ** 0.5, outer_means(points))
    moment = outer_means(normals @ root)
    shape = root @ of_eigenvalues(lambda v: jnp.maximum(v, floor * v.max()) ** -0.25, moment)
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(len(shape)))


def _match_scales(points: jax.Array, normals: jax.Array) -> jax.Array:
    """`_match_normals` coordinate by coordinate."""
    spread, pull = (jnp.mean(x.reshape(2, -1, x.shape[1]) ** 2, axis=1) for x in (points, normals))
    logs = jnp.log(spread / jnp.maximum(pull, 1e-12 * pull.max())) / 4
    scale = jnp.exp(shrunk(logs - logs.mean(axis=1, keepdims=True)))
    return jnp.where(jnp.isfinite(scale).all(), scale, 1)


def _oblique(directions: jax.Array, normals: jax.Array) -> jax.Array:
    """Whether normals depend on other coordinates of the direction than their own.

    For normals H s, the two halves' agreement estimates the sum of H's squares off its diagonal.
    """
    normals -= directions * jnp.sum(normals * directions, axis=0) / jnp.sum(directions**2, axis=0)
    (s, t), (g, h) = jnp.split(directions, 2), jnp.split(normals, 2)
    # A symmetric H shows in products across the two, where noise is far less than within each.
    terms = (s @ h.T) * (g @ t.T) - (s * g) @ (t * h).T
    return terms.sum() > 4 * jnp.linalg.norm(terms)


def _fit_ellipsoid(points: jax.Array) -> jax.Array:
    """The map from the ball to the ellipsoid xᵀ Q x = 1 that fits `points` by least squares."""
    n = points.shape[1]
    rows, columns = np.triu_indices(n)
    # The weights keep a few far points from deciding all.
    squares = jnp.sum(points**2, axis=1)
    weights = 1 / (4 + squares)
    terms = points[:, rows] * points[:, columns] * weights[:, None]
    entries = jnp.linalg.solve(terms.T @ terms, terms.T @ weights)
    upper = jnp.zeros((n, n)).at[rows, columns].set(entries / 2)
    least = 1 / (4 * squares.max())  # No axis goes beyond twice the farthest point.
    shape = of_eigenvalues(lambda v: jnp.maximum(jnp.abs(v), least) ** -0.5, upper + upper.T)
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(n))


def _regress(directions: jax.Array, log_lengths: jax.Array, dense: bool) -> jax.Array:
    """exp(E), for the least-squares fit of sᵀ E s to the log of the chord along s."""
    n = directions.shape[1]
    halves, centred = (
        directions.reshape(2, -1, n),
        (log_lengths - log_lengths.mean()).reshape(2, -1),
    )

    def stretch(values: jax.Array) -> jax.Array:
        return jnp.exp(jnp.clip(values * n * (n + 2) / 2, -2, 2))

    if dense:
        return of_eigenvalues(stretch, shrunk(outer_means(halves, centred)))
    return stretch(shrunk(jnp.mean(halves**2 * centred[..., None], axis=1)))
