"""Volumes, and the frames they are measured in."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import own_settings
from nsmc_jax._core.cpu import fenced
from nsmc_jax._core.devices import member_by_member
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import estimate, prepare
from nsmc_jax._frame import Frame, written_out
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.choice import for_method, for_volume
from nsmc_jax._methods.independent import Independent
from nsmc_jax._problem import RayProblem
from nsmc_jax._status import verdict, warn_unless_ok


def volume(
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
    """Estimate the volume of `body`.

    Args:
        key: A `jax.random` key.
        body: Any body.
        num_samples: The number of directions or, together with `rtol`, a cap on it.
        rtol: Sample until `rel_stderr` is at most this. With neither option the aim is 1%,
            within a modest budget.
        method: `Independent()` or `Annealed()`; by default a pilot run chooses.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the directions among.
        progress: Show a progress bar, except under `jit` or `vmap`.
    """
    key, shape, frame = prepare(key, body, frame)
    problem = RayProblem(for_method(method, shape), Volume())
    options = for_volume(method, problem)  # each gives directions to `_n_sphere.n_sphere`
    return estimate(key, problem, options, frame, Budget(num_samples, rtol), mesh, progress)


def fit_frame(key: jax.Array, body: Body, *, start: Frame | None = None) -> Frame:
    """A frame in which `body` is centred and round, to reuse across calls.

    `start`, such as the frame of the last step of an optimisation, shortens the search. The frame
    has no derivative. It is NaN if the body has none: when it is empty, flat or unbounded, say.
    """
    key, shape, start = prepare(key, body, start)
    problem = jax.lax.stop_gradient(RayProblem(shape, Volume()))
    frame, status = member_by_member(_fit, key, problem.replace(parts=problem.parts[:1]), start)
    warn_unless_ok(status, "no frame ({})")
    return frame


@jax.jit
@fenced
@own_settings()
def _fit(key: jax.Array, problem: RayProblem, start: Frame | None) -> tuple[Frame, jax.Array]:
    (found,) = problem.survey(key, start, pilot=False, refit=True).details.parts
    # One structure for every body, so that a frame can be carried through a loop.
    frame = written_out(problem.parts[0].outer(found.found.frame))
    frame = jax.tree.map(lambda x: jnp.where(found.flags == 0, x, np.nan), frame)
    return frame, verdict(found.flags)
