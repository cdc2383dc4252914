"""The constraint interface."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, ClassVar

from pydantic import BeforeValidator, PlainSerializer

from rollfolio.estimators.estimate import Estimate
from rollfolio.settings import Component, Registry, describe
from rollfolio.strategies.constraints.limits import Limit
from rollfolio.strategies.context import Context


class Constraint(Component):
    """Immutable settings that limit the weights of `GMV`, `Markowitz` or `MeanVariance`.

    To write one, subclass it, declare the settings as pydantic fields and define `limits`. Set
    `needs_held = True` to read `context.held` or `context.wealth`.
    """

    needs_held: ClassVar[bool] = False

    @abstractmethod
    def limits(self, estimate: Estimate, context: Context) -> Iterable[Limit]:
        """Yield any number of `Bounds` and `Exposure`. They hold on the traded weights.

        Arguments:
            estimate, context: As an allocator gets them.
        """


CONSTRAINTS: Registry[Constraint] = Registry("constraint", Constraint)
register_constraint = CONSTRAINTS.register
InnerConstraint = Annotated[
    Constraint, BeforeValidator(CONSTRAINTS.build), PlainSerializer(describe)
]
