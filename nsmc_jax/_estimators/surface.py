"""The area of a body's boundary, and integrals over it."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import PyTree
from nsmc_jax._core.black_box import Function
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import as_integrand, estimate, prepare
from nsmc_jax._estimators.values import with_any_values
from nsmc_jax._frame import Frame
from nsmc_jax._measures.surface import Surface
from nsmc_jax._methods.plan import MethodOption
from nsmc_jax._methods.task import Task


def surface_area(
    key: jax.Array,
    body: Body,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    method: MethodOption = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the area of the boundary of `body`: in two dimensions, its perimeter.

    Args:
        key: A `jax.random` key.
        body: Any body that has derivatives, and so normals.
        num_samples: The number of samples or, together with a tolerance, a cap on it.
        rtol: Sample until `rel_stderr` is at most this. With no options the aim is 1%.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the work among.
        progress: Show a progress bar, except under `jit` or `vmap`.

    Returns:
        An `Estimate`. Its derivatives in the body count its edges too.

    Example:
        >>> print(f"{nsmc.surface_area(key, nsmc.Ball([0, 0], 1)).value:.3f}")
        6.283
    """
    key, shape, frame = prepare(key, body, frame)
    task = Task(shape, _surface(None, shape), Budget(num_samples, rtol), method)
    return estimate(key, task, frame, mesh, progress)


def integrate_surface(
    key: jax.Array,
    fn: Callable[..., PyTree],
    body: Body,
    args: tuple[PyTree, ...] = (),
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodOption = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Estimate the integral of `fn(x, outward_unit_normal, *args)` over the boundary of `body`.

    Args:
        key: A `jax.random` key.
        fn: Returns a real or complex number or array, or a dict of them, as for `integrate`.
        body: Any body that has derivatives, and so normals.
        args: Further arguments of `fn`.
        num_samples: The number of samples or, together with a tolerance, a cap on it.
        rtol: Sample until `rel_stderr` is at most this. With no options the aim is 1%.
        atol: Sample until every component has `stderr <= atol + rtol * abs(value)`.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the work among.
        progress: Show a progress bar, except under `jit` or `vmap`.

    Returns:
        An `Estimate` of the shape that `fn` returns, or a dict of them.

    Example:
        >>> flux = nsmc.integrate_surface(key, lambda x, normal: x @ normal, nsmc.Ball([0, 0], 1))
        >>> print(f"{flux.value:.3f}")
        6.283
    """
    key, shape, frame = prepare(key, body, frame)
    budget = Budget(num_samples, rtol, atol)

    def integral(fn: Callable[..., ArrayLike]) -> Estimate:
        traced = as_integrand(fn, args, body.ambient_dim, vectors=2)
        task = Task(shape, _surface(traced, shape), budget, method)
        return estimate(key, task, frame, mesh, progress)

    return with_any_values(integral, fn)


def _surface(fn: Function | None, shape: Shape) -> Surface:
    if not shape.differentiable:
        raise TypeError(
            "`body` has no derivatives, and so no normals to measure its surface by. Describe it "
            "as a LevelSet, by a continuous function in jax.numpy that is <= 0 inside."
        )
    return Surface(fn, shape)
