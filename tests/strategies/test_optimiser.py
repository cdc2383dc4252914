"""Costs, constraints and frozen assets in one program, against cvxpy and against enumeration."""

from datetime import date
from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import heard, panel, ragged, real, seeds, targets

from rollfolio.datasets import Table, read_returns
from rollfolio.engine import ConfigError, backtest, events
from rollfolio.estimators import ContractError, Diagonal, Factor, LedoitWolf, Nodewise, Space
from rollfolio.strategies import (
    GMV,
    AllocationError,
    Bounds,
    Constraint,
    Context,
    Exposure,
    FromTable,
    Given,
    GroupBounds,
    InfeasibleError,
    InverseVariance,
    Leverage,
    Markowitz,
    MeanVariance,
    Momentum,
    Rates,
    Strategy,
    Turnover,
    WeightBounds,
    check_constraint,
)

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11) | {"solver": "CLARABEL"}


class Green(Constraint):
    most: float = 1.0

    def limits(self, estimate, context):
        yield Exposure(context.table("carbon"), most=self.most)
        yield Bounds(upper=np.where(context.table("carbon") > 1.8, 0, 0.6))


# Large problems go to the dual method, which treats each of these forms in its own way.
CYCLE, LARGE_FROM_SEED = 144, 120
FORMS = [Factor(factors=3, residuals=Diagonal()), Space(penalty=0.3), Factor(factors=2)]


def problem(seed, p, held=None, rates=None, sold=0, **tables):
    returns = panel(120, p, seed)
    context = Context(
        date(2020, 1, 1),
        tuple(returns),
        returns.to_numpy(),
        252,
        held,
        sold,
        tables,
        wealth=1e6,
        rates=rates,
    )
    estimator = FORMS[seed % len(FORMS)] if p > 200 else LedoitWolf()
    return estimator.fit(returns.to_numpy()), context


@pytest.mark.parametrize("seed", seeds(CYCLE))
def test_costs_and_constraints_agree_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    p, budget = int(rng.choice([5, 20, 70])), float(rng.choice([0, 1, 1]))
    p = 210 if seed % CYCLE >= LARGE_FROM_SEED else p
    size, carbon, views = rng.lognormal(0, 0.5, p), rng.uniform(0, 2, p), rng.normal(0.05, 0.1, p)
    volume, index = rng.lognormal(16, 1, p) / p, size / size.sum()
    held = (budget * index + rng.normal(0, 0.5 / p, p)) * (np.arange(p) % 5 > 0)
    held += (held != 0) * (budget - held.sum()) / np.count_nonzero(held)
    typical = {"buy": 2e-3, "sell": 1e-3, "impact": 0.03, "long": 0.005, "short": 0.02}
    rates = {
        key: rng.uniform(0, 2 * rate, p) * (rng.random() < 0.7) for key, rate in typical.items()
    }
    rates["impact"][: seed % 3] = 0.0
    tables = {"size": size, "carbon": carbon, "views": views, "volume": volume}
    estimate, context = problem(seed, p, held, Rates(**rates), **tables)

    w, horizon, aversion = cp.Variable(p), rng.choice([1, 20, 200]), rng.choice([2, 5, 30])
    is_relative = budget and rng.random() < 0.5
    active = w - index if is_relative else w
    root = np.linalg.cholesky(252 * estimate.covariance).T
    optional = [
        ({"min_weight": -1 / p}, [w >= -1 / p]),
        ({"max_weight": 4 / p}, [w <= 4 / p]),
        ({"max_leverage": 1.4}, [cp.norm1(w) <= 1.4]),
        ({"max_turnover": 0.9}, [cp.norm1(w - held) <= 0.9]),
        (
            {"max_participation": {"table": "volume", "share": 0.3}},
            [cp.abs(w - held) <= 0.3 * volume / 1e6],
        ),
        (
            {"constraints": [Green(most=0.9 * budget)]},
            [carbon @ w <= 0.9 * budget, w <= np.where(carbon > 1.8, 0, 0.6)],
        ),
    ]
    chosen = [entry for entry in optional if rng.random() < 0.35]
    if is_relative:
        chosen.append(({"relative_to": "size"}, []))
        chosen += [({"max_tracking_error": 0.04}, [cp.norm2(root @ active) <= 0.04])] * (seed % 2)
    settings = {key: value for own, _ in chosen for key, value in own.items()}
    settings |= {"budget": budget, "cost_horizon": horizon, "risk_aversion": aversion}
    constraints = [cp.sum(w) == budget, *(row for _, rows in chosen for row in rows)]
    trades = w - held
    trading = rates["buy"] @ cp.pos(trades) + rates["sell"] @ cp.neg(trades)
    trading += rates["impact"] @ cp.power(cp.abs(trades), 1.5)
    loss = aversion / 2 * cp.sum_squares(root @ active) + 252 / horizon * trading
    loss += rates["long"] @ cp.pos(w) + rates["short"] @ cp.neg(w)
    forecast = FromTable(table="views")
    if seed % 4 == 0:
        allocator = GMV(**settings)
    elif seed % 4 == 1:
        allocator = Markowitz(target=0.07 / 252, forecast=forecast, **settings)
        constraints.append(views @ w == 0.07)
    else:
        allocator, loss = MeanVariance(forecast=forecast, **settings), loss - views @ w
    oracle = cp.Problem(cp.Minimize(10 * loss), constraints)
    try:
        oracle.solve(**TIGHT)
    except cp.SolverError:  # it cannot always reach so tight a tolerance
        oracle.solve(solver="SCS", eps=1e-9)
    if w.value is not None:
        assert allocator.allocate(estimate, context) == pytest.approx(w.value, abs=2e-5)
        return
    # No portfolio meets every limit. So that is the error, or a note names each one that gave way.
    try:
        w.value = allocator.allocate(estimate, context)
    except InfeasibleError as error:
        assert "together with" in str(error) or "tracks the index" in str(error)
        return
    broken = [keys for keys, rows in chosen if any(np.max(r.violation()) > 1e-6 for r in rows)]
    names = {"Green" if key == "constraints" else key for keys in broken for key in keys}
    names |= {"budget"} if abs(w.value.sum() - budget) > 1e-6 else set()
    names |= {"target"} if seed % 4 == 1 and abs(views @ w.value - 0.07) > 1e-6 else set()
    said = " ".join(note.subject for note in context.notes if note.code == "limit-relaxed")
    assert names and all(name in said for name in names) and "max_participation" not in names


@pytest.mark.parametrize("form", range(len(FORMS)))
def test_the_dual_method_alone_solves_a_large_sector_neutral_book(form, monkeypatch):
    monkeypatch.setattr("rollfolio.strategies.optimiser.solver.Segments", None)  # no other method
    monkeypatch.setattr("rollfolio.estimators.on_demand.ON_DEMAND_FROM", 100)
    rng, p = np.random.default_rng(form), 240
    views, held = rng.normal(0, 0.05, p), rng.normal(0, 0.005, p)
    estimate, context = problem(form, p, held, Rates(buy=1e-3, sell=1e-3), views=views)
    sectors = [np.arange(p) % 4 == sector for sector in range(4)]

    class Neutral(Constraint):
        def limits(self, estimate, context):
            yield from (Exposure(1.0 * members, least=0, most=0) for members in sectors)

    limits = {
        "min_weight": -0.02,
        "max_weight": 0.02,
        "max_leverage": 2,
        "constraints": [Neutral()],
    }
    book = MeanVariance(
        forecast=FromTable(table="views"), budget=0, risk_aversion=10, cost_horizon=21, **limits
    )
    w, root = cp.Variable(p), np.linalg.cholesky(252 * estimate.covariance).T
    loss = 5 * cp.sum_squares(root @ w) - views @ w + 0.012 * cp.norm1(w - held)
    rows = [cp.abs(w) <= 0.02, cp.norm1(w) <= 2, *(members @ w == 0 for members in sectors)]
    cp.Problem(cp.Minimize(loss), rows).solve(**TIGHT)
    assert book.allocate(estimate, context) == pytest.approx(w.value, abs=2e-5)


@pytest.mark.parametrize("seed", seeds(len(FORMS)))
def test_the_dual_method_counts_forced_sales_toward_max_turnover(seed, monkeypatch):
    monkeypatch.setattr("rollfolio.strategies.optimiser.solver.Segments", None)  # no other method
    p, sold = 240, 0.1
    held = np.random.default_rng(seed).dirichlet(np.full(p, 5)) * (1 - sold)
    estimate, context = problem(seed, p, held, sold=sold)
    w, root = cp.Variable(p), np.linalg.cholesky(1e4 * estimate.covariance).T
    rows = [cp.sum(w) == 1, w >= 0, cp.norm1(w - held) <= 0.5 - sold]
    cp.Problem(cp.Minimize(cp.sum_squares(root @ w)), rows).solve(**TIGHT)
    weights = GMV(long_only=True, max_turnover=0.5).allocate(estimate, context)
    assert np.abs(weights - held).sum() + sold == pytest.approx(0.5)
    assert weights == pytest.approx(w.value, abs=2e-5)


def least_variance(covariance, long_only):
    """By trying every subset, if the weights may not be negative."""
    direction = np.linalg.solve(covariance, np.ones(len(covariance)))
    return 1 / direction.sum() if not long_only or direction.min() >= 0 else np.inf


@pytest.mark.parametrize("seed", seeds(40))
def test_max_assets_is_near_the_best_of_all_subsets(seed):
    p, most, long_only = 10 + seed % 5, 2 + seed % 4, seed % 3 > 0
    estimate, context = problem(seed, p)
    weights = GMV(max_assets=most, long_only=long_only).allocate(estimate, context)
    subsets = (own for size in range(1, most + 1) for own in combinations(range(p), size))
    best = min(least_variance(estimate.covariance[np.ix_(s, s)], long_only) for s in subsets)
    assert np.count_nonzero(weights) <= most and weights.sum() == pytest.approx(1)
    assert best * (1 - 1e-6) <= estimate.variance(weights) <= 1.03 * best


@pytest.mark.parametrize("seed", seeds(12))
def test_the_count_and_the_smallest_position_hold_exactly_beside_other_limits(seed):
    estimate, context = problem(seed, 40)
    groups = {name: "abcd"[k % 4] for k, name in enumerate(context.assets)}
    limits = {"max_weight": 0.25, "groups": groups, "group_bounds": {"*": (0.15, 0.4)}}
    most = [None, 6, 12][seed % 3]
    allocator = GMV(long_only=seed % 2, min_position=0.04, max_assets=most, **limits)
    weights = allocator.allocate(estimate, context)
    sizes, by_group = np.abs(weights[weights != 0]), weights.reshape(-1, 4).sum(axis=0)
    assert len(sizes) <= (most or 40) and sizes.min() >= 0.04 and weights.max() <= 0.25
    assert by_group.min() > 0.15 - 1e-8 and weights.sum() == pytest.approx(1)


def test_a_count_that_no_portfolio_meets_is_named():
    with pytest.raises(InfeasibleError, match="max_assets = 3"):
        GMV(max_assets=3, max_weight=0.2, long_only=True).allocate(*problem(0, 8))


def test_the_released_keys_are_short_for_built_in_constraints(tmp_path):
    returns = panel(100, 9)
    groups = pd.DataFrame({"asset": list(returns), "group": list("abc" * 3)})
    groups.to_csv(tmp_path / "groups.csv", index=False)
    by_group = {"groups": tmp_path / "groups.csv", "group_bounds": {"a": (0.0, 0.2)}}
    keys = GMV(max_weight=0.2, max_leverage=1.05, max_turnover=0.04, **by_group)
    plugins = GMV(
        constraints=[
            WeightBounds(max_weight=0.2),
            GroupBounds(**by_group),
            {"name": "leverage", "max_leverage": 1.05},
            Leverage(max_leverage=3),
            Turnover(max_turnover=0.04),
        ]
    )
    strategies = [Strategy(LedoitWolf(), keys, "a"), Strategy(LedoitWolf(), plugins, "b")]
    result = backtest(returns, strategies, window=40, rebalance=5, delay=2)
    assert np.allclose(targets(result, "a"), targets(result, "b"), rtol=0, atol=1e-9)
    assert result.rebalances.query("strategy == 'b'")["turnover"].max() == pytest.approx(0.04)


def test_a_users_constraint_may_name_assets_and_leave_values_unknown():
    class Named(Constraint):
        def limits(self, estimate, context):
            yield Bounds({"S01": 1.3, "NOT ELIGIBLE": 0.9}, pd.Series({"S02": -0.1}))
            yield Exposure([1, np.nan, 3, 2], least=2.5)

    estimate, context = problem(0, 4)
    weights = GMV(constraints=[Named()]).allocate(estimate, context)
    w = cp.Variable(4)  # the unknown exposure is the others' mean
    rows = [cp.sum(w) == 1, w[1] >= 1.3, w[2] <= -0.1, w @ [1, 2, 3, 2] >= 2.5]
    cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * estimate.covariance)), rows).solve(**TIGHT)
    assert all(abs(row.dual_value) > 1e-3 for row in rows)  # so each limit moves the answer
    assert weights == pytest.approx(w.value, abs=1e-6) and "S01" in context.notes[0]


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (Bounds(upper=[0.5, 0.5]), "shape"),
        (Bounds(lower=np.nan), "NaN"),
        (Exposure(np.inf, most=1), "infinite"),
        (Exposure(1, least=2, most=1), "least ≤ most"),
        (0.5, "must be Bounds or Exposure"),
    ],
)
def test_a_faulty_constraint_is_named(limit, message):
    class Faulty(Constraint):
        def limits(self, estimate, context):
            yield limit

    with pytest.raises(AllocationError, match=f"Faulty: .*{message}"):
        GMV(constraints=[Faulty()]).allocate(*problem(0, 4))
    with pytest.raises(ContractError, match=message):
        check_constraint(Faulty)
    check_constraint(Green)


def test_the_optimiser_trades_less_at_a_higher_cost_only_with_a_horizon():
    def turnover(cost_bps, **settings):
        strategy = Strategy(LedoitWolf(), GMV(**settings))
        result = backtest(panel(200, 15), strategy, window=50, rebalance=5, cost_bps=cost_bps)
        return result.summary["turnover"][0], targets(result, strategy.name).iloc[0]

    (blind, first), (cheap, same), (dear, _) = (
        turnover(100),
        turnover(5, cost_horizon=100),
        turnover(100, cost_horizon=100),
    )
    assert dear < 0.3 * cheap < 0.3 * blind and turnover(5)[0] == blind
    assert np.allclose(first, same)  # the first purchase is free
    assert turnover(10, cost_horizon=100.8)[0] == pytest.approx(
        turnover(10, turnover_penalty=1e-3)[0]
    )


def test_participation_bounds_each_trade_by_the_traded_value_and_the_wealth():
    returns, rng = panel(120, 8), np.random.default_rng(0)
    volume = pd.DataFrame(rng.lognormal(12, 1, returns.shape), returns.index, list(returns))
    strategy = Strategy(LedoitWolf(), GMV(max_participation={"table": "v", "share": 0.05}), "s")
    terms = {"window": 40, "rebalance": 5, "tables": {"v": volume}}
    result = backtest(returns, strategy, capital=1e6, **terms)
    wealth = 1e6 * (1 + result.returns_wide()["s"]).cumprod()
    trades = (targets(result, "s") - targets(result, "s", "drifted")).abs()[1:]
    shares = trades.mul(wealth, axis=0) / volume.rolling(21).median()
    assert shares.max(axis=1).dropna().to_numpy() == pytest.approx(0.05, rel=1e-5)
    assert "first purchase is larger" in result.warnings[0]
    with pytest.raises(ConfigError, match="max_participation needs `capital`"):
        backtest(returns, strategy, **terms)


def test_the_ineligible_part_of_an_index_is_stated():
    returns = panel(60, 3)
    returns.iloc[:30, 2] = np.nan
    strategy = Strategy(LedoitWolf(), GMV(relative_to="size"), "s")
    size = {"S00": 5.0, "S01": 3.0, "S02": 2.0}
    result = backtest(returns, strategy, window=40, rebalance=99, tables={"size": size})
    assert "20.0% of the index in table 'size' is ineligible" in result.warnings[0]
    assert list(targets(result, "s").iloc[0]) == pytest.approx([5 / 8, 3 / 8], abs=1e-6)


def test_a_tracker_of_industries_realises_its_tracking_error():
    returns = read_returns(real("industries.parquet"), start="1970-01-01")
    size = pd.read_parquet(real("industries_market_value.parquet")).set_index("date")
    limits = {"long_only": True, "relative_to": "size", "max_tracking_error": 0.02}
    tracker = MeanVariance(forecast=Momentum(lookback=12, ic=0.3), risk_aversion=1, **limits)

    index = Strategy(None, Given(table="size", normalise=True), "index")
    strategies = [Strategy(LedoitWolf(), tracker, "s"), index]
    gross = backtest(returns, strategies, window=60, tables={"size": Table(size)}).returns_wide()
    assert (gross["s"] - gross["index"]).std() * 12**0.5 == pytest.approx(0.02, rel=0.2)


@pytest.mark.parametrize("seed", seeds(10))
def test_the_others_are_solved_around_frozen_assets(seed):
    returns = ragged(seed)
    settings = [{}, {"long_only": True, "max_weight": 0.6}][seed % 2]
    strategies = [
        Strategy(LedoitWolf(), GMV(**settings), "solved"),
        Strategy(LedoitWolf(), InverseVariance(), "scaled"),
    ]
    terms = {"window": 30, "rebalance": 3, "min_coverage": 0.7, "on_closed": "freeze"}
    _, trades = heard(events.Rebalanced, returns, strategies, **terms)
    checked = 0
    for trade in (trade for trade in trades if trade.strategy != "equal-weight"):
        window = returns[: pd.Timestamp(trade.date)].tail(30).iloc[:, trade.columns]
        closed, held = window.iloc[-1].isna().to_numpy(), trade.drifted[trade.columns]
        covariance, target = (
            LedoitWolf().fit(window.fillna(0)).covariance,
            trade.target[trade.columns],
        )
        left = 1 - np.delete(trade.target, trade.columns).sum()
        assert trade.predicted_variance == pytest.approx(target @ covariance @ target)
        if not closed.any() or (~closed).sum() < 2:
            continue
        expected = np.where(closed, held, 1 / covariance.diagonal())
        expected[~closed] *= (left - held[closed].sum()) / expected[~closed].sum()
        if trade.strategy == "solved":
            w = cp.Variable(len(held))
            rows = [cp.sum(w) == left, w[closed] == held[closed]]
            rows += [w >= 0, w[~closed] <= 0.6] if settings else []
            cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * covariance)), rows).solve(**TIGHT)
            expected = w.value
        assert target == pytest.approx(expected, abs=1e-5) and not trade.waiting
        checked += 1
    assert checked


def test_an_asymmetric_estimate_can_be_frozen_around_too():
    returns = panel(60)
    returns.iloc[49, 0] = np.nan
    strategy = Strategy(Nodewise(published=True), GMV(), "s")
    result = backtest(returns, strategy, window=40, rebalance=10, on_closed="freeze")
    target, drifted = (targets(result, "s", column).iloc[1] for column in ("target", "drifted"))
    assert target["S00"] == drifted["S00"] and target.sum() == pytest.approx(1)
