"""A tear-sheet's charts, drawn by quantstats and kept clear of its traps.

Two of its charts are left out: the yearly bars, whose labels can be a year off, and the cumulative
sum, which falls to zero on every day without a return. It is given no user's text.
"""

import io
import logging
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import pandas as pd

from rollfolio.engine.results.performance import Performance, Series
from rollfolio.frequency import is_daily

WIDE, LOW = (8, 4), (8, 3)
STYLE = {"show": False, "subtitle": False, "fontname": "sans-serif"}
MARGIN_INCHES = 0.68
FEWEST_ROLLING_BARS = 4
# From its colours for the strategy, the benchmark and a mean, to ours.
RECOLOURED = {"#348dc1": "#2a6fdb", "#fedd78": "#222222", "#ff0000": "#888888"}


def obstacle(returns: Series) -> str | None:
    """Why quantstats cannot draw these returns, if it cannot."""
    if returns.min() >= 0 and returns.max() >= 1:
        return "it takes a series with no loss, and a gain above 100%, for prices"
    if returns.iloc[:-1].min() <= -1:
        return "wealth cannot be compounded past a loss of everything"
    return None


def chart_images(own: Performance, benchmark: Performance | None) -> list[str]:
    """Each chart as SVG. This sets pyplot's global state, so it belongs in a worker process."""
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.use("Agg")
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    images = []
    # Glyphs as outlines, and measuring labels to place other things, would take most of the time.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "axes.titley": 1.0}),
        patch.object(Figure, "tight_layout", _do_nothing),
        patch.object(Figure, "autofmt_xdate", _do_nothing),
    ):
        for figure in _figures(own, benchmark):
            _in_report_style(figure)
            height = figure.get_figheight()
            figure.subplots_adjust(0.1, MARGIN_INCHES / height, 0.945, 1 - MARGIN_INCHES / height)
            figure.savefig(text := io.StringIO(), format="svg")
            images.append(text.getvalue()[text.getvalue().index("<svg") :])
    return images


def _do_nothing(*arguments: object, **options: object) -> None:
    """Stand in for a step of matplotlib's layout."""


def _percent(value: float, position: float) -> str:
    """Label a tick to three digits, in few enough characters for the margin."""
    percent = round(100 * value, 8) + 0.0
    for unit, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "K")):
        if abs(percent) >= unit:
            return f"{percent / unit:.3g}{letter}%"
    return f"{percent:.3g}%"


def _in_report_style(figure: Any) -> None:
    """Give a quantstats chart the report's colours and titles."""
    from matplotlib.colors import to_hex
    from matplotlib.ticker import FormatStrFormatter, FuncFormatter

    for axes in figure.axes:
        axes.xaxis.set_label_coords(0.5, -0.12)
        axes.yaxis.set_label_coords(-0.07, 0.5)
        if hasattr(locator := axes.xaxis.get_major_locator(), "maxticks"):
            locator.minticks = 3  # dates, which have room to lie flat if they are few
            locator.maxticks = dict.fromkeys(locator.maxticks, 8)
        for axis in (axes.xaxis, axes.yaxis):
            formatter = axis.get_major_formatter()
            if isinstance(formatter, FuncFormatter) and formatter(0.5, 0).endswith("%"):
                axis.set_major_formatter(_percent)  # its own cut off the decimals
            elif isinstance(formatter, FormatStrFormatter):
                axis.set_major_formatter("{x:.4g}")
        legend = axes.get_legend()
        for line in (*axes.lines, *(legend.get_lines() if legend else ())):
            line.set_color(RECOLOURED.get(to_hex(line.get_color()), line.get_color()))
        for shape in (*axes.patches, *(legend.get_patches() if legend else ())):
            if colour := RECOLOURED.get(to_hex(shape.get_facecolor())):
                shape.set_facecolor((colour, shape.get_facecolor()[3]))
    title = figure.get_suptitle() or figure.axes[0].get_title()
    figure.axes[0].set_title("")
    words = " ".join(title.split()).capitalize().replace("sharpe", "Sharpe ratio")
    top = 1 - MARGIN_INCHES / 3 / figure.get_figheight()
    style = {"fontsize": 13, "fontweight": "normal", "color": "#1d232b", "ha": "left"}
    figure.suptitle(words.replace("sortino", "Sortino ratio"), x=0.02, y=top, **style)


def _figures(own: Performance, benchmark: Performance | None) -> Iterator[Any]:
    from quantstats import plots

    returns, other = own.net.clip(lower=-1).rename("Strategy"), None
    if benchmark is not None and obstacle(benchmark.net) is None:
        other = benchmark.net.clip(lower=-1).rename("Benchmark")
    yield plots.returns(returns, other, figsize=(8, 5), ylabel="", **STYLE)
    yield plots.log_returns(returns, other, figsize=WIDE, ylabel="", **STYLE)
    if other is not None:
        yield plots.returns(returns, other, match_volatility=True, figsize=WIDE, ylabel="", **STYLE)
    if own.periods_per_year >= 12:
        yield plots.histogram(returns, other, figsize=(7, 4), ylabel=False, **STYLE)
    yield from _rolling_figures(own, benchmark)
    if own.drawdowns:
        longest = plots.drawdowns_periods(returns, figsize=WIDE, ylabel=False, **STYLE)
        longest.suptitle(
            "The 5 Longest Drawdowns",
        )
        yield longest
    yield plots.drawdown(returns, figsize=LOW, ylabel="", **STYLE)
    if own.periods_per_year >= 12:
        yield _heatmap(returns, own.by("M"))
    if is_daily(own.periods_per_year):
        yield _quantiles(own)


def _rolling_figures(own: Performance, benchmark: Performance | None) -> Iterator[Any]:
    """Its own rolling figures ignore the risk-free rate and start at zero, so it gets ours."""
    from quantstats._plotting.core import plot_rolling_stats

    bars = max(FEWEST_ROLLING_BARS, round(own.periods_per_year / 2))
    theirs = {} if benchmark is None else benchmark.rolling(bars, None)
    for name, values in own.rolling(bars, benchmark).items():
        if values.count() > 1:
            yield plot_rolling_stats(
                values.rename("Strategy"),
                theirs["Volatility"].rename("Benchmark")
                if theirs and name == "Volatility"
                else None,
                title=f"Rolling {name} ({12 * bars / own.periods_per_year:.0f} Months)",
                hline=values.mean(),
                hlw=1.5,
                figsize=LOW,
                **STYLE,
            )


def _quantiles(own: Performance) -> Any:
    """Draw the boxes ourselves, as quantstats drops each period whose last day has no bar."""
    from matplotlib.figure import Figure

    periods = {"Weekly": "W", "Monthly": "M", "Quarterly": "Q", "Yearly": "Y"}
    samples = {"Daily": own.net} | {name: own.by(code) for name, code in periods.items()}
    axes = (figure := Figure(figsize=WIDE)).add_subplot(title="Return quantiles")
    axes.boxplot(list(samples.values()), widths=0.6, medianprops={"color": RECOLOURED["#348dc1"]})
    axes.set_xticks(range(1, len(samples) + 1), list(samples))
    axes.yaxis.set_major_formatter(_percent)
    axes.spines[:].set_visible(False)
    return figure


def _heatmap(returns: Series, months: Series) -> Any:
    from quantstats import plots

    figure = plots.monthly_heatmap(
        returns, figsize=WIDE, cbar=False, ylabel=False, show=False, fontname="sans-serif"
    )
    # It writes 0.00 in the months that have no bar.
    years = sorted({month.year for month in months.index})
    for text in figure.axes[0].texts:
        column, row = map(int, text.get_position())
        if pd.Period(f"{years[row]}-{column + 1:02}", "M") not in months.index:
            text.set_text("")
    return figure
