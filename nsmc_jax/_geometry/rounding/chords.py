"""Rounding a body from the chords through its origin.

Each step measures the extents R in the current frame and fits an ellipsoid to them. It should raise
mean(ln R) + ln det(frame) / n, which by Jensen's inequality is a lower bound on the log of the
volume's n-th root, and equals it once the body is a ball.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import select
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._frame import MOST_DENSE, Frame, is_dense, scales
from nsmc_jax._geometry.rounding import ellipsoids
from nsmc_jax._geometry.rounding.ellipsoids import shrunk_mean
from nsmc_jax._geometry.segments import Segments
from nsmc_jax._status import UNBOUNDED, Status, bits, flag, has, union

_Inside: TypeAlias = Callable[[jax.Array], jax.Array]  # whether a point is in the body
_Line: TypeAlias = Callable[[jax.Array], Segments]  # from a direction in a frame to its segments

_ALWAYS_DENSE = 48  # dimensions up to which a full matrix costs too little to try a diagonal first
_DIAGONAL_LINES = 128  # each informs every entry of a diagonal, so their number need not grow
_LEAST_GAIN = 0.002  # in the bound on the log volume, for another step to be worth its lines
_CLEAR_FALL = 0.9  # a spread that falls by this factor has done so by more than chance
_SHORTEST = 1e-30  # stands in for an extent of 0, to keep its log finite
_BACKTRACKING = 0.7 ** np.arange(24)  # the fractions of a move of the origin that are tried


class _FitRule(NamedTuple):
    """When to stop, for one of the fits in `ellipsoids`."""

    sigmas: int  # the standard errors that a gain must exceed
    patience: int = 0  # how many steps may gain nothing
    max_steps: int = 60  # a frame that still grows after so many is unbounded
    tolerance: float = 0.01  # the standard deviation of the lines' log volumes at which to stop


_NORMALS = _FitRule(sigmas=2)
# In many dimensions a fit to lengths can be mere noise, and a frame that was accepted by chance
# then has a low effective sample size.
_LENGTHS = _FitRule(sigmas=5)
# Fixed lines give a noisy bound from near a corner, where few of them reach far into the body. They
# may gain only a factor of 2 a step, on bodies whose normals would give far more.
_FIXED = _FitRule(sigmas=0, patience=4, max_steps=240)
# This is for a few expensive lines. A fit to so few may overshoot, which the next one corrects.
_POINTS = _FitRule(sigmas=2, patience=1, tolerance=0.25)


class _ChordSample(NamedTuple):
    """The extents against and along each direction."""

    directions: jax.Array
    back: jax.Array
    ahead: jax.Array
    flags: jax.Array
    normals: jax.Array | None  # gradients of the gauge function, at the ends ahead


class _RoundingState(NamedTuple):
    best: Frame
    bound: jax.Array  # on the log volume over n, in the best frame
    spread: jax.Array  # the standard deviation of the log extents, in the best frame
    trial: Frame  # the frame that the next step measures
    flags: jax.Array
    steps: jax.Array
    failures: jax.Array  # steps that gained nothing
    oblique: jax.Array  # whether the last normals show that a diagonal frame is not enough
    go_on: jax.Array


def round_by_chords(
    key: jax.Array,
    view: Callable[[Frame], _Line],
    inside: _Inside | None,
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
    fit = _NORMALS if smooth else _LENGTHS
    # Normals give an ellipsoid's shape from n samples; lengths alone need about n² of them, as far
    # as memory allows. Each half of a sample checks the other, so the count is even.
    count = max(256, 16 * n) if smooth else max(1024, min(2 * n * n, 2**22 // n // 2 * 2))
    if few is not None:
        fit, count = _POINTS, few
    elif n <= ellipsoids.FIXED_DIMS:
        fit = _FIXED

    def fit_dense(start: Frame, wanted: jax.Array | bool = True) -> _RoundingState:
        return _improve(key, view, inside, fit, start.replace(matrix=start.dense()), count, wanted)

    if few is not None or is_dense(start) or n <= (_ALWAYS_DENSE if smooth else MOST_DENSE):
        end = fit_dense(start)
        return end.best, end.flags
    start = start.replace(matrix=scales(start))
    diagonal = _improve(key, view, inside, fit, start, _DIAGONAL_LINES)
    if n > MOST_DENSE:
        return diagonal.best, diagonal.flags
    end = fit_dense(diagonal.best, diagonal.oblique)
    return end.best, jnp.where(diagonal.oblique, end.flags, diagonal.flags)


def _improve(
    key: jax.Array,
    view: Callable[[Frame], _Line],
    inside: _Inside | None,
    fit: _FitRule,
    start: Frame,
    count: int,
    wanted: jax.Array | bool = True,
) -> _RoundingState:
    """Improve a frame, dense or diagonal like `start`, for as long as steps gain."""
    n, dense = len(start.origin), is_dense(start)

    def step(state: _RoundingState) -> _RoundingState:
        frame, first = state.trial, state.steps == 0
        if fit is _FIXED:
            directions = ellipsoids.fixed_directions(n)
        else:
            directions = draw_directions(subkey(key, 2 + 2 * state.steps + dense), n, count)
        chords = _measure(view(frame), directions, fit is _NORMALS)
        logs = _log_radii(chords) if fit is _POINTS else _log(jnp.r_[chords.back, chords.ahead])
        mean, spread, flags = logs.mean(), logs.std(), union(chords.flags)
        size, bound = jnp.exp(mean), mean + frame.log_det() / n
        has_size = (size > 10 * _SHORTEST) & (size < jnp.inf)  # a flat body's extents are 0
        matrix = (frame.dense() if dense else scales(frame)) * jnp.where(has_size, size, 1)
        resized = frame.replace(matrix=matrix)

        gain = bound - state.bound - fit.sigmas * spread / count**0.5
        if fit is _POINTS:
            # Few lines show a clear fall in the spread more surely than a rise in the bound.
            gain = jnp.maximum(gain, _CLEAR_FALL * state.spread - spread)
        gained = n * gain > _LEAST_GAIN
        go_on = (gained | (state.failures < fit.patience)) & ~(n * spread < fit.tolerance)
        if fit is _FIXED:  # With the same lines at each step, an unchanged bound is convergence.
            go_on &= n * jnp.abs(gain) > _LEAST_GAIN
        go_on &= has_size & ~has(flags, Status.BAD_CENTER, Status.INVALID)

        def propose() -> Frame:
            shape = _fit_shape(fit, chords, size, dense)
            origin = frame.origin if inside is None else _centre(frame, chords, inside)
            return frame.replace(origin=origin, matrix=matrix @ shape if dense else matrix * shape)

        # Rays miss the axis of a cylinder, but the frame never stops growing along it.
        unbounded = (mean == jnp.inf) | (go_on & (state.steps + 1 == fit.max_steps))
        flags = jnp.where(first, flags, state.flags | (flags & UNBOUNDED))
        better, oblique = first | (gain > 0), state.oblique
        if chords.normals is not None and not dense:
            oblique = ellipsoids.is_oblique(directions, chords.normals)
        return _RoundingState(
            best=select(better, resized, state.best),
            bound=jnp.where(better, bound, state.bound),
            spread=jnp.where(better, spread, state.spread),
            trial=jax.lax.cond(go_on, propose, lambda: resized),
            flags=flags | flag(unbounded, Status.UNBOUNDED),
            steps=state.steps + 1,
            failures=state.failures + ~gained,
            oblique=oblique,
            go_on=go_on & ~unbounded,
        )

    state = _RoundingState(
        best=start,
        bound=jnp.full((), -jnp.inf),
        spread=jnp.full((), jnp.inf),
        trial=start,
        flags=jnp.asarray(bits()),
        steps=jnp.int32(0),
        failures=jnp.int32(0),
        oblique=jnp.bool_(False),
        go_on=jnp.asarray(wanted),
    )
    end = jax.lax.while_loop(lambda state: state.go_on, step, state)
    overflows = jnp.square(scales(end.best)).max() == jnp.inf
    best = end.best.replace(origin=start.origin) if inside is None else end.best
    return end._replace(best=best, flags=end.flags | flag(overflows, Status.UNBOUNDED))


def _measure(line: _Line, directions: jax.Array, normals: bool) -> _ChordSample:
    def gauge(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
        found = line(direction)
        return 1 / found.hi.max(), (-found.lo.min(), found.hi.max(), found.flags)

    if not normals:
        return _ChordSample(directions, *jax.vmap(gauge)(directions)[1], None)
    gradients, (back, ahead, flags) = jax.vmap(jax.grad(gauge, has_aux=True))(directions)
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    return _ChordSample(directions, back, ahead, flags, gradients)


def _log(extents: jax.Array) -> jax.Array:
    return jnp.log(jnp.maximum(extents, _SHORTEST))


def _log_radii(chords: _ChordSample) -> jax.Array:
    """The log radius of the ball that has the volume which each line's two rays estimate."""
    n = chords.directions.shape[1]
    return (jnp.logaddexp(n * _log(chords.back), n * _log(chords.ahead)) - np.log(2)) / n


def _fit_shape(fit: _FitRule, chords: _ChordSample, size: jax.Array, dense: bool) -> jax.Array:
    """A map from the unit ball to an ellipsoid like the body, once that is divided by `size`."""
    directions, back, ahead, _, normals = chords
    if normals is not None:
        return ellipsoids.fit_normals(directions * (ahead / size)[:, None], normals * size, dense)
    if fit is _POINTS:
        return ellipsoids.fit_points(directions * (jnp.exp(_log_radii(chords)) / size)[:, None])
    if fit is _LENGTHS:
        return ellipsoids.fit_lengths(directions, _log(back + ahead), dense)
    log_extents = (_log(back) + _log(ahead)) / 2 - jnp.log(size)
    return ellipsoids.fit_fixed_lengths(directions.shape[1], log_extents)


def _centre(frame: Frame, chords: _ChordSample, inside: _Inside) -> jax.Array:
    """A better origin: Newton's step if the body is a ball, at most half way to the boundary."""
    directions, back, ahead = chords[:3]
    n = directions.shape[1]
    halves = ((_log(ahead) - _log(back))[:, None] * directions).reshape(2, -1, n).mean(axis=1)
    shift = frame.vector(shrunk_mean(halves)) * n / 2 * jnp.exp(jnp.log((back + ahead) / 2).mean())
    fractions = jnp.asarray(_BACKTRACKING, shift.dtype)
    feasible = jax.vmap(inside)(frame.origin + 2 * fractions[:, None] * shift)
    return frame.origin + shift * jnp.max(fractions * feasible)
