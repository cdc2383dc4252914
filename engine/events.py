"""What listeners receive. docs/python.md has the order within a bar.

A listener is any function of one event. Weights have an entry for every asset in the data, except
in a `Decision`, and must not be changed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np

from rollfolio.engine.decisions import Decision, Fit
from rollfolio.estimators.estimate import Array

__all__ = [
    "BarClosed",
    "Decided",
    "Decision",
    "Delisted",
    "Drifted",
    "Earned",
    "Event",
    "Fit",
    "Fitted",
    "Listener",
    "Paid",
    "Rebalanced",
    "Ruined",
    "Unfilled",
    "UniverseChanged",
]


@dataclass(frozen=True, slots=True)
class Event:
    date: date


@dataclass(frozen=True, slots=True)
class Earned(Event):
    strategy: str
    gross: float


@dataclass(frozen=True, slots=True)
class Drifted(Event):
    strategy: str
    weights: Array


@dataclass(frozen=True, slots=True)
class UniverseChanged(Event):
    entered: tuple[str, ...]
    exited: tuple[str, ...]
    size: int


@dataclass(frozen=True, slots=True)
class Fitted(Event):
    estimator: str
    fit: Fit


@dataclass(frozen=True, slots=True)
class Decided(Event):
    """An allocator chose weights for `columns`, chose to hold, or failed."""

    strategy: str
    columns: np.ndarray
    decision: Decision


@dataclass(frozen=True, slots=True)
class Rebalanced(Event):
    """A trade. `decided` is the last date its estimator saw. A free purchase has no turnover."""

    strategy: str
    decided: date
    columns: np.ndarray  # the eligible assets
    drifted: Array
    target: Array
    turnover: float | None
    predicted_variance: float


@dataclass(frozen=True, slots=True)
class Delisted(Event):
    """`delisting_return` was applied to held assets that have stopped trading."""

    strategy: str
    assets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Unfilled(Event):
    """Assets stopped trading between a decision and its trade. Their weight stays in cash."""

    strategy: str
    assets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Paid(Event):
    """A strategy's account of one out-of-sample bar."""

    strategy: str
    gross: float
    net: float
    rf: float
    turnover: float
    cost: float


@dataclass(frozen=True, slots=True)
class Ruined(Event):
    strategy: str
    net: float
    stopped: bool


@dataclass(frozen=True, slots=True)
class BarClosed(Event):
    done: int
    total: int


Listener = Callable[[Event], None]
