"""Means over a body, as ratios of two integrals on the same samples.

The error of such a ratio is that of the integral of (fn - mean) times the density, over the
density's own integral. That needs the mean, so the integrals are taken twice: first to find a
centre near it, and then about that centre.
"""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import Node, PyTree, epsilon, library_settings, real
from nsmc_jax._core.batching import is_staged
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.closures import Integrand
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.reporting import deferring, report
from nsmc_jax._estimate import Estimate, estimate_of
from nsmc_jax._estimators.common import as_integrand
from nsmc_jax._estimators.integrate import Integrator
from nsmc_jax._estimators.values import with_any_values
from nsmc_jax._frame import Frame
from nsmc_jax._methods.plan import MethodOption, Tune
from nsmc_jax._status import Status, flag

_ROUNDINGS = 2  # of a mean itself: in the function's values, and in adding the centre


def mean(
    key: jax.Array,
    fn: Callable[..., PyTree],
    body: Body,
    args: tuple[PyTree, ...] = (),
    log_density: Callable[..., ArrayLike] | None = None,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodOption = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    rule: str = "legendre",
    nodes: int | None = None,
    points: ArrayLike | None = None,
) -> PyTree:
    """Estimate the mean of `fn(x, *args)` over `body`, uniform or under a density.

    Args:
        key: A `jax.random` key.
        fn: As for `integrate`. It may have either sign.
        body: Any body. With a density it may be unbounded.
        args: Further arguments of `fn`, and of `log_density` if that takes them.
        log_density: The log of a density at one point, which need not be normalised.
        num_samples: The number of samples or, together with a tolerance, a cap on it.
        rtol: Sample until every component has `stderr <= atol + rtol * abs(value)`. With no
            options the aim is 1% of the mean absolute deviation of `fn`, within a modest budget.
        atol: See `rtol`. A mean that may be 0 needs it.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the work among.
        progress: Show a progress bar, except under `jit` or `vmap`.
        rule: As for `integrate`.
        nodes: As for `integrate`.
        points: Known peaks of the density, one a row, which a search might not find.

    Returns:
        An `Estimate` of the shape that `fn` returns, or a dict of them. It has derivatives in the
        body, in `fn` and in the density.

    Example:
        >>> triangle = nsmc.Polygon([[0, 0], [3, 0], [0, 6]])
        >>> centroid = nsmc.mean(key, lambda x: x, triangle).value
        >>> print(f"{centroid[0]:.2f} {centroid[1]:.2f}")
        1.00 2.00
    """
    run = Integrator(key, body, method, frame, mesh, progress, rule, nodes, points)
    budget = Budget(num_samples, rtol, atol).replace(is_relative=True)
    density = None if log_density is None else _as_density(log_density, args, body.ambient_dim)

    def of_array(fn: Callable[..., ArrayLike]) -> Estimate:
        return _mean(run, as_integrand(fn, args, body.ambient_dim), density, budget)

    return with_any_values(of_array, fn)


def _as_density(fn: Callable[..., ArrayLike], args: tuple[PyTree, ...], dim: int) -> Function:
    try:
        inspect.signature(fn).bind(None, *args)
    except TypeError:
        args = ()
    density = as_integrand(fn, args, dim, name="log_density")
    if density.output.size != 1:
        raise ValueError(f"`log_density` must return a scalar, not shape {density.output.shape}")
    return density


class _Centred(Node):
    """The integrand of a mean: the values of `fn` less a centre, and then the log density or 1."""

    def __init__(self, fn: Function, density: Function | None, centre: jax.Array) -> None:
        self.fn, self.density, self.centre = fn, density, centre

    dim = property(lambda self: self.fn.dim)
    output = property(lambda self: jax.ShapeDtypeStruct((self.fn.output.size + 1,), real()))

    def __call__(self, x: jax.Array) -> jax.Array:
        last = 1.0 if self.density is None else self.density(x).astype(real())
        return jnp.append(self.fn(x).astype(real()) - self.centre, last)


@library_settings()
def _mean(run: Integrator, fn: Function, density: Function | None, budget: Budget) -> Estimate:
    is_complex = isinstance(fn, Integrand) and fn.is_complex
    fn = fn.replace(is_complex=False) if is_complex else fn

    def allowed(centre: jax.Array) -> jax.Array:
        """The error of each component. The two parts of a complex value share theirs."""
        if budget.tolerance is None:
            return jnp.full_like(centre, jnp.inf)
        size = jnp.hypot(centre, centre[::-1]) if is_complex else jnp.abs(centre)
        return (budget.tolerance.atol + budget.tolerance.rtol * size) / 2 ** (is_complex / 2)

    def about(run: Integrator, centre: jax.Array, is_final: jax.Array | bool) -> Estimate:
        own = budget
        if budget.tolerance is not None:
            atol = jnp.append(jnp.where(is_final, allowed(centre), jnp.inf), jnp.inf)
            own = budget.replace(tolerance=budget.tolerance._replace(atol=atol))
        try:
            found = run(cast(Function, _Centred(fn, density, centre)), own, density is not None)
        except KeyboardInterrupt as interrupt:
            if hasattr(interrupt, "estimate"):
                interrupt.estimate = _ratio(interrupt.estimate, centre, allowed(centre))
            raise
        return _ratio(found, centre, jnp.where(is_final, allowed(centre), jnp.inf))

    def step(run: Integrator, centre: jax.Array, is_final: jax.Array) -> tuple[jax.Array, Estimate]:
        found = about(run, centre, is_final)
        return jnp.nan_to_num(jax.lax.stop_gradient(found.value), posinf=0, neginf=0), found

    zeros, first = jnp.zeros(fn.output.shape), copy.copy(run)
    first.method = run.method.method if isinstance(run.method, Tune) else run.method
    with deferring() as notes:
        if is_staged(()) and not isinstance(run.method, Tune):  # A loop compiles them once.
            both = jax.lax.scan(lambda *x: step(run, *x), zeros, jnp.array([False, True]))[1]
            estimate = jax.tree.map(lambda x: x[1], both)
        else:
            estimate = about(run, step(first, zeros, jnp.bool_(False))[0], True)
    report(estimate, "".join(notes[-1:]))
    return estimate


@jax.jit
@library_settings()
def _ratio(found: Estimate, centre: jax.Array, allowed: jax.Array) -> Estimate:
    """From the integrals of a `_Centred`, which are in units of the last."""

    def own(x: jax.Array) -> jax.Array:
        return x[:-1].reshape(centre.shape)

    offset, fixed = own(found.value) / found.value[-1], jax.lax.stop_gradient(found)
    value = centre + offset
    size, log_offset = jnp.abs(jax.lax.stop_gradient(value)), own(fixed.log_value)
    rounding = _ROUNDINGS * epsilon() * size
    estimate = estimate_of(
        jnp.log(size),
        jnp.where(value < 0, -1.0, 1.0),
        jnp.broadcast_to(fixed.ess[-1], centre.shape),
        fixed.num_samples,
        log_noise=jnp.logaddexp(own(fixed._log_noise), log_offset + fixed._log_noise[-1]),
        log_bias=jnp.logaddexp(own(fixed._log_bias), jnp.log(rounding)),
        dof=own(fixed._dof),
        flags=fixed._flags | flag(jnp.any(rounding > allowed), Status.PRECISION),
    )
    # In reverse mode, the log of a component that is 0 would spoil the others' derivatives.
    log_value = jnp.where(value == 0, -jnp.inf, jnp.log(jnp.abs(jnp.where(value == 0, 1, value))))
    return dataclasses.replace(estimate, value=value, log_value=log_value)
