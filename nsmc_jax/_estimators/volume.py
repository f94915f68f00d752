"""Volumes, and the frames they are measured in."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import is_traced
from nsmc_jax._engine.solve import prepare, solve, warn_unless_ok
from nsmc_jax._engine.survey import check_part
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame, full_precision
from nsmc_jax._measures.base import Part
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.base import Method
from nsmc_jax._status import Status, verdict


def volume(
    key: jax.Array,
    body: Body,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    method: Method | None = None,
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
    key, body, frame = prepare(key, body, frame)
    return solve(
        key,
        body,
        Volume(),
        frame,
        num_samples=num_samples,
        rtol=rtol,
        method=method,
        mesh=mesh,
        progress=progress,
    )


def fit_frame(key: jax.Array, body: Body, *, start: Frame | None = None) -> Frame:
    """A frame in which `body` is centred and round, to reuse across calls.

    `start`, such as the frame of the last step of an optimisation, shortens the search. The frame
    has no derivative. It is NaN if the body has none: when it is empty, flat or unbounded, say.
    """
    key, body, start = prepare(key, body, start)
    frame, status = _fit(key, jax.lax.stop_gradient(Part(*body._pieces()[0]._unwrap())), start)
    if not is_traced(status):
        warn_unless_ok(status, f"no frame ({Status(int(status)).name.lower()})")
    return frame


@jax.jit
def _fit(key: jax.Array, part: Part, start: Frame | None) -> tuple[Frame, jax.Array]:
    with full_precision():
        if start is not None and part.chart is not None:
            start = part.chart.pull(start)
        found = part.body._locate(key, start)
        frame, flags = part.outer(found.frame), check_part(part)
    flags = jnp.where(flags != 0, flags, found.flags)
    # One structure for every body, so that a frame can be carried through a loop.
    frame = Frame(frame.origin, frame.dense())
    return jax.tree.map(lambda x: jnp.where(flags == 0, x, jnp.nan), frame), verdict(flags)
