"""Rounding a body from the chords through its origin.

Each step raises mean(ln R) + ln det(frame) / n, which by Jensen's inequality is a lower bound
on the log of the volume's n-th root, and equals it once the body is a ball.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._rounding.moments import of_eigenvalues, outer_means, shrunk
from nsmc_jax._status import Status, flag, has, union

if TYPE_CHECKING:
    from nsmc_jax._bodies.base import Body

_MAX_STEPS = 60


class _State(NamedTuple):
    best: Frame
    bound: jax.Array
    trial: Frame
    flags: jax.Array
    steps: jax.Array
    done: jax.Array


def round_by_chords(key: jax.Array, body: "Body", start: Frame) -> tuple[Frame, jax.Array]:
    """A frame in which extents are near 1, and its statuses. Only a convex body's origin moves."""
    n = body.dim
    # Normals give an ellipsoid's shape from n samples; lengths alone need about n² of them.
    count = max(512, 16 * n) if body._smooth else max(1024, min(2 * n * n, 2**22 // n // 2 * 2))
    table = Table.draw(key, n, count)

    def step(state: _State) -> _State:
        frame = state.trial
        line = body._view(frame)
        directions = table.page(state.steps).directions()

        def ends(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
            found = line(direction)
            return 1 / found.hi.max(), (-found.lo.min(), found.hi.max(), found.flags)

        if body._smooth:
            normals, (back, ahead, flags) = jax.vmap(jax.grad(ends, has_aux=True))(directions)
        else:
            back, ahead, flags = jax.vmap(ends)(directions)[1]
        logs = jnp.log(jnp.maximum(jnp.stack([back, ahead]), 1e-30))
        flags = union(flags) | flag(jnp.any(logs == jnp.inf), Status.UNBOUNDED)
        size = jnp.exp(logs.mean())
        bound = logs.mean() + frame.log_det() / n
        spread = logs.mean(axis=0).std()
        gain = bound - state.bound
        best = Frame(frame.origin, frame.dense() * jnp.where(jnp.isfinite(size), size, 1))
        done = ~(gain > 2 * spread / count**0.5 + 0.002 / n) | (n * logs.std() < 0.01)
        done |= has(flags, Status.BAD_CENTER, Status.INVALID)

        def propose() -> Frame:
            if body._smooth:
                shape = _match_normals(directions * (ahead / size)[:, None], normals * size)
            else:
                shape = _regress(directions, jnp.log(back + ahead))
            shift = jnp.zeros(n)
            if body.geometry == "convex":
                tilt = (logs[1] - logs[0])[:, None] * directions
                shift = shrunk(tilt.reshape(2, -1, n).mean(axis=1)) * n / 2
                shift *= jnp.exp(jnp.log((back + ahead) / 2).mean())
                room = line(jnp.where(shift.any(), shift, 1)).hi.max()
                shift *= jnp.minimum(1, room / 2)
            return Frame(frame.point(shift), matmul(best.dense(), shape))

        first = state.steps == 0
        return _State(
            best=select(first | (gain > 2 * spread / count**0.5), best, state.best),
            bound=bound,
            trial=jax.lax.cond(done, lambda: best, propose),
            flags=jnp.where(first, flags, state.flags | (flags & (1 << Status.UNBOUNDED))),
            steps=state.steps + 1,
            done=done,
        )

    start = Frame(start.origin, start.dense())
    end = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < _MAX_STEPS),
        step,
        _State(start, jnp.array(-jnp.inf), start, jnp.int32(0), jnp.int32(0), jnp.bool_(False)),
    )
    # Rays miss the axis of a cylinder, but the frame never stops growing along it.
    endless = ~end.done | (jnp.square(end.best.dense()).max() == jnp.inf)
    return end.best, end.flags | flag(endless, Status.UNBOUNDED)


def _match_normals(points: jax.Array, normals: jax.Array) -> jax.Array:
    """The map after which boundary points and their normals have the same second moment."""
    floor = 100 * epsilon()
    normals = jnp.nan_to_num(normals, posinf=0, neginf=0)
    root = of_eigenvalues(lambda v: jnp.maximum(v, floor * v.max()) ** 0.5, outer_means(points))
    moment = outer_means(matmul(normals, root))
    shape = matmul(root, of_eigenvalues(lambda v: jnp.maximum(v, floor * v.max()) ** -0.25, moment))
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(len(shape)))


def _regress(directions: jax.Array, log_lengths: jax.Array) -> jax.Array:
    """exp(E), for the least-squares fit of sᵀ E s to the log of the chord along s."""
    n = directions.shape[1]
    centred = (log_lengths - log_lengths.mean()).reshape(2, -1)
    stretch = shrunk(outer_means(directions.reshape(2, -1, n), centred)) * n * (n + 2) / 2
    return of_eigenvalues(lambda v: jnp.exp(jnp.clip(v, -2, 2)), stretch)
