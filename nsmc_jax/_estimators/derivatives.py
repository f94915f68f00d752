"""Checks for derivatives that would be finite but wrong, because of a jump, a kink or an edge."""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.stars import LpBallShape, StarShape
from nsmc_jax._core.arrays import Array, PyTree, is_traced
from nsmc_jax._core.batching import sequentially
from nsmc_jax._core.closures import Integrand, Traced
from nsmc_jax._engine.interface import NO, Problem, Selection
from nsmc_jax._engine.jacobian import marked
from nsmc_jax._engine.solve import Inputs
from nsmc_jax._frame import Frame
from nsmc_jax._measures.kinks import finds_edge, finds_jump, finds_jump_in_extent, finds_kink
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.parallel_lines import LinesProblem
from nsmc_jax._methods.problem import RayProblem

_LEAST_P = 1.5  # below which the curvature of an `LpBall` has no finite variance


def misses_jump(problem: Problem, inputs: Inputs) -> Array:
    """Whether the parameters move a jump or a steep step past the samples."""
    moves, found = marked(problem), []
    # Parallel lines take a body's motion from the flux through its boundary, and move no samples.
    # Only an affine map of the whole body moves those.
    samples_move = _body_moves(moves.assembly.chart if isinstance(moves, LinesProblem) else moves)
    log = any(
        isinstance(x, Quadrature) and x.log and not x.is_mean for x in _nodes(problem, Quadrature)
    )
    for node, marks in zip(_nodes(problem, StarShape), _nodes(moves, StarShape), strict=True):
        if isinstance(node, StarShape):
            if node.geometry == "star" and isinstance(node.extent, Traced) and _any(marks):
                constants = marks.extent.constants
                found.append(sequentially(finds_jump_in_extent, node.extent, constants))
        elif (
            isinstance(node, Traced) and inputs.domain is not None and (samples_move or _any(marks))
        ):
            arguments = node, marks.constants, unwrap(inputs.domain), samples_move, log
            found.append(sequentially(finds_jump, *arguments))
    return jnp.stack(found).any() if found else NO


def validate_hessian(
    problem: Problem, inputs: Inputs, selection: Selection
) -> tuple[Selection, Array]:
    """The methods that give second derivatives, and whether only values show them to be wrong."""
    moves, wrong = marked(problem), jnp.bool_(False)
    if body_moves := _body_moves(moves):
        wrong = _validate_body(problem, moves, inputs.frame)
        sound = tuple(x for x in selection.candidates if x.method.has_body_hessians)
        _refuse(not sound, "`method` has none in a body's parameters; use Independent()")
        selection = selection._replace(candidates=sound)
    for fn, marks in zip(_nodes(problem), _nodes(moves), strict=True):
        if isinstance(fn, Integrand) and inputs.domain is not None:
            arguments = fn, marks.constants, unwrap(inputs.domain), body_moves
            kinked = sequentially(finds_kink, *arguments)
            wrong = wrong | _refuse(kinked, "`fn` has a kink that the parameters move; smooth it")
    return selection, wrong


def _validate_body(problem: Problem, moves: PyTree, frame: Frame | None) -> jax.Array:
    if not isinstance(problem, RayProblem) or not _is_star(problem):
        return _refuse(
            True,
            "there are none but in the parameters of an integrand and, for a volume or an "
            "integral, in those of a smooth star-shaped body",
        )
    part, marks, has_edge = problem.parts[0], moves.parts[0].shape, jnp.bool_(False)
    if isinstance(shape := part.shape, LpBallShape):
        has_edge = (shape.p <= (_LEAST_P if marks.center else 1)) | (shape.p == jnp.inf)
    elif _any(marks) and not shape.traits.is_ball:
        has_edge = sequentially(finds_edge, shape)
    outside = frame is not None and ~sequentially(shape.inside, part.inner(frame).origin)
    wrong = _refuse(has_edge, "the body has an edge, or nearly so")
    reason = "rays that start outside the body graze it; move the origin of `frame`"
    return wrong | _refuse(outside, reason)


def _is_star(problem: RayProblem) -> bool:
    """Whether it is the volume of one star-shaped body that may be smooth, or an integral there."""
    shape = problem.parts[0].shape
    is_interior = type(problem.measure) is Volume or isinstance(problem.measure, Quadrature)
    is_smooth = shape.traits.may_be_smooth and shape.geometry != "general"
    return is_interior and is_smooth and len(problem.parts) == 1


def _nodes(tree: PyTree, *kinds: type) -> list[PyTree]:
    """The leaves of a tree, where an integrand or a node of one of `kinds` counts as a leaf."""
    return jax.tree.leaves(tree, lambda x: isinstance(x, (Integrand, *kinds)))


def _body_moves(marks: PyTree) -> bool:
    return _any([x for x in _nodes(marks) if not isinstance(x, Integrand)])


def _any(marks: PyTree) -> bool:
    return any(jax.tree.leaves(marks))


def _refuse(condition: Array | bool, reason: str) -> jax.Array:
    """Raises if `condition` is known to hold."""
    if not is_traced(condition) and condition:
        raise TypeError(
            f"Second derivatives of this estimate would be wrong: {reason}. Or difference the "
            "gradient at a fixed key."
        )
    return jnp.asarray(condition)
