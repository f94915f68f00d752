"""Volumes, and the frames they are measured in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.batching import sequentially
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import estimate, prepare
from nsmc_jax._frame import Frame, written_out
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.plan import MethodOption
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._methods.task import Task
from nsmc_jax._status import status_of, warn_unless_ok


def volume(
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
    """Estimate the volume of `body`: in two dimensions, its area.

    Args:
        key: A `jax.random` key.
        body: Any body.
        num_samples: The number of samples or, together with a tolerance, a cap on it.
        rtol: Sample until `rel_stderr` is at most this. With no options the aim is 1%.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the work among.
        progress: Show a progress bar, except under `jit` or `vmap`.

    Returns:
        An `Estimate`, whose `value` and `log_value` have derivatives in the body.

    Example:
        >>> def area(radius):
        ...     return nsmc.volume(key, nsmc.Ball([0, 0], radius)).value
        >>> value, derivative = jax.value_and_grad(area)(1.0)
        >>> print(f"{value:.3f} {derivative:.3f}")
        3.142 6.283
    """
    key, shape, frame = prepare(key, body, frame)
    task = Task(shape, Volume(), Budget(num_samples, rtol), method)
    return estimate(key, task, frame, mesh, progress)


def fit_frame(key: jax.Array, body: Body, *, start: Frame | None = None) -> Frame:
    """A frame in which `body` is centred and round, to reuse across calls.

    Args:
        key: A `jax.random` key.
        body: Any body.
        start: A frame to improve, such as that of the last step of an optimisation.

    Returns:
        A `Frame`, which has no derivative. It is NaN if the body has none: when it is empty, flat
        or unbounded, say.

    Example:
        >>> frame = nsmc.fit_frame(key, nsmc.Box([0, 0], [2, 6]))
        >>> frame.origin.tolist()
        [1.0, 3.0]
    """
    key, shape, start = prepare(key, body, start)
    problem = jax.lax.stop_gradient(RayProblem(shape, Volume()))
    frame, status = sequentially(_fit, key, problem.replace(parts=problem.parts[:1]), start)
    warn_unless_ok(status, "no frame ({})")
    return frame


@jax.jit
@guarded
@library_settings()
def _fit(key: jax.Array, problem: RayProblem, start: Frame | None) -> tuple[Frame, jax.Array]:
    (found,) = problem.run_pilot(key, start, diagnose=False, refit=True).details.parts
    # One structure for every body, so that a frame can be carried through a loop.
    frame = written_out(problem.parts[0].outer(found.fitted.frame))
    frame = jax.tree.map(lambda x: jnp.where(found.flags == 0, x, np.nan), frame)
    return frame, status_of(found.flags)
