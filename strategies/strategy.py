"""A strategy: an estimator, an allocator, and any terms of its own."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

from pydantic import PlainValidator, PositiveFloat, PositiveInt

from rollfolio.estimators import Estimator
from rollfolio.estimators.settings import Settings
from rollfolio.strategies.base import Allocator
from rollfolio.strategies.schedule import checked_schedule

Schedule = Annotated[Any, PlainValidator(checked_schedule)]


class OwnTerms(Settings):
    """What a strategy may set for itself."""

    window: PositiveInt | None = None
    rebalance: Schedule | None = None
    target_volatility: PositiveFloat | None = None
    max_scale: PositiveFloat = 3.0


@dataclass(frozen=True)
class Strategy:
    """An estimator paired with an allocator. Equal estimators on one window share each fit.

    Arguments:
        estimator: None will do for `EqualWeight` and `Given`.
        allocator: What turns each estimate into weights.
        label: Its name in the results.
        window, rebalance: As in `backtest`, whose own they replace.
        target_volatility: A decimal a year. The weights are scaled to it by the corrected forecast,
            and the rest is cash, or borrowed at the risk-free rate.
        max_scale: The most that they are scaled by.

    Example: `Strategy(Space(), GMV(long_only=True), window=504, target_volatility=0.10)`
    """

    estimator: Estimator | None
    allocator: Allocator
    label: str | None = None
    _: KW_ONLY
    window: int | None = None
    rebalance: Any = None
    target_volatility: float | None = None
    max_scale: float = 3.0

    def __post_init__(self) -> None:
        if not isinstance(self.allocator, Allocator):
            raise TypeError(f"expected an allocator such as GMV(), got {self.allocator!r}")
        needs_none = self.estimator is None and not self.allocator.needs_estimate
        if not needs_none and not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"expected an estimator such as Space(), got {self.estimator!r}. "
                "Wrap a scikit-learn or skfolio estimator in Sklearn(...)"
            )
        for key, value in OwnTerms(**{key: getattr(self, key) for key in OwnTerms.model_fields}):
            object.__setattr__(self, key, value)
        if self.target_volatility is not None and self.estimator is None:
            raise ValueError("target_volatility needs an estimator, to forecast the volatility")

    @property
    def name(self) -> str:
        """The label, or else `<estimator label>+<allocator label>`."""
        parts = (part.display_name for part in (self.estimator, self.allocator) if part is not None)
        return self.label or "+".join(parts)
