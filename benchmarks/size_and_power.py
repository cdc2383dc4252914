"""How often each test finds a difference, in simulation: see docs/methods/statistics.md."""

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.analysis.signals import rank_correlations, t_statistic
from rollfolio.engine.analysis.statistics import (
    CONFIDENCE_SET_LEVEL,
    TESTED_FIGURES,
    TestedReturns,
    confidence_set_p_values,
    paired_test,
)

BARS, HORIZON, CRASH_BARS = 1300, 21, 22
KINDS = ("independent", "shared GARCH", "own GARCH", "crash")


def shocks(kind: str, rng: np.random.Generator, draws: int, bars: int, series: int) -> Array:
    """Draws by series by bars. A shared GARCH variance follows the first series."""
    values = rng.standard_normal((draws, series, bars + 200))
    if "GARCH" in kind:
        drivers = 1 if kind == "shared GARCH" else series
        variance = np.ones((draws, drivers))
        for bar in range(values.shape[2]):
            values[..., bar] *= np.sqrt(variance)
            variance = 0.02 + 0.08 * values[:, :drivers, bar] ** 2 + 0.9 * variance
    values = values[..., -bars:]
    if kind == "crash":
        for draw, start in zip(values, rng.integers(bars - CRASH_BARS, size=draws), strict=True):
            draw[:, start : start + CRASH_BARS] *= 5
    return values


def equal_strategies(kind: str, draws: int, count: int = 2, bars: int = BARS) -> Array:
    """Each is a common market, and half as much of its own."""
    values = shocks(kind, np.random.default_rng(0), draws, bars, count + 1)
    return 4e-4 + 0.01 * (values[:, :1] + 0.5 * values[:, 1:])


def calmer_outside_a_crash(draws: int) -> Array:
    """A beta of 0.4, and of 0.9 in one month of crash, beside its market: a third less risk."""
    rng = np.random.default_rng(0)
    is_crash = (
        np.arange(BARS) - rng.integers(BARS - CRASH_BARS, size=(draws, 1))
    ) // CRASH_BARS == 0
    market = rng.standard_normal((draws, BARS)) * np.where(is_crash, 0.06, 0.012)
    calmer = np.where(is_crash, 0.9, 0.4) * market + 0.004 * rng.standard_normal((draws, BARS))
    return np.stack([calmer, market], axis=1)


def found(pairs: Array, figure: str) -> float:
    sides = ([TestedReturns.of(side, HORIZON) for side in pair] for pair in pairs)
    return float(np.mean([paired_test(one, other, figure).p_value < 0.05 for one, other in sides]))


def all_kept(fields: Array) -> float:
    squares = (fields - fields.mean(axis=2, keepdims=True)) ** 2
    return float(
        np.mean([confidence_set_p_values(s).min() > CONFIDENCE_SET_LEVEL for s in squares])
    )


def skill_found(kind: str, draws: int, bars: int, horizon: int) -> float:
    """The signal ranks ten assets in one order throughout, and knows nothing."""
    totals = np.cumsum(shocks(kind, np.random.default_rng(0), draws, bars, 10), axis=2)
    later = (totals[..., horizon:] - totals[..., :-horizon]).transpose(0, 2, 1)
    signal = np.broadcast_to(np.arange(10.0), later.shape[1:])
    statistics = [t_statistic(rank_correlations(signal, returns), horizon) for returns in later]
    return float(np.mean(np.abs(statistics) > 1.96))


def main(draws: int = 2000) -> None:
    def row(label: str, shares: list[float]) -> None:
        print(f"| {label} | " + " | ".join(f"{share:.1%}" for share in shares) + " |", flush=True)

    print("| test |", " | ".join(KINDS), "|")
    for bars in (BARS, 504):
        pairs = [equal_strategies(kind, draws, bars=bars) for kind in KINDS]
        for figure in TESTED_FIGURES:
            row(f"{figure}, equal, {bars} bars", [found(each, figure) for each in pairs])
        for horizon in (1, HORIZON):
            shares = [skill_found(kind, draws, bars, horizon) for kind in KINDS]
            row(f"t over {horizon}, no skill, {bars} bars", shares)
    for bars in (BARS, 240):
        fields = (equal_strategies(kind, draws // 4, 16, bars) for kind in KINDS)
        row(f"all 16 kept, {bars} bars", [all_kept(field) for field in fields])
    for figure in TESTED_FIGURES[1:]:
        pairs = [equal_strategies(kind, draws) * [[0.93], [1]] for kind in KINDS]
        row(f"{figure}, 7% less risk", [found(each, figure) for each in pairs])
        row(
            f"{figure}, a third less outside a crash",
            [found(calmer_outside_a_crash(draws), figure)],
        )
    pairs = [equal_strategies(kind, draws) + np.array([[6e-4], [0]]) for kind in KINDS]
    row("sharpe_difference, 15% a year more", [found(p, "sharpe_difference") for p in pairs])


if __name__ == "__main__":
    main()
