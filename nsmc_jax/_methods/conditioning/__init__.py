"""Sequential conditioning, for the Gaussian probability of a box or a polytope with few facets.

There are no rays here. Conditioning on one inequality after another turns the probability into an
integral over the unit cube, which is estimated on randomised Sobol sets.

The method is Genz's ("Numerical computation of multivariate normal probabilities"), with dependent
rows folded in as by Genz and Kwong ("Numerical evaluation of singular multivariate normal
distributions"), and tilted as by Botev ("The normal law under linear restrictions: simulation and
estimation via minimax tilting").

- `slabs.py` pairs opposite inequalities into slabs, and `ordering.py` makes them triangular.
- `planning.py` gathers those choices, finds the minimax tilt, and bounds the rounding error.
- `weights.py` turns uniform points into weights, by the truncated normal of `normal.py`.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._bodies.csg.members import as_facets
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array, is_traced, library_settings, power_of_two
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.sobol import sobol_sets
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, Problem, SampleLimits, Tuning
from nsmc_jax._engine.summary import Sample, Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.normal import Normal, scale_derivative
from nsmc_jax._methods.conditioning import planning
from nsmc_jax._status import UNBOUNDED, Status, flag

_SPARE_SLABS = 2  # a polytope may have this many slabs beyond one for each dimension
_STEEPEST = 1000  # beyond this `Plan.steepness`, too few points carry part of the derivative
_SETS = 32  # in a block: just enough for an error bar, since few large sets beat many small ones
# On a CPU and on an accelerator: the most points in a set, and the most numbers.
_MOST_POINTS, _MOST_NUMBERS = (4096, 2**14), (2**17, 2**22)
_DEFAULT_POINTS = 16  # in a set, times the squared dimension: ample for the default tolerance
_MODEST, _MOST = 2**22, 2**26  # see `SampleLimits`
_PERIODISED_DIMS = 3  # beyond this, the Jacobian of periodising adds more variance than it saves
_POINT_WORK = 1000  # arithmetic operations in a point's special functions, roughly


class GaussianPolytope(Problem):
    """The probability that a normal vector satisfies A x <= b."""

    @library_settings()
    def __init__(self, shape: Shape, normal: Normal) -> None:
        self.facets, self.normal, self.perturbed = as_facets(parts_of(shape)[0]), normal, ()

    @staticmethod
    @library_settings()
    def accepts(shape: Shape) -> bool:
        """Whether a shape is a polytope with few enough slabs. Parallel rows count as one."""
        parts = parts_of(shape)
        core = parts[0].shape
        if len(parts) > 1 or not isinstance(core, Facets):
            return False
        slabs = core.dim if core.boxed else len(core.A)
        if slabs > core.dim + _SPARE_SLABS and not is_traced(core.A):
            rows = np.asarray(core.A, float)
            pivots = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
            slabs = len(np.unique(rows / np.where(pivots == 0, 1, pivots) + 0.0, axis=0))
        return slabs <= core.dim + _SPARE_SLABS

    @property
    def dim(self) -> int:
        return self.facets.dim

    def run_pilot(self, key: jax.Array, frame: Frame | None, diagnose: bool) -> Pilot:
        facets, normal = self.facets, self.normal
        plan = planning.plan(facets.A, facets.b, *normal, boxed=facets.boxed)
        flags = facets.check_parameters() & ~UNBOUNDED | flag(~normal.is_valid(), Status.INVALID)
        return Pilot(flags | flag(plan.empty, Status.EMPTY), plan.rounding, jnp.zeros(()), plan)


@dataclasses.dataclass(frozen=True)
class Conditioning(Method[GaussianPolytope]):
    """A replicate is one Sobol set."""

    name = "conditioning"

    def block_shape(self, problem: GaussianPolytope, budget: Budget) -> BlockShape:
        most = min(by_device(*_MOST_POINTS), by_device(*_MOST_NUMBERS) / problem.dim)
        if budget.default:
            most = min(most, _DEFAULT_POINTS * max(problem.dim, 2) ** 2)
        elif budget.num_samples is not None:
            most = min(most, (2 * budget.num_samples - 1) / _SETS)
        points = power_of_two(most, 1, max(_MOST_POINTS))
        return BlockShape(_SETS, points, points)

    def sample_limits(
        self, problem: GaussianPolytope, budget: Budget, tuning: Tuning
    ) -> SampleLimits:
        work = problem.dim * len(problem.facets.b) + _POINT_WORK
        return SampleLimits(_SETS * self.block_shape(problem, budget).samples, _MODEST, _MOST, work)

    def draw(
        self,
        key: jax.Array,
        problem: GaussianPolytope,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        plan = tuning.state
        points, log_jacobians = _points(key, problem.dim, block)
        unless_steep = jnp.where(plan.steepness < _STEEPEST, 1, jnp.nan)

        def mean_weight(problem: GaussianPolytope) -> tuple[jax.Array, Sample]:
            normal = problem.normal.guarded() if problem.perturbed else problem.normal
            weigh = planning.bind(problem.facets.A, problem.facets.b, *normal, plan)
            logs = (weigh(points) + log_jacobians).reshape(block.points, block.replicates)
            sample = Sample.from_logs(scale_derivative(logs, unless_steep), replicates)
            return sample.mean(), sample

        return summarise(mean_weight, problem)


def _points(key: jax.Array, dim: int, block: BlockShape) -> tuple[jax.Array, jax.Array | float]:
    """Columns in the unit cube, with the sets interleaved, and their log Jacobians."""
    u = sobol_sets(key, dim, block.points, block.replicates)
    if dim > _PERIODISED_DIMS:
        return u, 0.0
    # Periodising smooths the poles of the quantile function. The last coordinate is not used.
    limits = np.finfo(u.dtype).tiny, 1 - np.finfo(np.float32).epsneg
    periodised = jnp.clip(u * u * (3 - 2 * u), *limits)
    return periodised, jnp.log(6 * u[:-1] * (1 - u[:-1])).sum(axis=0)
