"""Limits that conflict, nearly conflict, or meet drift and frozen assets.

Each search ends, and each stated limit holds or has a notice that names it.
"""

from datetime import date
from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import heard, panel, ragged, seeds, targets

from rollfolio.engine import backtest, events
from rollfolio.estimators import LedoitWolf, Sample
from rollfolio.strategies import (
    GMV,
    Context,
    InfeasibleError,
    Markowitz,
    MeanVariance,
    RiskParity,
    Strategy,
)
from rollfolio.strategies.base import decide
from rollfolio.strategies.decision import Mandate

ASSETS = 9
GROUPS = {f"S{k:02}": "abc"[k % 3] for k in range(ASSETS)}
TRADING_RULES_AND_COUNTS = {"max_turnover", "no_trade_band", "max_assets", "min_position"}


def draw(seed):
    """Limits that just fit, just fail or have a little room, on a market that moves a lot."""
    rng = np.random.default_rng([seed, 28])

    def pick(*values):
        return values[rng.integers(len(values))]

    def near(value):
        return value * (1 + pick(-0.02, -1e-7, 0, 0, 1e-9, 1e-6, 1e-3, 0.05, 0.05, 0.3, 0.3, 0.3))

    def some(chance, **choices):
        return {key: value for key, value in choices.items() if rng.random() < chance}

    count = pick(3, 4, 5, 6)
    limits = some(0.6, long_only=True, max_weight=near(1 / count), max_turnover=pick(0, 0.02, 0.3))
    limits |= some(0.45, max_assets=count, min_position=pick(0.05, 0.1, 1 / near(count)))
    limits |= some(0.2, no_trade_band=pick(0.01, 0.1), max_leverage=max(near(1), 1))
    limits |= some(0.2, asset_bounds={f"S0{pick(1, 4, 7)}": (0.1, 0.25)})
    limits |= some(0.06, min_weight=pick(0.02, 0.02, -0.1))
    limits |= some(0.12, max_participation={"table": "volume", "share": pick(0.05, 0.3)})
    if rng.random() < 0.3:
        bounds = pick((0, near(1 / 3)), (1 / near(3), 1), (0.1, 0.5))
        limits |= {"groups": GROUPS, "group_bounds": {"*": bounds}}
    returns = 2 * panel(80, ASSETS, seed) if seed % 3 == 0 else ragged(seed, 80, ASSETS)
    members = pd.DataFrame({"asset": list(returns), "start": None, "end": None})
    members.loc[rng.integers(ASSETS), "end"] = str(returns.index[rng.integers(35, 70)].date())
    terms = {
        "window": 30,
        "min_coverage": 0.7,
        "rebalance": 6,
        "on_closed": pick("freeze", "freeze", "wait"),
        "delay": pick(0, 0, 0, 2),
        "capital": 1e6,
        "tables": {"volume": dict(zip(returns, rng.lognormal(14, 0.5, ASSETS), strict=True))},
    } | some(0.4, membership=members)
    allocator = pick(GMV, GMV, MeanVariance)(on_infeasible=pick("fail", "hold"), **limits)
    if seed % 4 == 3:  # a book with shorts, whose beta moves with each estimate
        limits = {key: limits[key] for key in limits.keys() & TRADING_RULES_AND_COUNTS}
        budget, cap = pick(0, 1), pick(0.3, 0.5)
        limits |= {"budget": budget, "max_leverage": 2, "min_weight": -cap, "max_weight": cap}
        limits |= some(0.7, exposure_bounds={"beta": (0.9 * budget - 0.02, 0.9 * budget + 0.02)})
        allocator = MeanVariance(**{"max_turnover": 0.05} | limits | some(0.3, cost_horizon=20))
        terms["cost_bps"] = 10
    risk = some(0.2, target_volatility=pick(0.05, 0.2, 0.9))
    return returns, Strategy(LedoitWolf(), allocator, "s", max_scale=1.5, **risk), terms


def excesses(allocator, weights, before, eligible, scale):
    """By how much the weights after a trade are beyond each limit, by the limit's name."""
    sizes, trades = weights[weights != 0].abs(), (weights - before).abs()
    counted = weights[eligible | (weights != 0)]
    found = {
        "budget|full investment|went to cash|had to wait": abs(
            weights.sum() - scale * allocator.budget
        )
    }
    if allocator.long_only:
        found["long_only|min_weight"] = -weights.min()
    if allocator.min_weight:
        found["min_weight|long_only"] = allocator.min_weight - counted.min()
    if allocator.max_weight:
        found["max_weight"] = weights.max() - allocator.max_weight
    if allocator.max_leverage:
        found["max_leverage"] = sizes.sum() - allocator.max_leverage
    if allocator.max_assets:
        found["max_assets"] = sizes.sort_values(ascending=False)[allocator.max_assets :].sum()
    if allocator.min_position:
        found["min_position"] = np.minimum(sizes, allocator.min_position - sizes).max()
    for asset, (least, most) in allocator.asset_bounds.items():
        found["asset_bounds"] = max(least - weights[asset], weights[asset] - most)
    for group, total in weights.groupby(GROUPS).sum().items() if allocator.groups else ():
        least, most = allocator.group_bounds["*"]
        found[f"group '{group}'"] = max(least - total, total - most)
    if allocator.max_turnover is not None and before.any():
        found["max_turnover"] = trades.sum() - allocator.max_turnover
    return {name: excess for name, excess in found.items() if excess > 1e-6}


def could_hold(allocator, eligible):
    """Whether the limits on positions have room to spare for a book that starts from cash."""
    names, margin = list(eligible.index[eligible]), 1e-5
    w, long, short = cp.Variable(len(names)), *(cp.Variable(len(names), boolean=True) for _ in "ls")
    least = allocator.min_position or 0
    rows = [
        cp.sum(w) == allocator.budget,
        long + short <= 1,
        cp.sum(long + short) <= (allocator.max_assets or 99),
    ]
    rows += [w >= (least + margin) * long - 2 * short, w <= 2 * long - (least + margin) * short]
    rows += [w >= 0] if allocator.long_only else []
    rows += [w >= allocator.min_weight] if allocator.min_weight else []
    rows += [w <= allocator.max_weight - margin] if allocator.max_weight else []
    rows += [cp.norm1(w) <= allocator.max_leverage] if allocator.max_leverage else []
    bounded = [([asset], ends) for asset, ends in allocator.asset_bounds.items()]
    for group in "abc" if allocator.groups else "":
        bounded.append(([a for a in GROUPS if GROUPS[a] == group], allocator.group_bounds["*"]))
    for members, (low, high) in bounded:
        if (inside := np.isin(names, members)).any():
            rows += [inside @ w >= low + margin * (low > 0), inside @ w <= high - margin]
    return cp.Problem(cp.Minimize(0), rows).solve(solver="HIGHS") == 0


# These further seeds meet the solvers' own tolerances.
@pytest.mark.parametrize("seed", [*seeds(40), 1152, 1240, 1468])
def test_each_limit_holds_or_is_named(seed):
    returns, strategy, terms = draw(seed)
    allocator, before, decisions = strategy.allocator, pd.Series(0.0, returns.columns), {}
    result, happened = heard(events.Event, returns, strategy, **terms)
    notices = result.notices.query("strategy == 's'")
    for event in (event for event in happened if getattr(event, "strategy", None) == "s"):
        if isinstance(event, events.Decided | events.Rebalanced):
            eligible = pd.Series(np.isin(range(ASSETS), event.columns), returns.columns)
        if isinstance(event, events.Decided):
            decision = decisions[event.date] = event.decision
            if decision.target is None:  # which only limits in conflict may cause
                cause = decision.failure or decision.notes[0]
                assert "no portfolio" in cause or "must be held" in cause, cause
                assert allocator.exposure_bounds or not could_hold(allocator, eligible), cause
            elif strategy.target_volatility:
                reached = (252 * event.forecast_variance) ** 0.5 / strategy.target_volatility
                assert abs(reached - 1) < 0.002 or "target_volatility" in " ".join(decision.notes)
        if isinstance(event, events.Rebalanced) and decisions[event.decided].target is not None:
            days = pd.to_datetime([event.decided, event.date])
            said = notices[notices["date"].isin(days)]["message"]
            weights, scale = pd.Series(event.weights, before.index), decisions[event.decided].scale
            for name, excess in excesses(allocator, weights, before, eligible, scale).items():
                assert said.str.contains(name).any(), (event.date, name, excess, list(said))
        before = pd.Series(getattr(event, "weights", before), before.index)


def decided(allocator, held, frozen=(), seed=0):
    """The weights and notices of one decision, with these assets frozen."""
    returns = panel(120, len(held), seed)
    context = Context(date(2020, 1, 1), tuple(returns), returns.to_numpy(), 252, held)
    mandate = Mandate(frozen=np.isin(range(len(held)), frozen), held=held) if frozen else Mandate()
    decision = decide(allocator, LedoitWolf().fit(returns), context, mandate)
    return decision.weights, {note.subject for note in decision.notes}


def least_turnover(held, chosen, least, most, frozen=()):
    """For long positions in just the `chosen` assets; infinite if there are none."""
    bounds = [(least, most) if k in chosen else (0, 0) for k in range(len(held))]
    bounds = np.array([(held[k],) * 2 if k in frozen else ends for k, ends in enumerate(bounds)])
    if not bounds[:, 0].sum() <= 1 <= bounds[:, 1].sum():
        return np.inf
    within = held.clip(*bounds.T)
    return np.abs(within - held).sum() + abs(1 - within.sum())


@pytest.mark.parametrize("seed", seeds(12))
def test_the_count_and_then_the_turnover_give_way_by_the_least_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    held = rng.dirichlet(np.full(8, 3))
    frozen = [int(k) for k in np.flatnonzero((held > 0.08) & (held < 0.24))[: seed % 3]]
    limits = {"max_assets": 4, "min_position": 0.08, "max_weight": 0.25, "max_turnover": 0.01}
    weights, named = decided(GMV(long_only=True, **limits), held, frozen, seed)
    options = [
        (max(size, 4), least_turnover(held, chosen, 0.08, 0.25, frozen))
        for size in range(1, 9)
        for chosen in combinations(range(8), size)
        if set(frozen) <= set(chosen)
    ]
    count, turnover = min(option for option in options if option[1] < np.inf)
    assert np.count_nonzero(weights) == count
    assert np.abs(weights - held).sum() == pytest.approx(turnover, abs=1e-6)
    assert weights[weights > 0].min() >= 0.08 and weights.max() <= 0.25
    assert named == {"max_turnover"} | ({"max_assets"} if frozen else set())


def test_one_frozen_asset_costs_one_more_position_and_the_choice_is_still_good():
    held = np.array([0.194, 0.206, 0.2, 0.2, 0.2, *np.zeros(5)])
    allocator = GMV(long_only=True, max_assets=5, max_weight=0.2, min_position=0.05)
    weights, named = decided(allocator, held, [0])
    assert np.count_nonzero(weights) == 6 and weights[weights > 0].min() >= 0.05
    assert named == {"max_assets"}
    covariance, w, allowed = (
        LedoitWolf().fit(panel(120, 10)).covariance,
        cp.Variable(10),
        cp.Parameter(10),
    )
    rows = [cp.sum(w) == 1, w[0] == 0.194, w >= 0.05 * allowed, w <= 0.2 * allowed]
    problem, risks = cp.Problem(cp.Minimize(cp.quad_form(w, 1e4 * covariance)), rows), []
    for chosen in combinations(range(1, 10), 5):
        allowed.value = 1.0 * np.isin(range(10), (0, *chosen))
        risks.append(problem.solve("CLARABEL"))
    assert 1e4 * weights @ covariance @ weights < 1.02 * min(risks)


def test_min_position_gives_way_to_what_frozen_assets_leave():
    held = np.array([0.5, 0.47, 0.01, 0.01, 0.01])
    weights, named = decided(GMV(long_only=True, min_position=0.05), held, [0, 1])
    assert sorted(weights[2:]) == pytest.approx([0, 0, 0.03]) and named == {"min_position"}


@pytest.mark.parametrize("frozen", [[], [0]])
@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"min_weight": 0.02, "max_assets": 5}, "12 assets .* min_weight = 0.02.* max_assets = 5"),
        ({"budget": -1, "max_weight": -0.02, "max_assets": 5}, "max_weight = -0.02"),
        ({"max_weight": 0.2, "max_assets": 4}, "max_assets = 4 together with max_weight = 0.2"),
        ({"long_only": True, "max_weight": 0.45, "min_position": 0.34}, "min_position = 0.34"),
    ],
)
def test_limits_that_conflict_in_any_market_are_refused(limits, message, frozen):
    with pytest.raises(InfeasibleError, match=message):
        decided(GMV(**limits), np.full(12, 1 / 12), frozen)


@pytest.mark.parametrize("on_infeasible", ["fail", "hold"])
def test_max_turnover_gives_way_when_prices_push_a_weight_past_its_cap(on_infeasible):
    returns = panel(130, 10) * np.r_[0.2, np.ones(9)]
    returns.iloc[65, 0] = 0.3
    limits = {"max_weight": 0.15, "max_turnover": 0.05, "on_infeasible": on_infeasible}
    strategy = Strategy(LedoitWolf(), GMV(long_only=True, **limits), "s")
    result = backtest(returns, strategy, window=60, rebalance=21)
    needed = 2 * (targets(result, "s", "drifted").iloc[1] - 0.15).clip(lower=0).sum()
    turnover = result.rebalances.query("strategy == 's'")["turnover"]
    assert list(turnover[1:]) == pytest.approx([needed, 0.05, 0.05]) and needed > 0.07
    assert targets(result, "s").to_numpy().max() <= 0.15
    assert [f"gave way to {needed:.4g}" in warning for warning in result.warnings] == [True]


def test_max_turnover_gives_way_to_a_cap_but_not_to_a_target_return():
    held, means = np.r_[0.25, np.full(9, 0.75 / 9)], panel(120, 10).mean()
    limits = {"long_only": True, "max_turnover": 0.02, "target": float(means.quantile(0.75))}
    with pytest.raises(InfeasibleError, match=r"max_turnover = 0.02 .* the target return"):
        decided(Markowitz(**limits), held)
    weights, named = decided(Markowitz(max_weight=0.22, **limits), held)
    assert weights - held == pytest.approx(
        0.03 * (np.eye(10)[means.argmax()] - np.eye(10)[0]), abs=1e-6
    )
    assert named == {"max_turnover", f"the target return {limits['target']:.6g}"}


def test_a_cap_breaks_the_no_trade_band_for_as_few_assets_as_it_can():
    allocator = GMV(long_only=True, max_weight=0.12)
    wanted, _ = decided(allocator, np.zeros(12))
    held = wanted + np.where(wanted > 0, np.linspace(-0.004, 0.004, 12), 0).clip(max=0.12 - wanted)
    held[wanted.argmax()] = 0.125
    held[np.argsort(wanted)[5]] += 1 - held.sum()
    assert np.count_nonzero(held - wanted) > 6 and np.abs(held - wanted).max() < 0.05
    weights, named = decided(allocator.model_copy(update={"no_trade_band": 0.05}), held)
    assert np.count_nonzero(weights - held) == 2 and named == {"no_trade_band"}
    assert weights.max() <= 0.12 and weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("limits", "name"),
    [
        ({"asset_bounds": {"S00": (0.1, 0.2)}}, "asset_bounds"),
        ({"asset_bounds": {"S00": (-0.2, -0.1)}}, "asset_bounds"),
        ({"groups": {"S00": "new"}, "group_bounds": {"new": (0.1, 1)}}, "group 'new'"),
        ({"asset_bounds": {"S00": (0, 0.2)}}, None),  # which a weight of 0 keeps
    ],
)
def test_a_limit_on_an_asset_that_is_not_eligible_is_named(limits, name):
    returns = panel(100)
    returns.iloc[:30, 0] = np.nan
    result = backtest(returns, Strategy(Sample(), GMV(**limits), "s"), window=40, rebalance=40)
    said = result.notices.query("code == 'limit-ineligible'")
    assert (
        list(said["date"]) == [returns.index[39]] * bool(name) and targets(result, "s")["S00"].any()
    )
    assert all(name in text and "10.00%" in text and "S00" in text for text in said["message"])


def test_a_frozen_asset_that_is_not_eligible_does_not_fail_a_group_limit():
    returns = panel(60, 6) * [0.3, 1, 1, 1, 1, 1]
    returns.iloc[30, 0], returns.iloc[39:, 0] = 0.5, np.nan
    members = pd.DataFrame({"asset": list(returns), "start": None, "end": None})
    members.loc[0, "end"] = str(returns.index[38].date())
    limits = {"groups": GROUPS, "group_bounds": {"a": (0, 0.3)}, "max_weight": 0.3}
    strategy = Strategy(LedoitWolf(), GMV(long_only=True, **limits), "s")
    terms = {"window": 20, "rebalance": 20, "membership": members, "on_closed": "freeze"}
    result = backtest(returns, strategy, **terms)
    weights, said = targets(result, "s").iloc[1], " ".join(result.warnings)
    assert weights["S00"] > 0.3 and weights["S03"] < 1e-8 and weights.sum() == pytest.approx(1)
    by = f"gave way by {weights['S00'] - 0.3:.2%}"
    assert f"group 'a' {by}" in said and f"max_weight = 0.3 {by}" in said


@pytest.mark.parametrize("allocator", [GMV(), GMV(long_only=True), RiskParity()], ids=str)
def test_a_volatility_target_that_max_scale_prevents_is_named(allocator):
    strategy = Strategy(LedoitWolf(), allocator, "s", target_volatility=0.6, max_scale=1.5)
    result = backtest(panel(61), strategy, window=60)
    reached = (252 * result.rebalances["forecast_variance"][0]) ** 0.5 / 0.6
    [warning] = result.warnings
    assert "max_scale = 1.5" in warning and f"{reached:.1%} of target_volatility" in warning


@pytest.mark.parametrize(("seed", "turnover"), [(14, 0.02), (126, 0.05), (314, 0.05), (521, 0.02)])
def test_a_sliver_of_room_under_a_volatility_target_is_solved(seed, turnover):
    rng = np.random.default_rng(seed)
    values = rng.normal(4e-4, 0.01, (250, 10)) + rng.normal(0, 0.005, (250, 1))
    returns = pd.DataFrame(values, pd.bdate_range("2020", periods=250))
    limits = {"min_weight": -0.3, "max_weight": 0.3, "max_leverage": 1.4, "max_turnover": turnover}
    allocator = Markowitz(target=round(values[:120].mean(), 4), **limits)
    strategy = Strategy(LedoitWolf(), allocator, "s", target_volatility=0.08)
    weights = targets(backtest(returns, strategy, window=120, rebalance=21), "s").abs()
    assert len(weights) == 7 and weights.max(axis=None) <= 0.3
    assert weights.sum(axis=1).max() < 1.4 + 1e-8


def test_a_missed_target_return_names_max_turnover_beside_a_loose_rule():
    returns, volume = panel(95, 10), {"table": "volume", "share": 0.1}
    target = float(returns[:60].mean().quantile(0.7))
    allocator = Markowitz(
        target=target, long_only=True, max_turnover=0.01, max_participation=volume
    )
    terms = {"capital": 1e6, "tables": {"volume": dict.fromkeys(returns, 1e12)}}
    result = backtest(returns, Strategy(LedoitWolf(), allocator), window=60, rebalance=21, **terms)
    [said] = [warning for warning in result.warnings if "target return" in warning]
    assert "max_turnover" in said
