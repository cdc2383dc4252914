"""The records of one fit, and of what a strategy made of it."""

from dataclasses import dataclass, field

from rollfolio.estimators.estimate import Array, Diagnostics

Edge = tuple[str, str, float]


@dataclass(frozen=True)
class Fit:
    diagnostics: Diagnostics
    repairs: list[str]
    seconds: float
    edges: list[Edge] = field(default_factory=list)  # the strongest, where a picture is wanted


@dataclass(frozen=True)
class Decision:
    """`target` has a weight for each eligible asset. It is None to hold, and on a failure."""

    target: Array | None = None
    fit: Fit | None = None
    predicted_variance: float = float("nan")
    errors: list[float] | None = None  # e_v, e_v_inverse, e_w, e_r, where the truth is known
    notes: list[str] = field(default_factory=list)
    failure: str | None = None
    traceback: str = ""


def shared_fit(decisions: dict[str, Decision]) -> Fit | None:
    """The one fit behind a desk's decisions, unless it failed or there is no estimator."""
    return next((decision.fit for decision in decisions.values() if decision.fit), None)
