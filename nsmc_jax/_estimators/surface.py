"""The area of a body's boundary, and integrals over it."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.csg.members import Group
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import PyTree
from nsmc_jax._core.black_box import Function, with_any_shape
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import as_integrand, estimate, prepare
from nsmc_jax._frame import Frame
from nsmc_jax._measures.surface import Surface
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.choice import for_method, for_volume
from nsmc_jax._methods.independent import Independent
from nsmc_jax._problem import RayProblem


def surface_area(
    key: jax.Array,
    body: Body,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    method: Independent | Annealed | None = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the area of the boundary of `body`: in two dimensions, its perimeter.

    Takes the options of `volume`. The gradient in the parameters of a body with edges raises.
    """
    key, shape, frame = prepare(key, body, frame)
    problem, budget = _problem(for_method(method, shape), None), Budget(num_samples, rtol)
    return estimate(key, problem, for_volume(method, problem), frame, budget, mesh, progress)


def integrate_surface(
    key: jax.Array,
    fn: Callable[..., ArrayLike],
    body: Body,
    args: tuple[PyTree, ...] = (),
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Independent | Annealed | None = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the integral of `fn(x, outward_unit_normal, *args)` over the boundary of `body`.

    `fn` returns a scalar or an array. Takes the options of `volume`, and `atol` as in `integrate`.
    """
    key, shape, frame = prepare(key, body, frame)
    shape, budget = for_method(method, shape), Budget(num_samples, rtol, atol)

    def integral(fn: Callable[..., ArrayLike]) -> Estimate:
        problem = _problem(shape, as_integrand(fn, args, body.ambient_dim, vectors=2))
        options = for_volume(method, problem)
        return estimate(key, problem, options, frame, budget, mesh, progress)

    return with_any_shape(integral, fn)


def _problem(shape: Shape, fn: Function | None) -> RayProblem:
    if not shape.differentiable:
        raise TypeError(
            "`body` has no derivatives, and so no normals to measure its surface by. Describe it "
            "as a LevelSet, by a continuous function in jax.numpy that is <= 0 inside."
        )
    cut = isinstance(unwrap(shape).shape, Group) and shape.geometry != "convex"
    return RayProblem(shape, Surface(fn, jax.lax.stop_gradient(shape) if cut else None))
