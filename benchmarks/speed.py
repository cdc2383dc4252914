"""`make bench`: times in seconds and in G, one X.T @ X on the daily panel's first 964 × 452 window.

Give some of the names in PARTS to run only those.
"""

import logging
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from itertools import count
from pathlib import Path

import common
import numpy as np
import pandas as pd
from common import seconds
from recommended import recommended
from trading import neutral_books

from rollfolio.datasets import Equity, read_returns
from rollfolio.engine import Result, backtest, load_run, optimise, race
from rollfolio.estimators import DCC, Auto, Estimator, LedoitWolf, Memory, Nodewise, Poet, Space
from rollfolio.strategies import GMV, Allocator, MeanVariance, MinRisk, Strategy

WINDOW, ROLLS, PEER_REBALANCES = 964, 6, 20
# A machine's speed wanders, so the sides of a comparison alternate this often.
ROUNDS, GRID_ROUNDS = 5, 3
PUBLISHED = Space(standardize=False, penalty=1.86, alpha=1)
Row = tuple[str, str, str]

returns = read_returns(dataset="sp500-daily")
bars = len(returns) - WINDOW
plain = pd.DataFrame(returns.to_numpy(), returns.index, returns.columns)
rate = backtest(returns, [], window=2).returns["rf"].to_numpy()
excess = np.ascontiguousarray(
    plain.to_numpy() - np.concatenate([rate[:1], rate[:1], rate])[:, None]
)
excess.flags.writeable = False
first = excess[:WINDOW]
G = seconds(lambda: first.T @ first, 201)


def in_g(time: float, g: float = G) -> str:
    ratio = f"{time / g:,.0f}" if time > 100 * g else f"{time / g:.3g}"
    return f"{time:.3g} s, {ratio} G"


def beside_g(window: np.ndarray, measure: Callable[[], float], rounds: int = ROUNDS) -> str:
    """The median ratio, each from a G that is measured just before it."""
    repeats = 21 if window.shape[1] < 1000 else 3
    pairs = [(seconds(lambda: window.T @ window, repeats), measure()) for _ in range(rounds)]
    ratios = sorted(time / g for g, time in pairs)
    typical = np.median([time for _, time in pairs])
    return f"{typical:.3g} s, {ratios[rounds // 2]:.3g} G ({ratios[0]:.3g} to {ratios[-1]:.3g})"


def cold(estimator: Estimator, window: np.ndarray = first, rounds: int = ROUNDS) -> str:
    """With the solve that GMV needs."""
    estimator.fit(window[:200, :12])
    ones = np.ones(window.shape[1])
    return beside_g(window, lambda: seconds(lambda: estimator.fit(window).solve(ones)), rounds)


def rolling(estimator: Estimator) -> str:
    """The mean time per further window, after a cold fit, as in a backtest."""
    memory, starts = Memory(tuple(returns.columns)), count()

    def step() -> None:
        start = next(starts)
        estimate = estimator.refit(excess[start : start + WINDOW], memory)
        assert estimate.diagnostics["converged"] and estimate.variance(first[0]) > 0

    step()
    return beside_g(first, lambda: sum(seconds(step) for _ in range(ROLLS)) / ROLLS)


def estimators() -> Iterator[Row]:
    yield "SPACE, published weighted settings, cold", cold(PUBLISHED), "30 G"
    yield "SPACE, the same, per further window", rolling(PUBLISHED), "10 G"
    yield "SPACE, default settings, cold", cold(Space()), "18 G"
    yield "SPACE, default settings, per further window", rolling(Space()), "10 G"
    for recipe, target in ((1, "22 G"), (2, "22 G"), (3, ""), (4, "")):
        yield f"auto, recipe {recipe}, per further window", rolling(Auto(recipe=recipe)), target
    yield "DCC, cold", cold(DCC()), "60 G"
    yield "DCC, per further window", rolling(DCC()), "60 G"
    yield "nodewise, cold", cold(Nodewise()), "25 G"
    yield "POET, cold", cold(Poet()), "6 G"


def wide() -> Iterator[Row]:
    window = np.ascontiguousarray(read_returns(market=Equity(n_assets=3000, periods=504)))
    for estimator, target in ((Space(), "43 G"), (Nodewise(), "42 G"), (Poet(), "6 G")):
        work = f"{estimator.display_name}, 504 × 3,000, cold, in that window's G"
        yield work, cold(estimator, window, rounds=3), target
    for auto in (Auto(recipe=2), Auto(recipe=4)):
        assert auto.fit(window).diagnostics["converged"]
        yield f"auto, recipe {auto.recipe}, the same", cold(auto, window, rounds=1), "converges"


def first_use() -> Iterator[Row]:
    code = (
        "import time, numpy as np; from rollfolio.estimators import *; s = time.perf_counter(); "
        "x = np.random.default_rng(0).normal(size=(200, 12)); x += x[:, :1]; "
        "[e.fit(x) for e in (Space(), Nodewise(), Poet(), Auto(), Auto(recipe=2))]; "
        "print(time.perf_counter() - s)"
    )
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "capture_output": True}
        empty, warm = (
            float(subprocess.run([sys.executable, "-c", code], **options).stdout) for _ in "12"
        )
    yield "compiling SPACE, nodewise and auto on first use", f"{empty - warm:.1f} s", "10 s"


def tear_sheet() -> Iterator[Row]:
    import matplotlib
    import quantstats

    from rollfolio.engine.analysis.performance import Performance
    from rollfolio.engine.reports.tearsheets import Sheet

    matplotlib.use("Agg")
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    own, other = plain.iloc[:, 0], plain.mean(axis=1).rename("Benchmark")
    sides = [Performance(series, 0 * series, 252) for series in (own, other)]
    page = {"title": "", "against": "", "source": "", "synthetic": False}
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "sheet.html")
        ratios = [
            seconds(Sheet(page, *sides))
            / seconds(lambda: quantstats.reports.html(own, other, output=str(file)))
            for _ in range(ROUNDS)
        ]
    yield "a tear-sheet, over plain quantstats'", f"{np.median(ratios):.2f}", "0.5"


def one_more_day() -> Iterator[Row]:
    changes = ["estimators=['space-weighted']", "allocators=['gmv']", "backtest.rebalance=1"]
    config = ["sp500-daily", *(x for change in changes for x in ("--set", change))]
    with tempfile.TemporaryDirectory() as out:
        run = ["run", *config, "--out", out, "--no-report"]
        whole = seconds(lambda: common.rollfolio(*run, "--set", "data.end=2018-04-27"))
        yield "sp500-daily, SPACE, window 252, rebalanced daily, two cores", f"{whole:.0f} s", ""
        for work, command in (
            ("the same with one more day", run),
            ("rollfolio weights after it", ["weights", *config, "--run", out]),
        ):
            started = time.perf_counter()
            reused, total = re.findall(r"(\d+) of (\d+) fits", common.rollfolio(*command))[0]
            measured = f"{time.perf_counter() - started:.1f} s, {int(total) - int(reused)} fits"
            yield work, measured, "32 fits"


def against_skfolio(
    name: str, allocator: Allocator, target: str, **settings: object
) -> Iterator[Row]:
    """Both sides are timed from a DataFrame to the weights and the portfolio's returns."""
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.moments import LedoitWolf as TheirLedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    strategy, results = Strategy(LedoitWolf(), allocator), {}
    prior = EmpiricalPrior(covariance_estimator=TheirLedoitWolf())
    model = MeanRisk(prior_estimator=prior, **settings)

    def ours() -> None:
        result = backtest(plain, strategy, window=WINDOW)
        results.update(summary=result.summary, ours=result.weights)

    def theirs() -> None:
        walk = WalkForward(train_size=WINDOW, test_size=1)
        results["theirs"] = cross_val_predict(model, plain[: WINDOW + PEER_REBALANCES], cv=walk)

    model.fit(plain[:WINDOW])
    mine, peer = seconds(ours, 3) / bars, seconds(theirs) / PEER_REBALANCES
    weights = results["ours"].query("strategy == @strategy.name")["target"].to_numpy()
    expected = np.concatenate([portfolio.weights for portfolio in results["theirs"]])
    gap = np.abs(weights[: len(expected)] - expected).max()
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    exact = model.set_params(solver_params=tight).fit(plain[:WINDOW]).weights_
    exact_gap = np.abs(weights[: len(exact)] - exact).max()
    yield f"Ledoit–Wolf and {name}, per rebalance", in_g(mine), ""
    measured = f"{in_g(peer)}: {peer / mine:.0f} × ours; weights within {gap:.0e}"
    measured += f", or {exact_gap:.0e} at its tightest tolerance"
    yield "skfolio's walk-forward, the same", measured, target


def allocators() -> Iterator[Row]:
    from skfolio.optimization import ObjectiveFunction

    yield from against_skfolio("GMV", GMV(), "50 ×", min_weights=None, max_weights=None)
    yield from against_skfolio("long-only GMV", GMV(long_only=True), "25 ×")
    bounded = MeanVariance(risk_aversion=20, long_only=True, max_weight=0.05)
    utility = {"objective_function": ObjectiveFunction.MAXIMIZE_UTILITY, "risk_aversion": 10}
    yield from against_skfolio(
        "bounded mean-variance", bounded, "30 ×", max_weights=0.05, **utility
    )


def one_portfolio() -> Iterator[Row]:
    """Each side starts cold from a DataFrame, and skfolio has its default settings."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    def beside(work: str, ours: Callable[[], np.ndarray], model: MeanRisk, target: str) -> Row:
        weights = ours()
        rounds = [
            (seconds(ours, 5), seconds(lambda: model.fit(window))) for _ in range(GRID_ROUNDS)
        ]
        mine, peer = np.median(rounds, axis=0)
        measured = f"{1e3 * mine:.0f} ms; skfolio {peer:.1f} s: {peer / mine:.0f} × ours"
        within = f"; weights within {np.abs(weights - model.weights_).max():.0e}"
        return work, measured + within, target

    def least(risk: str, data: pd.DataFrame, **limits: float) -> Callable[[], np.ndarray]:
        return lambda: optimise(data, MinRisk(risk=risk, **limits)).weights.to_numpy()

    window = plain[:WINDOW]
    for risk, measure, target in (
        ("cvar", RiskMeasure.CVAR, "100 ×"),
        ("semivariance", RiskMeasure.SEMI_VARIANCE, "30 ×"),
        ("cdar", RiskMeasure.CDAR, "5 ×"),
    ):
        ours = least(risk, window, long_only=True)
        yield beside(f"long-only {risk}", ours, MeanRisk(risk_measure=measure), target)
    ours = least("cvar", window, min_weight=-0.02, max_weight=0.02)
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, min_weights=-0.02, max_weights=0.02)
    yield beside("long-short cvar within ±2%", ours, model, "5 ×")

    def frontier() -> np.ndarray:
        line = optimise(window, Strategy("sample", GMV(long_only=True))).frontier(20)
        return line[window.columns].to_numpy()

    yield beside("a frontier of 20 points", frontier, MeanRisk(efficient_frontier_size=20), "30 ×")
    wide = pd.DataFrame(
        read_returns(market=Equity(n_assets=2000, periods=WINDOW)).to_dict("series")
    )
    few, many = (seconds(least("cvar", x, long_only=True), 7) for x in (wide.iloc[:, :452], wide))
    real = seconds(least("cvar", window, long_only=True), 7)
    measured = (
        f"{1e3 * many:.0f} ms: {many / few:.1f} × 452 of them, {many / real:.1f} × the real 452"
    )
    yield "long-only cvar, 2,000 synthetic assets", measured, "5 ×"


def races() -> Iterator[Row]:
    """Both sides make every fit and every portfolio's returns; ours also scores and tests them."""
    from skfolio.model_selection import MultipleRandomizedCV, WalkForward, cross_val_predict
    from skfolio.moments import LedoitWolf as TheirLedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    def ours(count: int) -> None:
        subsets, strategy = {"assets": 100, "count": count}, Strategy(LedoitWolf(), GMV())
        race({"sp500": plain}, strategy, window=252, rebalance=21, subsets=subsets).ranking  # noqa: B018

    def theirs() -> None:
        prior = EmpiricalPrior(covariance_estimator=TheirLedoitWolf())
        model = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)
        walk = WalkForward(train_size=252, test_size=21, reduce_test=True)
        cross_val_predict(model, plain, cv=MultipleRandomizedCV(walk, 20, 100, random_state=0))

    def peak(count: int) -> int:
        tracemalloc.start()
        ours(count)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    ours(1)
    rounds = [(seconds(lambda: ours(20), 3), seconds(theirs)) for _ in range(GRID_ROUNDS)]
    (few, peer), many = np.median(rounds, axis=0), seconds(lambda: ours(200))
    yield "a race of 20 subsets of 100 assets, Ledoit–Wolf and GMV", f"{few:.2f} s", ""
    yield "skfolio's MultipleRandomizedCV, the same", f"{peer / few:.0f} × ours", "30 ×"
    yield "time for 200 subsets over 20", f"{many / few:.1f}", "11"
    yield "peak memory for 50 subsets over 5", f"{peak(50) / peak(5):.2f}", "flat"


def engines() -> Iterator[Row]:
    import bt
    import cvxportfolio as cvx

    def ours() -> float:
        return seconds(lambda: backtest(plain, [], window=WINDOW, cost_bps=10).summary, 15)

    def with_cvxportfolio() -> None:
        data = cvx.UserProvidedMarketData(returns=plain.assign(cash=0.0), cash_key="cash")
        simulator = cvx.MarketSimulator(
            market_data=data, costs=[cvx.TransactionCost(a=1e-3, b=None)]
        )
        simulator.backtest(cvx.Uniform(), start_time=plain.index[WINDOW])

    def with_bt() -> None:
        steps = [
            bt.algos.RunDaily(),
            bt.algos.SelectAll(),
            bt.algos.WeighEqually(),
            bt.algos.Rebalance(),
        ]
        prices = (1 + plain[WINDOW:]).cumprod()
        bt.Backtest(bt.Strategy("equal", steps), prices, integer_positions=False).run()

    rounds = [(ours(), seconds(with_cvxportfolio), seconds(with_bt)) for _ in range(ROUNDS)]
    mine, *peers = np.array(rounds).T / bars
    yield "the engine alone, equal weights, per bar", in_g(np.median(mine)), ""
    for name, peer, target in zip(("cvxportfolio", "bt"), peers, ("50 ×", ""), strict=True):
        ratios = ", ".join(f"{ratio:.0f}" for ratio in peer / mine)
        measured = f"{in_g(np.median(peer))}: {np.median(peer / mine):.0f} × ours"
        yield f"{name}, the same", f"{measured}, the median of {ratios}", target


def grid() -> Iterator[Row]:
    """The whole command, from start-up to the result files."""
    names = ["space-weighted", "space-unweighted", "nodewise", "poet", "ledoit-wolf"]
    changes = [f"estimators={names}", f"backtest.window={WINDOW}", "backtest.rebalance=1"]
    command = ["run", "sp500-daily", *(x for change in changes for x in ("--set", change))]
    with tempfile.TemporaryDirectory() as scratch:

        def run(jobs: int, pair: int, *flags: str) -> tuple[float, Result]:
            out = Path(scratch, f"{jobs}-{pair}")
            time = seconds(lambda: common.rollfolio(*command, "--jobs", jobs, "--out", out, *flags))
            return time, load_run(out)

        ratios, shown, outside = [], [], []
        for pair in range(GRID_ROUNDS):
            (one, serial), (two, parallel) = (run(jobs, pair, "--no-report") for jobs in (1, 2))
            assert serial.returns.equals(parallel.returns)
            ratios.append(one / two)
            shown.append(f"{one:.0f} s / {two:.0f} s = {one / two:.2f}")
            outside.append(two - parallel.manifest["timings"]["fitting"])
        measured = f"{np.median(ratios):.2f} ×, the median of {', '.join(shown)}"
        yield "the whole grid, two cores against one", measured, "1.7 ×"
        yield "of that, outside the fits, on two cores", f"{np.median(outside):.1f} s", ""
        report = run(2, 0)[1].manifest["timings"]["report"]
        yield "its report and 11 tear-sheets, on two cores", f"{report:.0f} s", ""


PARTS = {
    part.__name__: part
    for part in (
        recommended,
        estimators,
        wide,
        first_use,
        tear_sheet,
        allocators,
        one_portfolio,
        neutral_books,
        races,
        engines,
        one_more_day,
        grid,
    )
}


def main() -> None:
    warnings.simplefilter("ignore")
    peers = ", ".join(f"{n} {version(n)}" for n in ("numpy", "skfolio", "cvxportfolio", "bt"))
    print(f"G = {1e3 * G:.2f} ms on {common.hardware()}; {peers}")
    parts = [PARTS[name]() for name in sys.argv[1:] or PARTS]
    common.print_table(["work", "measured", "target"], (row for part in parts for row in part))


if __name__ == "__main__":
    main()
