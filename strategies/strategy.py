"""A strategy: an estimator, an allocator, and any backtest settings of its own."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date, datetime
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PlainValidator, PositiveFloat, PositiveInt

from rollfolio.errors import nearest
from rollfolio.estimators.base import ESTIMATORS, Estimator
from rollfolio.settings import LARGEST_COUNT, Component, Plugin, Settings
from rollfolio.strategies.base import ALLOCATORS, Allocator, estimate_needed_by
from rollfolio.strategies.triggers import InnerTrigger, Trigger

CALENDAR_SCHEDULES = ("weekly", "monthly", "quarterly", "yearly")

# A number of bars, a calendar period, some dates, or {"table": name}.
Rebalance = int | str | tuple[date, ...] | dict[str, str]


def checked_schedule(value: Any) -> Rebalance:
    """Raises a `ValueError` that says what is wrong with it."""
    if isinstance(value, str):
        if value not in CALENDAR_SCHEDULES:
            hint = (
                "Use 1 for every bar." if value == "daily" else nearest(value, CALENDAR_SCHEDULES)
            )
            raise ValueError(
                f"must be a number of bars or a calendar period, not {value!r}. {hint}"
            )
        return value
    if isinstance(value, Mapping):
        if list(value) != ["table"] or not isinstance(value["table"], str):
            raise ValueError('names a table as { table = "w" }')
        return dict(value)
    if isinstance(value, Iterable):
        dates = tuple(sorted(set(map(_as_date, value))))
        if not dates:
            raise ValueError("needs at least one date")
        return dates
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not is_whole:
        raise ValueError(
            f"must be a number of bars, a calendar period, dates or a table, not {value!r}"
        )
    if int(value) < 1:
        raise ValueError("must be at least 1")
    if int(value) > LARGEST_COUNT:
        raise ValueError("is too large. To buy and hold, any number beyond the data's bars will do")
    return int(value)


def _as_date(value: Any) -> date:
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    try:
        return date.fromisoformat(str(value)[:10])
    except ValueError:
        raise ValueError(f"has {value!r}, which is no date. Write dates as YYYY-MM-DD") from None


Schedule = Annotated[Any, PlainValidator(checked_schedule)]


class StrategySettings(Settings):
    """What a strategy may set for itself."""

    window: PositiveInt | None = None
    rebalance: Schedule | None = None
    target_volatility: PositiveFloat | None = None
    max_scale: PositiveFloat = 3.0
    trigger: InnerTrigger | None = None
    max_window: int | None = Field(default=None, ge=2)
    min_history: int | None = Field(default=None, ge=2)


@dataclass(frozen=True)
class Strategy:
    """An estimator paired with an allocator. Equal estimators on one window share each fit.

    Arguments:
        estimator: Its name, or its keys: {"name": "auto", "recipe": 4}. The allocators "given",
            "top", "min-risk" and "equal-weight" need none. In Python, also the object, None, or a
            function from a DataFrame of returns to their covariance.
        allocator: Its name, or its keys. In Python, also the object, or a function from
            `estimate, context` to weights.
        label: The strategy's name in the results; by default, `<estimator>+<allocator>`.
        window, max_window, min_history, rebalance: These override the backtest's own.
        target_volatility: A decimal a year. The weights are scaled to it by the corrected forecast,
            and the rest is cash, or borrowed at the risk-free rate.
        max_scale: The most that they are scaled by.
        trigger: A rule that may skip a scheduled rebalance: {"name": "drift", "band": 0.05}.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", rf.GMV(long_only=True), target_volatility=0.10)
    >>> strategy.name
    'ledoit-wolf+gmv'
    """

    estimator: Estimator | None
    allocator: Allocator
    label: str | None = None
    _: KW_ONLY
    window: int | None = None
    rebalance: Any = None
    target_volatility: float | None = None
    max_scale: float = 3.0
    trigger: Trigger | None = None
    max_window: int | None = None
    min_history: int | None = None

    if TYPE_CHECKING:  # the arguments may be more than the fields that they become

        def __init__(
            self,
            estimator: Plugin[Estimator] | None,
            allocator: Plugin[Allocator],
            label: str | None = None,
            *,
            window: int | None = None,
            rebalance: Any = None,
            target_volatility: float | None = None,
            max_scale: float = 3.0,
            trigger: Plugin[Trigger] | None = None,
            max_window: int | None = None,
            min_history: int | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", ESTIMATORS.from_argument(self.estimator))
        object.__setattr__(self, "allocator", ALLOCATORS.from_argument(self.allocator))
        if not isinstance(self.allocator, Allocator):
            raise TypeError(f"expected an allocator such as GMV(), got {self.allocator!r}")
        if self.estimator is None and (needy := estimate_needed_by(self.allocator)):
            raise TypeError(f"expected an estimator such as Space(): {needy} needs one")
        if not isinstance(self.estimator, Estimator | None):
            raise TypeError(
                f"expected an estimator such as Space(), got {self.estimator!r}. "
                "Wrap a scikit-learn or skfolio estimator in Sklearn(...)"
            )
        for key, value in StrategySettings(
            **{key: getattr(self, key) for key in StrategySettings.model_fields}
        ):
            object.__setattr__(self, key, value)
        if self.target_volatility is not None and self.estimator is None:
            raise ValueError("target_volatility needs an estimator, to forecast the volatility")

    @property
    def name(self) -> str:
        """The label, or else `<estimator label>+<allocator label>`."""
        parts = (part.display_name for part in (self.estimator, self.allocator) if part is not None)
        return self.label or "+".join(parts)


def components_of(strategy: Strategy) -> list[Component]:
    parts = strategy.estimator, strategy.allocator, strategy.trigger
    return [part for part in parts if part is not None]
