"""Metric plugins, in summaries and comparisons."""

import re

import numpy as np
import pytest
import quantstats as qs
from helpers import account, panel

from rollfolio.engine import ConfigError, Metric, backtest, check_metric, compare, load_run
from rollfolio.engine.analysis.metrics import METRICS
from rollfolio.engine.analysis.performance import Performance
from rollfolio.engine.reports.tearsheets import metric_table
from rollfolio.estimators import ContractError, LedoitWolf
from rollfolio.strategies import GMV, Strategy

STRATEGY = Strategy(LedoitWolf(), GMV(), "s")
TERMS = {"window": 40, "rebalance": 5, "cost_bps": 10, "risk_free": 0.03}
BUILT_IN = [name for name, cls in METRICS.classes.items() if cls.__module__.startswith("rollfolio")]


class Everything(Metric):
    def measure(self, record):
        parts = (
            record.net,
            2 * record.gross,
            3 * record.rf,
            4 * record.turnover,
            5 * record.baseline,
        )
        return sum(part.sum() for part in parts) + record.periods_per_year


def by_hand(result, start=None, baseline="equal-weight"):
    own, theirs = account(result, "s")[start:], account(result, baseline)[start:]
    return (
        own[["net", "gross", "rf", "turnover"]].sum() @ [1, 2, 3, 4] + 5 * theirs["net"].sum() + 252
    )


def test_a_metric_is_a_column_of_the_summary_and_is_measured_again_in_a_comparison():
    result = backtest(panel(), STRATEGY, metrics=[Everything(label="all"), "sortino"], **TERMS)
    assert result.summary["all"][0] == pytest.approx(by_hand(result))
    excess = account(result, "s")["net"] - 0.03 / 252
    assert result.summary["sortino"][0] == pytest.approx(qs.stats.sortino(excess))
    table = compare(result, start="2019-04-01", baseline="s", metrics="calmar").table
    assert table["all"]["s"] == pytest.approx(by_hand(result, "2019-04-01", "s"))
    assert {"sortino", "calmar"} <= set(table)


def test_a_stored_metric_without_its_plugin_is_kept_only_on_the_same_dates(
    tmp_path, no_pages, caplog
):
    result = backtest(panel(), STRATEGY, metrics=[Everything()], out=tmp_path / "a", **TERMS)
    compared = compare(load_run(tmp_path / "a"))
    assert compared.table["Everything"]["s"] == pytest.approx(by_hand(result))
    for suffix in ("tex", "html"):
        compared.save(tmp_path / f"a.{suffix}")
        assert "Everything" in (tmp_path / f"a.{suffix}").read_text("utf-8")
    assert "Everything" not in compare(tmp_path / "a", start="2019-04-01").table
    assert "its plugin is not loaded" in caplog.text


def test_every_row_of_a_tear_sheet_is_a_built_in_metric():
    result = backtest(panel(2800, 3), STRATEGY, window=40, rebalance=500, metrics=BUILT_IN)
    own, other = (account(result, name) for name in ("s", "equal-weight"))
    sheet = metric_table(*(Performance(side["net"], side["rf"], 252) for side in (own, other)))
    cells = [line.cells[1] for section in sheet for line in section]
    values = result.summary.iloc[0, -len(BUILT_IN) :]
    assert len(cells) == len(BUILT_IN) > 65
    for cell, value in zip(cells, values, strict=True):
        shown = float(re.sub(r"%|(?<=\d)-", "", cell))
        assert shown == pytest.approx(
            value * (100 if "%" in cell else 1), abs=0.5 if "." not in cell else 0.006
        )
    assert values["Sharpe"] == pytest.approx(result.summary["annual_net_sharpe"][0])


def test_a_faulty_metric_is_a_warning_and_spoils_nothing():
    class Faulty(Metric):
        def measure(self, record):
            record.net[:] = 0
            return "high"

    result = backtest(panel(), STRATEGY, metrics=[Faulty(), Everything()], **TERMS)
    assert np.isnan(result.summary["Faulty"]).all() and "must be a number" in result.warnings[0]
    assert result.summary["Everything"][0] == pytest.approx(by_hand(result))
    with pytest.raises(ContractError, match="must be a number"):
        check_metric(Faulty)
    check_metric(Everything)
    with pytest.raises(ConfigError, match="already a column 'turnover'"):
        backtest(panel(), STRATEGY, metrics=[Everything(label="turnover")], **TERMS)
