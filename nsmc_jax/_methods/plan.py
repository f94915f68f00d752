"""A plan: one method, the size of its steps, and what it has fitted."""

from typing import NamedTuple, TypeAlias

import jax

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, PyTree
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._engine.driver import Kept
from nsmc_jax._engine.interface import Method
from nsmc_jax._measures.base import Measure
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.directions import Independent


class ProblemKind(NamedTuple):
    """All that two problems must have in common to share a plan."""

    description: str
    structure: tuple[str, ...]  # of the body

    @classmethod
    def of(cls, shape: Shape, measure: Measure) -> "ProblemKind":
        description = f"{measure.description} in {shape.dim}-D"
        black_box = " with a black box" * has_black_box((shape, measure))
        return cls(description + black_box, tuple(_structure(shape)))


def _structure(shape: Shape) -> list[str]:
    children = jax.tree.leaves(list(vars(shape).values()), lambda x: isinstance(x, Shape))
    facts = type(shape).__name__, shape.geometry, shape.differentiable, vars(shape).get("boxed")
    return [str(facts), *(y for x in children if isinstance(x, Shape) for y in _structure(x))]


class Plan(Node):
    """What `tune` returns. Its leaves are what was fitted, and have no derivative."""

    static = ("method", "num_samples", "reason", "kind", "option", "is_box_integral")

    def __init__(
        self,
        method: Method,
        num_samples: int,
        kept: Kept,
        reason: str,
        kind: ProblemKind,
        option: Independent | Annealed | None,
        is_box_integral: bool,
    ) -> None:
        self.method, self.num_samples, self.kept, self.reason = method, num_samples, kept, reason
        self.kind, self.option, self.is_box_integral = kind, option, is_box_integral

    def check(self, kind: ProblemKind) -> None:
        if kind != self.kind:
            same = kind.description == self.kind.description
            other = "with another kind of body" if same else f"not for {kind.description}"
            raise ValueError(
                f"`method` is a plan for {self.kind.description}, {other}; tune a new one"
            )

    def __repr__(self) -> str:
        return (
            f"Plan(for {self.kind.description}: {self.method.name} with {self.num_samples:,} "
            f"samples, because {self.reason})"
        )


class Tune(NamedTuple):
    """As an estimator's `method`, this makes it raise `Tuned` in place of returning an estimate."""

    method: PyTree  # the caller's own


class Tuned(Exception):
    def __init__(self, plan: Plan) -> None:
        self.plan = plan


MethodOption: TypeAlias = Independent | Annealed | Plan | None


def named_method(method: MethodOption | Tune) -> Independent | Annealed | None:
    """The method that the caller has named: in this call, or in the one that made the plan."""
    named = method.method if isinstance(method, Tune) else method
    if not isinstance(named, MethodOption):
        raise TypeError(
            f"`method` must be Independent(), Annealed(), a plan from tune, or None, not {named!r}"
        )
    return named.option if isinstance(named, Plan) else named
