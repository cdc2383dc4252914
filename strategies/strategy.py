"""A strategy: an estimator and an allocator."""

from dataclasses import dataclass

from rollfolio.estimators import Estimator
from rollfolio.strategies.base import Allocator
from rollfolio.strategies.equal_weight import EqualWeight


@dataclass(frozen=True)
class Strategy:
    """An estimator paired with an allocator. Only `EqualWeight` can do without an estimator.

    `label` is its name in the results. Strategies with equal estimators share each fit.

    Example: `Strategy(Space(), GMV(long_only=True))`
    """

    estimator: Estimator | None
    allocator: Allocator
    label: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.allocator, Allocator):
            raise TypeError(f"expected an allocator such as GMV(), got {self.allocator!r}")
        is_benchmark = self.estimator is None and isinstance(self.allocator, EqualWeight)
        if not is_benchmark and not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"expected an estimator such as Space(), got {self.estimator!r}. "
                "Wrap a scikit-learn or skfolio estimator in Sklearn(...)"
            )

    @property
    def name(self) -> str:
        """The label, or else `<estimator label>+<allocator label>`."""
        parts = (part.display_name for part in (self.estimator, self.allocator) if part)
        return self.label or "+".join(parts)
