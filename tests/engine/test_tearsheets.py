"""Every row of a tear-sheet, against quantstats where it is right and by hand where it is not."""

import re
from itertools import islice

import numpy as np
import pandas as pd
import pytest
import quantstats as qs
from helpers import account, panel
from scipy import stats

from rollfolio.engine import backtest
from rollfolio.engine.analysis.performance import Performance
from rollfolio.engine.reports import tearsheets
from rollfolio.engine.reports.tearsheets import chart_images
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import GMV, Strategy

ON_TOTAL_RETURNS = {
    "Cumulative Return": qs.stats.comp,
    "Max Drawdown": qs.stats.max_drawdown,
    "Ulcer Index": qs.stats.ulcer_index,
    "Skew": qs.stats.skew,
    "Kurtosis": qs.stats.kurtosis,
    "Expected Daily|Expected per Period": qs.stats.expected_return,
    "Best Day|Best Period": qs.stats.best,
    "Worst Day|Worst Period": qs.stats.worst,
    "Win Days|Winning Periods": qs.stats.win_rate,
    "Daily Value-at-Risk|Value-at-Risk per Period": qs.stats.value_at_risk,
    "Expected Shortfall (cVaR)": lambda net: np.sort(net)[: 1 + (len(net) - 1) // 20].mean(),
    "Avg. Return": qs.stats.avg_return,
    "Avg. Win": qs.stats.avg_win,
    "Avg. Loss": qs.stats.avg_loss,
    "Max Consecutive Wins": qs.stats.consecutive_wins,
    "Max Consecutive Losses": qs.stats.consecutive_losses,
    "Payoff Ratio": qs.stats.payoff_ratio,
    "Profit Factor": qs.stats.profit_factor,
    "Gain/Pain Ratio": qs.stats.gain_to_pain_ratio,
    "Kelly Criterion": qs.stats.kelly_criterion,
    "Tail Ratio": qs.stats.tail_ratio,
    "Common Sense Ratio": qs.stats.common_sense_ratio,
    "CPC Index": qs.stats.cpc_index,
    "Outlier Win Ratio": qs.stats.outlier_win_ratio,
    "Outlier Loss Ratio": qs.stats.outlier_loss_ratio,
}


def expected_rows(net, rf, other, periods):
    excess, wealth = net - rf, (1 + net).cumprod()
    months, quarters, years = ((1 + net).resample(p).prod() - 1 for p in ("ME", "QE", "YE"))
    falls = qs.stats.drawdown_details(qs.stats.to_drawdown_series(net)).sort_values("max drawdown")
    depth, growth = qs.stats.max_drawdown(net), wealth.iloc[-1] ** (periods / len(net)) - 1
    line, active = stats.linregress(other - rf, excess), net - other
    sharpe = excess.mean() / excess.std()
    noise = 1 - stats.skew(excess) * sharpe + (stats.kurtosis(excess) + 2) / 4 * sharpe**2
    rows = {
        label: of(net) for labels, of in ON_TOTAL_RETURNS.items() for label in labels.split("|")
    }
    for smart in ("", "Smart "):
        rows[f"{smart}Sharpe"] = qs.stats.sharpe(excess, periods=periods, smart=bool(smart))
        rows[f"{smart}Sortino"] = qs.stats.sortino(excess, periods=periods, smart=bool(smart))
        rows[f"{smart}Sortino/√2"] = rows[f"{smart}Sortino"] / 2**0.5
    for label, count in {
        "3M": 3,
        "6M": 6,
        "1Y": 12,
        "3Y (ann.)": 36,
        "5Y (ann.)": 60,
        "10Y (ann.)": 120,
    }.items():
        last = (
            net[-count:]
            if periods == 12
            else net[net.index > net.index[-1] - pd.DateOffset(months=count)]
        )
        rows[label] = (1 + last).prod() ** (periods / len(last) if count > 12 else 1) - 1
    return rows | {
        "Risk-Free Rate": rf.mean() * periods,
        "CAGR": growth,
        "All-time (ann.)": growth,
        "Prob. Sharpe Ratio": stats.norm.cdf(sharpe * ((len(net) - 1) / noise) ** 0.5),
        "Omega": qs.stats.omega(excess),
        "Max DD Date": falls["valley"].iloc[0],
        "Max DD Period Start": falls["start"].iloc[0],
        "Max DD Period End": falls["end"].iloc[0],
        "Longest DD Days": falls["days"].max(),
        "Avg. Drawdown": falls["max drawdown"].mean() / 100,
        "Avg. Drawdown Days": falls["days"].mean(),
        "Volatility (ann.)": qs.stats.volatility(excess, periods),
        "Calmar": growth / -depth,
        "Recovery Factor": (wealth.iloc[-1] - 1) / -depth,
        "MTD": months.iloc[-1],
        "YTD": years.iloc[-1],
        "Expected Monthly": stats.gmean(1 + months) - 1,
        "Best Month": months.max(),
        "Worst Month": months.min(),
        "Avg. Up Month": qs.stats.avg_win(months),
        "Avg. Down Month": qs.stats.avg_loss(months),
        "Gain/Pain (1M)": qs.stats.gain_to_pain_ratio(months),
        "Win Month": (months > 0).mean(),
        "Win Quarter": (quarters > 0).mean(),
        "Win Year": (years > 0).mean(),
        "Best Year": years.max(),
        "Worst Year": years.min(),
        "Beta": line.slope,
        "Alpha": line.intercept * periods,
        "Correlation": line.rvalue,
        "R^2": line.rvalue**2,
        "Information Ratio": active.mean() / (active.std() or np.nan) * periods**0.5,
        "Treynor Ratio": excess.mean() * periods / line.slope,
        **{str(year.year): value for year, value in years.items()},
    }


def sheet(own, benchmark=None):
    page = {"title": "a", "against": "b", "source": "", "synthetic": False}
    return tearsheets.Sheet(page, own, benchmark)().decode()


@pytest.mark.parametrize("rate", [0, 1, -0.3])
@pytest.mark.parametrize(
    ("freq", "length", "periods"), [("B", 900, 252), ("BME", 170, 12), ("MS", 76, 12)]
)
def test_every_row(freq, length, periods, rate, tmp_path, monkeypatch):
    monkeypatch.setattr(tearsheets, "chart_images", lambda *series: [])
    returns, strategy = (
        panel(length, freq=freq) * (252 / periods) ** 0.4,
        Strategy(LedoitWolf(), GMV()),
    )
    rates = pd.Series(rate * np.linspace(0, 0.08, length) / periods, returns.index)
    result = backtest(returns, strategy, window=40, rebalance=5, cost_bps=10, risk_free=rates)
    own, other = (account(result, name) for name in (strategy.name, "equal-weight"))
    page = sheet(*(Performance(x["net"], x["rf"], periods) for x in (own, other)))
    found = re.findall(r"<tr><td>([^<]*)</td><td>([^<]*)</td><td>([^<]*)</td></tr>", page)
    sides = [expected_rows(x["net"], x["rf"], other["net"], periods) for x in (other, own)]
    assert len(found) > 70 and "3Y (ann.)" in page and ("10Y" in page) == (freq == "BME")
    for label, *cells in found:
        for cell, expected in zip(cells, sides, strict=True):
            if isinstance(expected[label], str):
                assert cell == expected[label], label
            elif cell != "–" or expected is sides[1]:
                value = expected[label] * (100 if "%" in cell else 1)
                assert abs(float(cell.rstrip("%")) - value) < (0.0051 if "." in cell else 0.51), (
                    label
                )
    summary, shown = result.summary.iloc[0], {label: cell for label, _, cell in found}
    assert shown["Sharpe"] == f"{summary['annual_net_sharpe']:.2f}"
    for label, key in (
        ("CAGR", "annual_net_return"),
        ("Max Drawdown", "max_drawdown"),
        ("Volatility (ann.)", "annual_volatility"),
    ):
        assert shown[label] == f"{summary[key]:.2%}"


def test_rolling_figures_use_the_rate_and_start_with_a_whole_window():
    returns, rf = panel(60, 2), pd.Series(np.linspace(0, 1e-3, 60), panel(60).index)
    own, other = (Performance(returns[name], rf, 252) for name in returns)
    rolling, (y, x) = own.rolling(20, other), returns.sub(rf, axis=0)[-20:].to_numpy().T
    assert all(
        values[:19].isna().all() and values[19:].notna().all() for values in rolling.values()
    )
    last = {name: values.iloc[-1] for name, values in rolling.items()}
    assert last == pytest.approx(
        {
            "Volatility": y.std(ddof=1) * 252**0.5,
            "Sharpe": qs.stats.sharpe(pd.Series(y)),
            "Sortino": qs.stats.sortino(pd.Series(y)),
            "Beta": stats.linregress(x, y).slope,
        }
    )


def test_a_series_that_quantstats_would_take_for_prices_has_figures_and_no_charts(tmp_path):
    gains = pd.Series([0.1, 1.5, 0.2], pd.date_range("2020-01-01", periods=3))
    page = sheet(Performance(gains, 0 * gains, 252))
    assert "for prices" in page and "<svg" not in page
    assert "Return</td><td>230.00%" in page and "Max Drawdown</td><td>0.00%" in page


@pytest.mark.parametrize(("bars", "frequency", "a_year"), [(25, "B", 252), (700, "ME", 12)])
def test_labels_are_whole_and_true(bars, frequency, a_year, monkeypatch):
    from matplotlib.figure import Figure

    figures = []
    monkeypatch.setattr(
        Figure, "savefig", lambda own, to, **_: (figures.append(own), to.write("<svg"))
    )
    returns = panel(bars, 1, freq=frequency)["S00"] + 0.2 / a_year
    chart_images(Performance(returns, 0 * returns, a_year), None)
    for figure in figures:
        figure.draw_without_rendering()
        for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis):
            for tick in axis._update_ticks():
                text, box = tick.label1.get_text(), tick.label1.get_window_extent()
                assert box.x0 >= 0 and box.x1 <= figure.bbox.x1, text
                if text.endswith("%"):
                    said = float(text[:-1].replace("K", "e3").replace("M", "e6"))
                    assert said == pytest.approx(100 * tick.get_loc(), rel=5e-3, abs=1e-6)


def test_the_log_chart_is_of_wealth_and_ends_above_a_total_loss():
    returns = panel(700, 1, freq="ME")["S00"] + np.r_[np.full(100, -0.01), np.full(600, 0.015)]
    axes = list(islice(tearsheets._figures(Performance(returns, 0 * returns, 12), None), 2))[
        1
    ].axes[0]
    assert -1 < axes.get_ylim()[0] < (1 + returns).cumprod().min() - 1
    halved, even, doubled = axes.yaxis.get_transform().transform(np.array([-0.5, 0.0, 1.0]))
    assert even - halved == pytest.approx(doubled - even)


def test_the_boxes_count_periods_that_end_on_a_weekend():
    returns = panel(1100, 1)["S00"]
    axes = tearsheets._quantiles(Performance(returns, 0 * returns, 252)).axes[0]
    medians = [line.get_ydata()[0] for line in axes.lines if line.get_color() == "#2a6fdb"]
    compounded = ((1 + returns).resample(rule).prod() - 1 for rule in ("B", "W", "ME", "QE", "YE"))
    assert medians == pytest.approx([own.median() for own in compounded])


def test_the_table_of_months_is_quantstats_with_blanks_where_there_is_no_bar(monkeypatch):
    monkeypatch.setattr(tearsheets, "chart_images", lambda *series: [])
    returns = panel(500, 1)["S00"]["2019-03":]
    returns = returns.drop(returns["2020-02":"2020-02"].index)
    table = sheet(Performance(returns, 0 * returns, 252)).split('id="monthly-returns"')[1]
    cells = re.findall(r"<td[^>]*>([^<]*)</td>", table.split("</table>")[0])
    found = np.array([cell or "nan" for cell in cells], float).reshape(2, 13)
    expected = 100 * qs.stats.monthly_returns(returns, eoy=False).replace(0.0, np.nan).to_numpy()
    assert found[:, 0].tolist() == [2019, 2020] and np.isnan(found).sum() == 4
    assert found[:, 1:] == pytest.approx(expected, abs=0.0051, nan_ok=True)


def test_the_charts_that_take_a_short_cut_show_what_quantstats_own_do():
    ours, theirs = (panel(700, 2, seed=3)[name] + 0.002 for name in ("S00", "S01"))
    figures = list(tearsheets._figures(*(Performance(x, 0 * x, 252) for x in (ours, theirs))))
    pair, quiet = (ours.rename("Strategy"), theirs.rename("Benchmark")), {"show": False}

    def drawn(figure):
        axes = figure.axes[0]
        lines = [y for line in axes.lines if len(line.get_ydata()) > 2 for y in line.get_ydata()]
        return [*lines, *(x for box in axes.patches for x in box.get_bbox().extents)]

    for figure, expected in (
        (figures[0], qs.plots.returns(*pair, **quiet)),
        (figures[2], qs.plots.returns(*pair, match_volatility=True, **quiet)),
        (figures[3], qs.plots.histogram(*pair, **quiet)),
        (figures[8], qs.plots.drawdowns_periods(pair[0], **quiet)),
    ):
        assert sorted(drawn(figure)) == pytest.approx(sorted(drawn(expected)))
