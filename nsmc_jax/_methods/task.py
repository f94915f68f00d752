"""What the caller has asked for, in the terms that `select.py` chooses a method by."""

import functools
import math

from nsmc_jax._bodies.csg.operations import unstacked
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._engine.budget import Budget
from nsmc_jax._measures.base import Measure
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.cubature import BoxIntegral
from nsmc_jax._methods.plan import MethodOption, Plan, ProblemKind, Tune, named_method
from nsmc_jax._methods.problem import RayProblem


class Task:
    """A measure of a shape, with the caller's options. Its properties are known before tracing."""

    def __init__(
        self,
        shape: Shape,
        measure: Measure,
        budget: Budget,
        method: MethodOption | Tune,
        has_frame: bool = False,
        has_rule: bool = False,
    ) -> None:
        """`has_rule` says that the caller chose the quadrature along rays, and so wants rays."""
        self.shape, self.measure, self.budget = shape, measure, budget
        self.method, self.has_frame, self.has_rule = named_method(method), has_frame, has_rule
        self.makes_plan = isinstance(method, Tune)
        given = method.method if isinstance(method, Tune) else method
        self.plan = given if isinstance(given, Plan) else None
        if self.plan is not None:
            self.plan.check(self.kind)
            num_samples = budget.num_samples or self.plan.num_samples
            self.budget = budget.replace(num_samples=num_samples, is_planned=True)

    @property
    def kind(self) -> ProblemKind:
        return ProblemKind.of(self.shape, self.measure)

    @functools.cached_property
    def problem(self) -> RayProblem:
        """The problem that most methods share, so that one can take over from another."""
        if self.is_box_integral:
            return BoxIntegral(self.shape, self.measure)
        # Annealing tunes a walk to each member of a union, so it needs them one by one.
        apart = isinstance(self.method, Annealed) and not self.is_probability
        return RayProblem(unstacked(self.shape, math.inf) if apart else self.shape, self.measure)

    @property
    def dim(self) -> int:
        return self.shape.dim

    @property
    def is_probability(self) -> bool:
        return isinstance(self.measure, Gaussian)

    @property
    def is_integral(self) -> bool:
        return isinstance(self.measure, Quadrature)

    @property
    def is_volume_or_area(self) -> bool:
        return not self.is_probability and not self.is_integral

    @property
    def has_integrand_gradient(self) -> bool:
        """Whether it is an integral, and the method may follow the gradient of its integrand."""
        return isinstance(self.measure, Quadrature) and self.measure.follows_gradients

    @property
    def is_free_integral(self) -> bool:
        """Whether it is such an integral, and no option of the caller's asks for rays."""
        return self.has_integrand_gradient and self.method is None and not self.has_rule

    @property
    def is_box_integral(self) -> bool:
        if self.plan is not None:
            return self.plan.is_box_integral
        return self.is_free_integral and self.shape.traits.is_box and not self.has_frame

    @property
    def names_modes(self) -> bool:
        """Whether the caller gave `points`."""
        return isinstance(self.measure, Quadrature) and len(self.measure.points) > 0

    @property
    def is_peaked(self) -> bool:
        """An integrand that comes as a logarithm, or with `points`, is taken to have peaks."""
        return isinstance(self.measure, Quadrature) and (self.measure.log or self.names_modes)

    @property
    def has_gaps(self) -> bool:
        """Whether a line may meet some part more than once."""
        return any(part.shape.geometry == "general" for part in self.problem.parts)

    @property
    def has_constraints(self) -> bool:
        return all(part.shape.traits.has_constraints for part in self.problem.parts)

    @property
    def has_level(self) -> bool:
        return any(part.shape.traits.has_level for part in self.problem.parts)

    @property
    def is_large_union(self) -> bool:
        return any(part.shape.traits.is_sampled_union for part in self.problem.parts)

    @property
    def annealing_threshold(self) -> float:
        """See `Traits`. Every method for a box costs about the same for each point."""
        parts = self.problem.parts
        return 1 if self.is_box_integral else min(x.shape.traits.annealing_threshold for x in parts)
