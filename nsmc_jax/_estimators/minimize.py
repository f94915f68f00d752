"""Stochastic minimisation with an optax optimiser."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, as_count, real, select
from nsmc_jax._core.devices import compiler_options
from nsmc_jax._engine.reporting import progress_bar
from nsmc_jax._estimators.losses import as_scalar, check_loss, describe, strongly_typed

if TYPE_CHECKING:
    import optax

_Loss: TypeAlias = Callable[..., PyTree]

_CHUNK_STEPS, _CHUNK_SECONDS = 1024, 0.2  # at most this many steps a call, aiming at this long
_CHUNK_GROWTH = 4  # at most, from call to call, for the time of a few steps says little
_REASONS = ("finished", "non-finite loss", "non-finite gradient", "non-finite update")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """What `minimize` returns.

    Attributes:
        params: The last parameters at which the loss and its gradient were finite, or else the
            initial ones.
        history: The loss at the start and after each step. Its last entry is that of `params`.
        reason: "finished", "interrupted", "non-finite loss", "non-finite gradient" or
            "non-finite update".
        state: What the loss returned beside its value at `params`; None without `state`.
        opt_state: The optimiser's state at `params`, to resume from.
    """

    params: PyTree
    history: np.ndarray
    reason: str
    state: PyTree
    opt_state: PyTree

    @property
    def ok(self) -> bool:
        """Whether every step was taken. It does not say that the loss has converged."""
        return self.reason == "finished"

    def __repr__(self) -> str:
        if not len(self.history):
            return f"Solution({self.reason} at the start)"
        steps, first, last = len(self.history) - 1, self.history[0], self.history[-1]
        return f"Solution({self.reason} after {steps} steps, loss {first:.4g} to {last:.4g})"


class _Point(NamedTuple):
    params: PyTree
    state: PyTree
    opt_state: PyTree


class _Descent(NamedTuple):
    good: _Point
    trial: _Point  # one update on from `good`, and not trusted until its loss has been seen
    seen: jax.Array  # the number of good points so far
    failure: jax.Array  # an index into _REASONS


def minimize(
    key: jax.Array,
    loss: _Loss,
    params: PyTree,
    optimizer: "optax.GradientTransformation",
    *,
    steps: int,
    state: PyTree = None,
    opt_state: PyTree = None,
    progress: bool = False,
) -> Solution:
    """Minimise a noisy loss. A run that stops early warns, and returns what it has reached.

    Args:
        key: A `jax.random` key. Step i uses `jax.random.fold_in(key, i)`.
        loss: `loss(key, params)` gives a scalar. It is compiled once for each call of `minimize`.
        params: A pytree of floating-point arrays, such as a body.
        optimizer: An optax optimiser whose `update` needs no further arguments than `value`,
            `grad` and `value_fn`.
        steps: The number of updates.
        state: A pytree to carry from step to step, such as a frame. The loss is then
            `loss(key, params, state)` and returns `(value, state)`.
        opt_state: The `opt_state` of an earlier solution, to go on from there.
        progress: Show a progress bar.

    Returns:
        A `Solution`, with the last good `params`, the `history` of the loss, and why it stopped.

    Example:
        >>> import optax
        >>> def loss(key, radius):
        ...     return (nsmc.volume(key, nsmc.Ball([0, 0], radius)).value - 1) ** 2
        >>> found = nsmc.minimize(key, loss, 1.0, optax.sgd(0.01), steps=50)
        >>> print(f"{found.params:.3f}")
        0.564
    """
    import optax

    steps = as_count("steps", steps, 0)
    check_loss("minimize", "loss", key, loss, params, *["state"] * (state is not None))
    if not hasattr(optimizer, "init") or not hasattr(optimizer, "update"):
        raise TypeError(f"`optimizer` must be like optax.adam(0.01), not {optimizer!r}")
    params = strongly_typed(params)
    opt_state = optimizer.init(params) if opt_state is None else opt_state
    start = _Point(params, strongly_typed(state), strongly_typed(opt_state))
    step = functools.partial(_step, loss, optax.with_extra_args_support(optimizer))
    advance = jax.jit(functools.partial(_advance, step), compiler_options=compiler_options(1))

    # One name for both, so that Ctrl-C cannot land between their updates.
    reached: tuple[_Descent, tuple[np.ndarray, ...]]
    reached = _Descent(start, start, jnp.int32(0), jnp.int32(0)), (np.zeros(0, real()),)
    count, failure, size = 0, 0, 1
    try:
        with progress_bar(progress, total=steps, unit=" steps") as bar:
            while count <= steps and not failure:
                began = time.perf_counter()
                run, losses = advance(key, reached[0], min(count + size, steps + 1))
                losses = np.asarray(losses)[: int(run.seen) - count]
                reached = run, (*reached[1], losses)
                count, failure = int(run.seen), int(run.failure)
                fitting = size * _CHUNK_SECONDS / max(time.perf_counter() - began, 1e-6)
                size = int(np.clip(fitting, 1, min(_CHUNK_GROWTH * size, _CHUNK_STEPS)))
                if bar is not None and len(losses):
                    bar.set_postfix_str(f"loss {losses.mean():.4g}", refresh=False)
                    bar.update(count - 1 - bar.n)
        # The update after the last step is never used, so it does not matter whether it is finite.
        reason = _REASONS[0 if count > steps else failure]
    except KeyboardInterrupt:
        reason = "interrupted"

    good, history = reached[0].good, np.concatenate(reached[1])
    solution = Solution(good.params, history, reason, good.state, good.opt_state)
    if not solution.ok:
        kept = "last good" if len(history) else "initial"
        message = f"{solution}: `minimize` stopped early and returns the {kept} parameters."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return solution


def _advance(
    step: Callable[[jax.Array, _Descent], tuple[_Descent, jax.Array]],
    key: jax.Array,
    run: _Descent,
    stop: jax.Array,
) -> tuple[_Descent, jax.Array]:
    """Run until `stop` points have been seen. That is an operand, so all chunks share a program."""
    first = run.seen

    def unfinished(carry: tuple[_Descent, jax.Array]) -> jax.Array:
        return (carry[0].seen < stop) & (carry[0].failure == 0)

    def proceed(carry: tuple[_Descent, jax.Array]) -> tuple[_Descent, jax.Array]:
        run, losses = carry
        following, value = step(jax.random.fold_in(key, run.seen), run)
        return following, losses.at[run.seen - first].set(value.astype(losses.dtype))

    return jax.lax.while_loop(unfinished, proceed, (run, jnp.zeros(_CHUNK_STEPS, real())))


def _step(
    loss: _Loss, optimizer: "optax.GradientTransformationExtraArgs", key: jax.Array, run: _Descent
) -> tuple[_Descent, jax.Array]:
    """Evaluate the trial point, and propose the next."""
    import optax

    params, state, opt_state = run.trial
    evaluate = functools.partial(_evaluate, loss, key, state)
    (value, state), grad = jax.value_and_grad(evaluate, has_aux=True)(params)
    # A line search sees this step's key throughout, and so a function without noise.
    with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers
        try:
            updates, next_opt_state = optimizer.update(
                grad, opt_state, params, value=value, grad=grad, value_fn=lambda x: evaluate(x)[0]
            )
        except (TypeError, AssertionError) as error:
            error.add_note(
                "`minimize` gives `optimizer.update` only `value`, `grad` and `value_fn`. For an "
                "optimiser that needs further arguments, write the loop yourself."
            )
            raise
    moved = optax.apply_updates(params, updates)
    # A parameter may be infinite from the start, as a missing bound is.
    fresh = jax.tree.map(
        lambda old, new: jnp.where(jnp.isinf(old) & (old == new), 0, new), params, moved
    )
    finite = jnp.stack([_finite(value), _finite(grad), _finite(fresh)])
    good = finite[0] & finite[1]
    following = _Descent(
        good=select(good, _Point(params, state, opt_state), run.good),
        trial=_Point(moved, state, next_opt_state),
        seen=run.seen + good.astype(jnp.int32),
        failure=jnp.where(finite.all(), 0, 1 + jnp.argmin(finite)).astype(jnp.int32),
    )
    return following, value


def _evaluate(
    loss: _Loss, key: jax.Array, state: PyTree, params: PyTree
) -> tuple[jax.Array, PyTree]:
    if state is None:
        value, following = loss(key, params), None
    else:
        result = loss(key, params, state)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("with `state`, `loss` must return a pair: (value, state)")
        value, following = result[0], strongly_typed(result[1])
        before, after = (jax.tree.map(describe, tree) for tree in (state, following))
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise TypeError(f"`loss` must return a `state` like {before}, not {after}")
    return as_scalar("loss", value), following


def _finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
