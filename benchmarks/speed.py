"""`make bench`: times in G, one X.T @ X on the daily panel's first 964 × 452 window."""

import tempfile
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from itertools import count
from pathlib import Path

import common
import numpy as np
import pandas as pd
from common import seconds

from rollfolio.datasets import read_returns
from rollfolio.engine import Result, backtest, load_run
from rollfolio.estimators import Estimator, LedoitWolf, Memory, Nodewise, Poet, Space
from rollfolio.strategies import GMV, Strategy

WINDOW, ROLLS, PEER_REBALANCES = 964, 31, 20
# A machine's speed wanders, so the two closest comparisons alternate their sides this often.
ROUNDS = 5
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


def in_g(time: float) -> str:
    return f"{time / G:,.0f} G" if time > 100 * G else f"{time / G:.3g} G"


def cold(estimator: Estimator) -> float:
    estimator.fit(first)
    return seconds(lambda: estimator.fit(first), 5)


def rolling(estimator: Estimator) -> float:
    """The mean time per further window, over the 31 that follow a cold fit in a backtest."""
    memory, starts = Memory(tuple(returns.columns)), count()

    def step() -> None:
        start = next(starts)
        assert estimator.refit(excess[start : start + WINDOW], memory).diagnostics["converged"]

    step()
    return sum(seconds(step) for _ in range(ROLLS)) / ROLLS


def estimators() -> Iterator[Row]:
    from sklearn.linear_model import lasso_path

    yield "SPACE, published weighted settings, cold", in_g(cold(PUBLISHED)), "30 G"
    yield "SPACE, the same, per further window", in_g(rolling(PUBLISHED)), "10 G"
    yield "SPACE, default settings, cold", in_g(cold(Space())), ""
    yield "SPACE, default settings, per further window", in_g(rolling(Space())), "20 G"
    yield "nodewise, cold", in_g(cold(Nodewise())), "25 G"
    z, sample = (first - first.mean(axis=0)) / first.std(axis=0), range(0, first.shape[1], 100)

    def path(j: int) -> None:
        others = np.delete(z, j, axis=1)
        top = np.abs(others.T @ z[:, j]).max() / WINDOW
        lasso_path(others, z[:, j], alphas=np.geomspace(top, top / 1e4, 100), precompute=True)

    each = seconds(lambda: [path(j) for j in sample]) / len(sample)
    yield "scikit-learn's whole lasso paths, scaled from 5 assets", in_g(each * z.shape[1]), ""
    yield "POET, cold", in_g(cold(Poet())), "6 G"


def against_skfolio(long_only: bool) -> Iterator[Row]:
    """Both sides are timed from a DataFrame to the weights and the portfolio's returns."""
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.moments import LedoitWolf as TheirLedoitWolf
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    strategy, results = Strategy(LedoitWolf(), GMV(long_only=long_only)), {}
    prior = EmpiricalPrior(covariance_estimator=TheirLedoitWolf())
    bounds = {} if long_only else {"min_weights": None, "max_weights": None}
    model = MeanRisk(prior_estimator=prior, **bounds)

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
    name = "Ledoit–Wolf and long-only GMV" if long_only else "Ledoit–Wolf and GMV"
    yield f"{name}, per rebalance", in_g(mine), "" if long_only else "3 G"
    measured = f"{in_g(peer)}: {peer / mine:.0f} × ours; weights within {gap:.0e}"
    measured += f", or {exact_gap:.0e} at its tightest tolerance"
    yield "skfolio's walk-forward, the same", measured, f"{25 if long_only else 50} ×"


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


def solvers() -> Iterator[Row]:
    import daqp
    import piqp

    covariance, p = 1e4 * LedoitWolf().fit(first).covariance, first.shape[1]
    ones, zeros = np.ones(p), np.zeros(p)

    def with_piqp() -> None:
        solver = piqp.DenseSolver()
        solver.setup(np.asfortranarray(covariance), zeros, ones[None], ones[:1], x_l=zeros)
        assert solver.solve() == piqp.PIQP_SOLVED

    def with_daqp() -> None:
        sense = np.array([0] * p + [5], dtype=np.intc)
        upper, lower = np.ones(p + 1), np.append(zeros, 1)
        assert daqp.solve(covariance, zeros, ones[None], upper, lower, sense)[2] == 1

    yield "PIQP on the whole long-only problem", in_g(seconds(with_piqp, 5)), ""
    yield "DAQP, the same", in_g(seconds(with_daqp, 5)), ""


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
        for pair in range(ROUNDS):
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


def main() -> None:
    warnings.simplefilter("ignore")
    peers = ", ".join(f"{n} {version(n)}" for n in ("numpy", "skfolio", "cvxportfolio", "bt"))
    print(f"G = {1e3 * G:.2f} ms on {common.hardware()}; {peers}")
    parts = [
        estimators(),
        against_skfolio(False),
        against_skfolio(True),
        solvers(),
        engines(),
        grid(),
    ]
    common.print_table(["work", "measured", "target"], (row for part in parts for row in part))


if __name__ == "__main__":
    main()
