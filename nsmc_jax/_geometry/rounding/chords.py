"""Rounding a body from the chords through its origin.

Each step raises mean(ln R) + ln det(frame) / n, which by Jensen's inequality is a lower bound
on the log of the volume's n-th root, and equals it once the body is a ball.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import select
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._frame import MOST_DENSE, Frame, is_dense, scales
from nsmc_jax._geometry.rounding import ellipsoids
from nsmc_jax._geometry.rounding.moments import shrunk
from nsmc_jax._status import UNBOUNDED, Status, bits, flag, has

_ALWAYS_DENSE = 48  # dimensions up to which a full matrix costs too little to try a diagonal first
_DIAGONAL_LINES = 128  # each tells of every scale, so their number need not grow with n
# A frame that still grows after so many steps is unbounded. Fixed lines may gain only a factor of
# 2 a step, on bodies whose normals would give far more.
_MAX_STEPS, _MAX_FIXED_STEPS = 60, 240
_LEAST_GAIN = 0.002  # in the bound on the log volume, for another step to be worth its lines
# The deviation of the lines' log volumes at which to stop, and the same for expensive lines.
_ROUND, _ROUND_ENOUGH = 0.01, 0.25
# Steps that may gain nothing. A fit to few lines may overshoot, which the next one mends. Fixed
# lines give a noisy bound from near a corner, where few of them reach far into the body.
_MISSES = {"points": 1, "fixed_lengths": 4}
# The standard errors that a gain must exceed. In many dimensions a fit to lengths can be mere
# noise, and a frame that was accepted by chance then leaves few directions that count.
_SIGMAS = {"fixed_lengths": 0, "normals": 2, "points": 2, "lengths": 5}
_SHORTEST = 1e-30  # stands in for an extent of 0, to keep its log finite
_SHIFT_SHARES = 0.7 ** np.arange(24)  # of a shift of the origin, which are tried for room

# What a step fits its ellipsoid to; see the function of that name in `ellipsoids`.
_Fit = Literal["fixed_lengths", "lengths", "normals", "points"]
Inside = Callable[[jax.Array], jax.Array]


class _Segments(Protocol):
    @property
    def lo(self) -> jax.Array: ...
    @property
    def hi(self) -> jax.Array: ...
    @property
    def flags(self) -> jax.Array: ...


View = Callable[[Frame], Callable[[jax.Array], _Segments]]


class _Chords(NamedTuple):
    """The extents against and along each direction."""

    directions: jax.Array
    back: jax.Array
    ahead: jax.Array
    flags: jax.Array
    normals: jax.Array | None  # gradients of the gauge, at the ends ahead


class _State(NamedTuple):
    """What only one kind of fit needs is None for the others."""

    best: Frame
    bound: jax.Array
    trial: Frame
    flags: jax.Array
    steps: jax.Array
    go_on: jax.Array
    spread: jax.Array | None  # of the log extents in the best frame
    misses: jax.Array | None  # steps that gained nothing
    oblique: jax.Array | None  # whether the last normals ask for more than a diagonal


def round_by_chords(
    key: jax.Array,
    view: View,
    inside: Inside | None,
    smooth: bool,
    start: Frame,
    few: int | None = None,
) -> tuple[Frame, jax.Array]:
    """A frame in which extents are near 1, and its statuses.

    `view` gives a frame's segments as a function of the direction. The origin moves only for a
    convex body, for which the caller passes `inside`, the test of a point. Where lines are
    expensive, a step takes only `few`, and the frame is left as soon as it is fairly round.
    """
    n = len(start.origin)
    fit: _Fit = "normals" if smooth else "lengths"
    # Normals give an ellipsoid's shape from n samples; lengths alone need about n² of them, as far
    # as memory allows. Each half of a sample checks the other, so the count is even.
    count = max(256, 16 * n) if smooth else max(1024, min(2 * n * n, 2**22 // n // 2 * 2))
    if few is not None:
        fit, count = "points", few
    elif n <= ellipsoids.FIXED_DIMS:
        fit = "fixed_lengths"

    def in_full(start: Frame, wanted: jax.Array | bool = True) -> _State:
        return _climb(key, view, inside, fit, start.replace(matrix=start.dense()), count, wanted)

    if few is not None or is_dense(start) or n <= (_ALWAYS_DENSE if smooth else MOST_DENSE):
        end = in_full(start)
        return end.best, end.flags
    diagonal = _climb(key, view, inside, fit, start.replace(matrix=scales(start)), _DIAGONAL_LINES)
    if n > MOST_DENSE or diagonal.oblique is None:
        return diagonal.best, diagonal.flags
    end = in_full(diagonal.best, diagonal.oblique)
    return end.best, jnp.where(diagonal.oblique, end.flags, diagonal.flags)


def _climb(
    key: jax.Array,
    view: View,
    inside: Inside | None,
    fit: _Fit,
    start: Frame,
    count: int,
    wanted: jax.Array | bool = True,
) -> _State:
    """Improve a frame, keeping its form, for as long as steps gain."""
    n, dense, fixed = len(start.origin), is_dense(start), fit == "fixed_lengths"
    max_steps = _MAX_FIXED_STEPS if fixed else _MAX_STEPS

    def step(state: _State) -> _State:
        frame, first = state.trial, state.steps == 0
        if fixed:
            directions = ellipsoids.fixed_directions(n)
        else:
            directions = draw_directions(subkey(key, 2 + 2 * state.steps + dense), n, count)
        chords = _measure(view(frame), directions, fit == "normals")
        mean, variance, flags = _summarise(chords, by_volume=fit == "points")
        size, spread, bound = jnp.exp(mean), jnp.sqrt(variance), mean + frame.log_det() / n
        sized = (size > 10 * _SHORTEST) & (size < jnp.inf)  # a flat body's origin has no extents
        matrix = (frame.dense() if dense else scales(frame)) * jnp.where(sized, size, 1)
        resized = frame.replace(matrix=matrix)

        gain = bound - state.bound - _SIGMAS[fit] * spread / count**0.5
        if state.spread is not None:
            # Few lines show a clear fall in the spread more surely than a rise in the bound.
            gain = jnp.maximum(gain, 0.9 * state.spread - spread)
        go_on = gained = n * gain > _LEAST_GAIN
        if state.misses is not None:
            go_on = gained | (state.misses < _MISSES[fit])
        if fixed:  # The bound has settled.
            go_on &= n * jnp.abs(gain) > _LEAST_GAIN
        go_on &= ~(variance < ((_ROUND_ENOUGH if fit == "points" else _ROUND) / n) ** 2)
        go_on &= sized & ~has(flags, Status.BAD_CENTER, Status.INVALID)

        def propose() -> Frame:
            shape = _fit_shape(fit, chords, size, dense)
            origin = frame.origin if inside is None else _centre(frame, chords, inside)
            return frame.replace(origin=origin, matrix=matrix @ shape if dense else matrix * shape)

        # Rays miss the axis of a cylinder, but the frame never stops growing along it.
        endless = (mean == jnp.inf) | (go_on & (state.steps + 1 == max_steps))
        flags = jnp.where(first, flags, state.flags | (flags & UNBOUNDED))
        better = first | (gain > 0)
        state = state._replace(
            best=select(better, resized, state.best),
            bound=jnp.where(better, bound, state.bound),
            trial=propose() if fixed else jax.lax.cond(go_on, propose, lambda: resized),
            flags=flags | flag(endless, Status.UNBOUNDED),
            steps=state.steps + 1,
            go_on=go_on & ~endless,
        )
        if state.spread is not None:
            state = state._replace(spread=jnp.where(better, spread, state.spread))
        if state.misses is not None:
            state = state._replace(misses=state.misses + ~gained)
        if state.oblique is not None and chords.normals is not None:
            state = state._replace(oblique=ellipsoids.is_oblique(directions, chords.normals))
        return state

    state = _State(
        best=start,
        bound=jnp.full((), -jnp.inf),
        trial=start,
        flags=jnp.asarray(bits()),
        steps=jnp.int32(0),
        go_on=jnp.asarray(wanted),
        spread=jnp.full((), jnp.inf) if fit == "points" else None,
        misses=jnp.int32(0) if fit in _MISSES else None,
        oblique=jnp.bool_(False) if fit == "normals" and not dense else None,
    )
    end = jax.lax.while_loop(lambda state: state.go_on, step, state)
    overflows = jnp.square(scales(end.best)).max() == jnp.inf
    best = end.best.replace(origin=start.origin) if inside is None else end.best
    return end._replace(best=best, flags=end.flags | flag(overflows, Status.UNBOUNDED))


def _measure(
    line: Callable[[jax.Array], _Segments], directions: jax.Array, normals: bool
) -> _Chords:
    def gauge(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
        found = line(direction)
        return 1 / found.hi.max(), (-found.lo.min(), found.hi.max(), found.flags)

    if not normals:
        back, ahead, flags = jax.vmap(gauge)(directions)[1]
        return _Chords(directions, back, ahead, flags, None)
    gradients, (back, ahead, flags) = jax.vmap(jax.grad(gauge, has_aux=True))(directions)
    return _Chords(directions, back, ahead, flags, jnp.where(jnp.isfinite(gradients), gradients, 0))


def _log(extents: jax.Array) -> jax.Array:
    return jnp.log(jnp.maximum(extents, _SHORTEST))


def _log_radii(chords: _Chords) -> jax.Array:
    """For each line, of the ball with its volume: a long ray makes up for a short one."""
    n = chords.directions.shape[1]
    return (jnp.logaddexp(n * _log(chords.back), n * _log(chords.ahead)) - np.log(2)) / n


def _summarise(chords: _Chords, by_volume: bool) -> tuple[jax.Array, ...]:
    """The mean and the variance of the rays' log extents, or else of `_log_radii`; all flags."""
    logs = [_log_radii(chords)] if by_volume else [_log(chords.back), _log(chords.ahead)]
    # Taken about one of the values, the moments do not cancel.
    pivot = jnp.nan_to_num(logs[0][0], posinf=0)
    powers = (functools.reduce(jnp.add, [(x - pivot) ** power for x in logs]) for power in (1, 2))
    *sums, flags = reduce_together(sums=tuple(powers), unions=(chords.flags,))
    first, second = (total / (len(logs) * len(chords.flags)) for total in sums)
    return pivot + first, jnp.maximum(second - first**2, 0), flags


def _fit_shape(fit: _Fit, chords: _Chords, size: jax.Array, dense: bool) -> jax.Array:
    """The body's shape, apart from its `size`."""
    directions, back, ahead, _, normals = chords
    if normals is not None:
        return ellipsoids.fit_normals(directions * (ahead / size)[:, None], normals * size, dense)
    if fit == "points":
        return ellipsoids.fit_points(directions * (jnp.exp(_log_radii(chords)) / size)[:, None])
    if fit == "lengths":
        return ellipsoids.fit_lengths(directions, _log(back + ahead), dense)
    log_extents = (_log(back) + _log(ahead)) / 2 - jnp.log(size)
    return ellipsoids.fit_fixed_lengths(directions.shape[1], log_extents)


def _centre(frame: Frame, chords: _Chords, inside: Inside) -> jax.Array:
    """A better origin: a Newton step for a ball, but at most half way to the boundary."""
    directions, back, ahead = chords[:3]
    n = directions.shape[1]
    tilts = ((_log(ahead) - _log(back))[:, None] * directions).reshape(2, -1, n).mean(axis=1)
    shift = frame.vector(shrunk(tilts)) * n / 2 * jnp.exp(jnp.log((back + ahead) / 2).mean())
    shares = jnp.asarray(_SHIFT_SHARES, shift.dtype)
    room = jax.vmap(inside)(frame.origin + 2 * shares[:, None] * shift)
    return frame.origin + shift * jnp.max(shares * room)
