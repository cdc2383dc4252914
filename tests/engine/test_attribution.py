"""`Result.holdings` and `attribution`, against a ledger in shares and plain regressions."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, Fixed, account, cli, heard, panel, ragged, seeds, write_config
from shares import in_shares

import rollfolio as rf
from rollfolio.engine import ConfigError, backtest, events, load_run

LW = rf.Strategy("ledoit-wolf", "gmv", "lw")
EQUAL = "equal-weight"


def sectors(returns, count=3):
    return {asset: "xyzw"[k % count] for k, asset in enumerate(returns)}


def parts(result, *arguments, **keywords):
    return result.attribution(*arguments, **keywords)["contribution"]


@pytest.mark.parametrize("seed", seeds(16))
def test_attribution_adds_up_and_agrees_with_a_ledger_in_shares(seed):
    rng, returns = np.random.default_rng(seed), ragged(seed, 330 if seed % 4 == 0 else 130)
    choices = {
        "delay": [0, 1, 4],
        "cost_bps": [0, 25, 25],
        "borrow_bps": [0, 300],
        "charge_first_trade": [False, True],
        "delisting_return": [None, -0.3],
        "max_gap_days": [0, 3, 14],
    }
    terms = {key: values[rng.integers(len(values))] for key, values in choices.items()}
    rf_rate = pd.Series(np.linspace(1e-5, 3e-4, len(returns)), returns.index)
    strategies = [LW, rf.Strategy("diagonal", Fixed(weights=(0.2, -0.05)), "partly in cash")]
    result, decided = heard(
        events.Decided,
        returns,
        strategies,
        window=30,
        rebalance=[3, 7, "monthly"][seed % 3],
        min_coverage=0.7,
        risk_free=rf_rate,
        groups=sectors(returns),
        exposures={"momentum": returns.rolling(10).sum()},
        **terms,
    )
    start, end = [(None, None), ("2019-04", "2019-05")][seed % 2]
    expected = {}
    for name in ("lw", "partly in cash"):
        decisions = {
            pd.Timestamp(e.date): dict(
                zip(returns.columns[e.columns], e.decision.target, strict=True)
            )
            for e in decided
            if e.strategy == name
        }
        net = in_shares(returns, rf_rate, decisions, profits=(profits := {}), **terms)[0]["net"]
        opening = (1 + net).cumprod().shift(fill_value=1.0)[start:end].iloc[0]
        made = pd.DataFrame(profits).T[start:end].sum() / opening
        made["costs"] = (1 + net[start:end]).prod() - 1 - made.sum()
        expected[name] = made
        found = parts(result, name, start, end).reindex(made.index, fill_value=0.0)
        assert np.abs(found - made).max() < 1e-10
    difference = expected["lw"] - expected["partly in cash"]
    by_group = difference.groupby(sectors(returns) | {"cash": "cash", "costs": "costs"}).sum()
    found = parts(result, "lw", start, end, "group", "partly in cash")
    assert dict(found) == pytest.approx(dict(by_group), abs=1e-10)
    by_factor = parts(result, "lw", start, end, "factor", "partly in cash")
    assert list(by_factor.index) == "market x y z momentum specific cash costs".split()
    assert by_factor.sum() == pytest.approx(difference.sum(), abs=1e-10)
    over_cash = expected["lw"].sum() + 1 - (1 + rf_rate[net.index][start:end]).prod()
    assert parts(result, "lw", start, end, against="cash").sum() == pytest.approx(
        over_cash, abs=1e-10
    )


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_the_returns_of_known_factors_are_recovered(noise):
    """Groups are unequal, the exposure changes each day, and a third of the assets are wild."""
    rng, dates = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=400)
    assets, group = [f"A{k}" for k in range(300)], np.repeat([0, 1, 2], [150, 100, 50])
    raw = pd.DataFrame(5 + 3 * rng.standard_normal((400, 300)), dates, assets)
    scores = (
        raw.sub(raw.mean(axis=1), axis=0).div(raw.std(axis=1, ddof=0), axis=0).shift().fillna(0)
    )
    market, value, groups = (rng.normal(5e-4, 0.002, shape) for shape in (400, 400, (400, 3)))
    groups -= (groups @ [150, 100, 50] / 300)[:, None]
    wild = noise * rng.standard_normal((400, 300)) * np.resize([1, 1, 30], 300)
    returns = market[:, None] + groups[:, group] + scores * value[:, None] + wild
    weights = pd.Series(rng.normal(0, 0.02, 300) + 0.02 * (group == 2), assets)
    book = rf.Strategy(None, rf.Given(weights=weights.to_dict()), "book")
    terms = {"groups": dict(zip(assets, np.array([*"abc"])[group], strict=True))}
    result = backtest(returns, book, window=100, exposures={"value": raw}, **terms)

    by_group = groups * weights.groupby(group).sum().to_numpy()
    true = pd.DataFrame(np.c_[market * weights.sum(), by_group, value * (scores @ weights)], dates)
    wealth = (1 + returns @ weights)[100:].cumprod().shift(fill_value=1.0)
    found = parts(result, "book", by="factor")
    assert list(found.index[:6]) == ["market", "a", "b", "c", "value", "specific"]
    assert np.allclose(found[:5], wealth @ true[100:], atol=3 * noise + 1e-9)
    assert noise or found["specific"] == pytest.approx(0, abs=1e-9)


def test_only_eligible_assets_with_a_return_enter_the_regression():
    returns = panel(200, 8)
    returns.iloc[:, :6] = np.outer(market := returns["S00"].copy(), np.ones(6))
    returns.iloc[90:93, 1] = np.nan
    spells = pd.DataFrame(
        {"asset": returns.columns[:7], "start": "2019-01-01", "end": "2020-01-01"}
    )
    spells.loc[6, "end"] = "2019-03-31"
    result = backtest(returns, [], window=30, membership=spells, on_closed="freeze")
    found = parts(result, EQUAL, "2019-05", by="factor")
    wealth = (1 + account(result, EQUAL)["net"]["2019-05":]).cumprod().shift(fill_value=1.0)
    assert found["market"] == pytest.approx(wealth @ market["2019-05":], abs=1e-12)
    assert abs(parts(result, EQUAL, end="2019-03", by="factor")["market"]) > 0


@pytest.mark.parametrize("reason", ["own history", "slower schedule", "trigger"])
def test_assets_that_only_one_strategy_may_hold_enter_the_regression(reason):
    moves = panel(300, 2).set_axis(["usual", "other"], axis=1)
    groups = {f"{group}{k}": group for group in moves for k in range(3)}
    returns = pd.DataFrame({asset: moves[group] for asset, group in groups.items()})
    spells = pd.DataFrame({"asset": list(groups), "start": None, "end": None})
    if reason == "own history":
        returns.iloc[:180, 3:] = np.nan
        mine = rf.Strategy("diagonal", Fixed(weights=(0.1,)), "mine", min_history=10)
    else:
        spells.loc[3:, "end"] = "2019-11-15"
        seldom = {"trigger": rf.Drift(band=0.4)} if reason == "trigger" else {"rebalance": 500}
        mine = rf.Strategy(None, rf.EqualWeight(), "mine", **seldom)
    result = backtest(returns, mine, window=200, groups=groups, membership=spells)
    assert len(result.holdings("mine")) == 6 and len(result.holdings(EQUAL)) == 3
    assert parts(result, "mine", by="factor")["specific"] == pytest.approx(0, abs=1e-12)


def with_former_members():
    returns = panel(200)
    spells = pd.DataFrame({"asset": returns.columns, "start": None, "end": None})
    spells.loc[4:, "end"] = "2019-06-15"
    return returns, {"window": 30, "rebalance": 10, "membership": spells}


def test_an_unknown_exposure_of_an_asset_that_a_trigger_keeps_is_pointed_out():
    returns, terms = with_former_members()
    size = (1 + returns).cumprod().drop(columns="S05")
    mine = rf.Strategy(None, rf.EqualWeight(), "mine", trigger=rf.Drift(band=0.4))
    result = backtest(returns, mine, exposures={"size": size}, **terms)
    (warning,) = result.attribution("mine", "2019-08", by="factor").attrs["warnings"]
    assert "16.7% of" in warning


@pytest.mark.parametrize(
    "allocator", [rf.GMV(max_weight=0.01), Fixed(weights=(100.0,))], ids=["failed", "ruined"]
)
def test_a_strategy_that_has_stopped_keeps_no_asset_in_the_regression(allocator):
    returns, terms = with_former_members()
    gone = rf.Strategy("diagonal", allocator, "gone")
    alone, beside = (backtest(returns, others, **terms) for others in ([], gone))
    assert not (account(beside, "gone").index > "2019-06").any()
    expected, found = (parts(run, EQUAL, "2019-07", by="factor") for run in (alone, beside))
    assert np.allclose(found, expected, atol=1e-12)


def test_unknown_exposures_are_pointed_out_in_a_stored_run(no_pages):
    returns = panel(140)
    size = (1 + returns).cumprod()[59:]
    backtest(returns, [], window=40, exposures={"size": size}, out="run")
    run = rf.load_run("run")
    (warning,) = run.attribution(EQUAL, by="factor").attrs["warnings"]
    first, last = returns.index[[40, 59]].strftime("%Y-%m-%d")
    assert "100% of" in warning and f"between {first} and {last}" in warning
    assert warning in run.warnings
    assert not run.attribution(EQUAL, "2019-04", by="factor").attrs["warnings"]


@pytest.mark.parametrize("seed", seeds(4))
def test_holdings_are_what_the_trades_reached(seed):
    returns, listened = ragged(seed), []
    terms = {"window": 30, "rebalance": 7, "min_coverage": 0.7, "delay": seed % 3}
    result = backtest(returns, LW, listeners=[listened.append], **terms)
    made = [e for e in listened if isinstance(e, events.Rebalanced | events.Filled)]
    made, reached = [e for e in made if e.strategy == "lw"], {}
    for event in made:
        weights = pd.Series(event.weights, returns.columns)
        if isinstance(event, events.Filled):
            weights = [*reached.values()][-1].mask(weights.index.isin(event.assets), weights)
        reached[event.date] = weights
    assert seed > 3 or any(isinstance(event, events.Filled) for event in made)  # a few have none
    for date, weights in reached.items():
        assert dict(result.holdings("lw", date)["weight"]) == dict(weights[weights != 0])
    with pytest.raises(ConfigError, match=f"first trade was on {made[0].date}"):
        result.holdings("lw", made[0].date - pd.Timedelta(days=1))


def test_shares_of_risk_and_tracking_error_are_under_that_rebalances_estimate(no_pages):
    returns, index = panel(150, 8), dict(zip(panel(1, 8), range(1, 9), strict=True))
    tilt = rf.GMV(relative_to="index", objective="total", max_active_weight=0.05)
    strategies = [rf.Strategy("ledoit-wolf", tilt, "s")]
    terms = {"window": 60, "rebalance": 20, "tables": {"index": index}, "groups": sectors(returns)}
    in_memory = backtest(returns, strategies, **terms)
    in_memory.save("saved")
    for result in (in_memory, backtest(returns, strategies, out="run", **terms), load_run("saved")):
        held = result.holdings("s", returns.index[85]).reindex(returns.columns)
        covariance = rf.LedoitWolf().fit(returns[20:80]).covariance
        weights, active = held["weight"], held["weight"] - np.arange(1, 9) / 36
        shares = weights * (covariance @ weights) / (weights @ covariance @ weights)
        assert np.allclose(held["risk_share"], shares) and dict(held["group"]) == sectors(returns)
        predicted = result.rebalances.query("strategy == 's'")["predicted_tracking_error"].iloc[1]
        assert predicted == pytest.approx((252 * active @ covariance @ active) ** 0.5)
        assert result.holdings(EQUAL)["risk_share"].isna().all()
        pd.testing.assert_series_equal(
            parts(result, "s", by="factor"), parts(in_memory, "s", by="factor")
        )


def test_a_config_names_the_groups_and_exposures_and_the_run_needs_no_data(tmp_path):
    returns = panel()
    pd.Series(sectors(returns), name="sector").rename_axis("ticker").to_csv("sectors.csv")
    returns.cumsum().to_csv("size.csv")
    top = "report = { groups = 'sectors.csv', exposures = ['size'] }\ntables.size.path = 'size.csv'"
    cli(tmp_path, "run", write_config(tmp_path, top=top), "--out", "run", "--no-report")
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    shutil.rmtree("run/work")
    terms = {"groups": sectors(returns), "exposures": {"size": returns.cumsum()}}
    expected = backtest(returns, LW, window=40, rebalance=5, **terms)
    for by in ("group", "factor"):
        found = parts(load_run("run"), "ledoit-wolf+gmv", by=by)
        pd.testing.assert_series_equal(found, parts(expected, "lw", by=by))


def test_names_that_collide_and_assets_in_several_groups_or_none_keep_their_own_rows():
    returns = panel().rename(columns={"S00": "cash"})
    groups = {"cash": "costs", "S01": "market", "S02": ["b", "a"], "S03": "a", "S04": "a"}
    result = backtest(
        returns, [], window=40, risk_free=0.05, groups=groups, exposures={"a": returns}
    )
    assets, by_group = parts(result, EQUAL), parts(result, EQUAL, by="group")
    assert assets["cash"] == pytest.approx(0, abs=1e-15) and abs(assets["cash (asset)"]) > 1e-3
    labels = {"cash (asset)": "costs (group)", "S01": "market", "S02": "a, b", "S05": "no group"}
    assert all(by_group[group] == assets[asset] for asset, group in labels.items())
    factors = parts(result, EQUAL, by="factor").index
    assert factors.is_unique and {"market (group)", "costs (group)", "a", "a (exposure)"} < set(
        factors
    )
    assert "no-group" in [warning.code for warning in result.warnings]


def test_the_strategies_own_groups_serve_by_default():
    returns = panel()
    bounded = rf.GMV(groups=sectors(returns), group_bounds={"*": (0, 0.5)})
    result = backtest(returns, rf.Strategy("ledoit-wolf", bounded), window=40, rebalance=20)
    assert dict(result.holdings(EQUAL)["group"]) == sectors(returns)
    assert {"x", "y", "z"} < set(parts(result, EQUAL, by="factor").index)


def test_ruin_and_failure_add_up_as_far_as_they_go_and_are_pointed_out():
    returns = panel(200)
    returns.iloc[100, 0] = -0.6

    def fragile(estimate, context):
        assert context.date.month < 5
        return np.full(6, 0.1)

    strategies = [
        rf.Strategy("diagonal", Fixed(weights=(2, 0, 0, 0, 0, 0)), "ruin"),
        rf.Strategy(None, fragile, "failure"),
    ]
    result = backtest(returns, strategies, window=40, cost_bps=10)
    for name, growth in (1 + result.returns_wide()[["ruin", "failure"]]).prod().items():
        found = result.attribution(name, by="factor")
        assert found["contribution"].sum() == pytest.approx(growth - 1, abs=1e-10)
        assert name in found.attrs["warnings"][0] and result.holdings(name).attrs["warnings"]
        assert not result.attribution(name, end="2019-03").attrs["warnings"]
        with pytest.raises(ConfigError, match=f"no returns in those months.*its {name} on 2019-05"):
            result.attribution(name, "2019-08")


def test_what_cannot_be_answered_is_refused_with_the_cure():
    returns = panel()
    result = backtest(returns, LW, window=40, rebalance=20, benchmark=returns["S00"].rename("ix"))
    for arguments, words in [
        ({"against": "ix"}, "`given`"),
        ({"against": returns.iloc[0]}, "not a Series.*`given`"),
        ({"against": "equal-weights"}, "Did you mean 'equal-weight'"),
        ({"by": "group"}, "`groups=`"),
        ({"by": "sector"}, "by must be"),
        ({"start": "2031"}, "no bar from 2031"),
        ({"start": "2019-04-20", "end": "2019-04-10"}, "no bar"),
    ]:
        with pytest.raises(ConfigError, match=words):
            result.attribution("lw", **arguments)
    with pytest.raises(ConfigError, match="`given`"):
        result.holdings("ix")
    widened = result.attribution("lw", "2019-04-10", "2019-04-20")
    assert "2019-04-01 to 2019-04-30" in widened.attrs["warnings"][0]
    for answer in (widened, result.holdings(LW)):
        answer.to_parquet("answer.parquet")
        assert pd.read_parquet("answer.parquet").attrs == answer.attrs
    with pytest.raises(ConfigError, match="no table 'size'"):
        backtest(returns, [], window=40, exposures=["size"])
    with pytest.raises(ConfigError, match="or each asset's group"):
        backtest(returns, [], window=40, groups=["tech"] * 6)
    with pytest.raises(rf.DataError, match="none of the data's assets"):
        backtest(returns, [], window=40, groups={"IBM": "tech"})


def test_an_older_run_has_holdings_and_must_be_run_again_for_attribution(no_pages):
    load_run(DATA / "run-format-1").save("copy")
    for run in map(load_run, (DATA / "run-format-1", "copy")):
        held = run.holdings("space-weighted+gmv")["weight"]
        assert dict(held) == dict(run.weights_wide("space-weighted+gmv").iloc[-1])
        with pytest.raises(ConfigError, match="must be run again"):
            run.attribution(EQUAL)


def test_a_stored_run_is_saved_elsewhere_with_its_report(monkeypatch):
    monkeypatch.setattr("rollfolio.engine.reports.tearsheets.sheets_of", lambda result: {})
    backtest(panel(), [], window=40, rebalance=20, out="run").save("copy")
    growth = (1 + panel()[40:].mean(axis=1)).prod()
    assert parts(load_run("copy"), EQUAL).sum() == pytest.approx(growth - 1, abs=0.005)


def test_a_run_that_was_replaced_is_not_mixed_with_its_successor(no_pages):
    first = backtest(panel(), [], window=40, out="run")
    backtest(panel(seed=1), [], window=40, out="run")
    for ask in (first.holdings, first.attribution):
        with pytest.raises(ConfigError, match="has been run again"):
            ask(EQUAL)


def test_months_and_rebalances_are_found_in_any_part_of_a_long_file(no_pages, monkeypatch):
    monkeypatch.setattr("rollfolio.engine.results.logs.ROWS_BUFFERED", 50)
    returns = panel(900)
    stored = backtest(returns, LW, window=40, rebalance=20, out="run")
    for period in ("2019-12", "2020", "2021-07"):
        growth = (1 + stored.returns_wide().loc[period]).prod()
        found = parts(stored, "lw", period, period, against=EQUAL)
        assert found.sum() == pytest.approx(growth["lw"] - growth[EQUAL], abs=1e-10)
        held = stored.holdings("lw", period)["weight"]
        assert dict(held) == dict(load_run("run").weights_wide("lw")[:period].iloc[-1])
