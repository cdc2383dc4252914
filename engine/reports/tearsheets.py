"""A tear-sheet for each strategy: our figures, and quantstats' charts, kept clear of its traps.

Two of its charts are left out: the yearly bars, whose labels can be a year off, and the cumulative
sum, which falls to zero on every day without a return. Its map of the months, which is slow to draw
and has zeros where there is no bar, is a table here. It is given no user's text.
"""

import gc
import io
import logging
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.datasets.atomic import write_bytes
from rollfolio.engine.analysis.metrics import DAY, PERCENT, SHEET_SECTIONS, SheetRow
from rollfolio.engine.analysis.noise import varies
from rollfolio.engine.analysis.performance import Performance, Series
from rollfolio.engine.files import file_name
from rollfolio.engine.reports.pages import TEMPLATES, number, render
from rollfolio.engine.results.result import Result
from rollfolio.engine.spec.strategies import short_label
from rollfolio.frequency import is_daily
from rollfolio.notices import Notice
from rollfolio.strategies.allocators.simple import BENCHMARK

UNAVAILABLE = b"<!-- unavailable -->"

WIDE, LOW = (8, 4), (8, 3)
STYLE = {"show": False, "subtitle": False, "fontname": "sans-serif"}
MARGIN_INCHES = 0.68
LEAST_WEALTH_SHOWN = 0.001
FEWEST_ROLLING_BARS = 4
LONGEST_DRAWDOWNS = 5
# From its colours for the strategy, the benchmark and a mean, to ours.
RECOLOURED = {"#348dc1": "#2a6fdb", "#fedd78": "#222222", "#ff0000": "#888888"}


def sheet_path(strategy: str) -> str:
    return f"tearsheets/{file_name(strategy)}.html"


@dataclass(frozen=True)
class Sheet:
    """Calling it gives the page. That sets pyplot's global state, so it belongs in a worker."""

    heading: dict[str, object]
    record: Performance
    benchmark: Performance | None

    def inputs(self) -> list[Any]:
        """All that the page depends on, beside the code."""
        layout = [(TEMPLATES / file).read_text("utf-8") for file in ("tearsheet.html", "page.css")]
        series = (
            self.record.net.index,
            self.record.net,
            self.record.rf,
            self.benchmark.net if self.benchmark else 0,
        )
        return [layout, self.heading, self.record.periods_per_year, *map(np.asarray, series)]

    def __call__(self) -> bytes:
        record, benchmark = self.record, self.benchmark
        images, problem = [], obstacle(record.net)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                images = [] if problem else chart_images(record, benchmark)
            except Exception as error:
                problem = f"on these {len(record.net)} returns it raised {error!r}"
            years = [side.by("Y") for side in (benchmark, record) if side is not None]
            text = render(
                "tearsheet.html",
                **self.heading,
                record=record,
                paired=benchmark is not None,
                images=images,
                months=monthly_table(record),
                problem=problem,
                sections=metric_table(record, benchmark),
                years={
                    year: [cell(side[year], PERCENT) for side in years] for year in years[0].index
                },
            )
        return text.encode() + (UNAVAILABLE if problem else b"")


def sheets_of(result: Result) -> dict[str, Sheet]:
    """A sheet for each strategy that did not fail."""
    data, summary, sheets = result.manifest["data"], result.summary, {}
    accounts = {name: rows.set_index("date") for name, rows in result.returns.groupby("strategy")}
    against = result.manifest.get("baseline") or BENCHMARK
    sweeps = result.manifest.get("sweeps", {})
    for name in summary["strategy"][summary["status"] != "failed"]:
        account, benchmark = accounts[name], None
        record = Performance(account["net"], account["rf"], data["periods_per_year"])
        theirs = accounts.get(against, account[:0])["net"].reindex(account.index)
        if name != against and theirs.notna().all():
            benchmark = Performance(theirs, record.rf, record.periods_per_year)
        heading = {"title": short_label(name, sweeps), "against": short_label(against, sweeps)}
        sheets[name] = Sheet(
            heading | {key: data[key] for key in ("source", "synthetic")}, record, benchmark
        )
    return sheets


def put_in_place(result: Result, files: Mapping[str, Path]) -> list[Notice]:
    """Copy each strategy's page to the run's folder. Return a warning for each without charts."""
    assert result.folder is not None
    (result.folder / "tearsheets").mkdir(exist_ok=True)
    problems = []
    for name, file in files.items():
        write_bytes(result.folder / sheet_path(name), page := file.read_bytes())
        if page.endswith(UNAVAILABLE):
            label = short_label(name, result.manifest.get("sweeps", {}))
            text = f"{label}: quantstats could not draw its tear-sheet, which says why."
            problems.append(Notice(text, "no-charts"))
    return problems


@dataclass(frozen=True)
class MetricLine:
    label: str
    cells: list[str]  # the benchmark's, if there is one, then the strategy's


def metric_table(record: Performance, benchmark: Performance | None) -> list[list[MetricLine]]:
    """Make the table's sections. A row that has no value for either side is left out."""

    def line(figure: SheetRow) -> MetricLine:
        if figure.is_relative:
            values = [None, None if benchmark is None else figure.value(record, benchmark)]
        else:
            values = [figure.value(side, None) for side in (benchmark, record) if side is not None]
        label = figure.daily_label if is_daily(record.periods_per_year) else None
        return MetricLine(label or figure.label, [cell(value, figure.spec) for value in values])

    sections = ([line(figure) for figure in section] for section in SHEET_SECTIONS)
    return [[line for line in lines if set(line.cells) != {"–"}] for lines in sections]


def cell(value: Any, spec: str) -> str:
    """Format with a plain minus, so that the table can be pasted into a spreadsheet."""
    if value is None:
        return "–"
    return format(value, spec) if spec == DAY else number(value, spec).replace("−", "-")


def monthly_table(record: Performance) -> dict[int, list[tuple[float, float] | None]]:
    """By year: each month's return and its share of the largest in size. None is for no bar."""
    table: dict[int, list[tuple[float, float] | None]] = {}
    if record.periods_per_year >= 12:
        months = record.by("M")
        largest = months.abs().max() or 1.0
        for month, value in zip(months.index, months, strict=True):
            cells = table.setdefault(month.year, [None] * 12)
            cells[month.month - 1] = value, abs(value) / largest
    return table


def obstacle(returns: Series) -> str | None:
    """Why quantstats cannot draw these returns, if it cannot."""
    if returns.min() >= 0 and returns.max() >= 1:
        return "it takes a series with no loss, and a gain above 100%, for prices"
    if returns.iloc[:-1].min() <= -1:
        return "wealth cannot be compounded past a loss of everything"
    return None


def chart_images(record: Performance, benchmark: Performance | None) -> list[str]:
    """Each chart as SVG."""
    import matplotlib

    matplotlib.use("Agg")
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    # Glyphs as outlines, and measuring labels to place other things, would take most of the time.
    hook = f"{__name__}:{without_automatic_layout.__name__}"
    images = []
    with matplotlib.rc_context({"svg.fonttype": "none", "axes.titley": 1, "figure.hooks": [hook]}):
        for image in map(_as_svg, _figures(record, benchmark)):
            images.append(image)
            gc.collect(0)  # a figure refers to itself, and holds copies of the whole history
    return images


def _as_svg(figure: Any) -> str:
    _in_report_style(figure)
    height = figure.get_figheight()
    figure.subplots_adjust(0.1, MARGIN_INCHES / height, 0.945, 1 - MARGIN_INCHES / height)
    figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()[text.getvalue().index("<svg") :]


def without_automatic_layout(figure: Any) -> None:
    """pyplot calls this on each figure that quantstats makes. We set the margins ourselves."""
    figure.tight_layout = figure.autofmt_xdate = lambda *arguments, **options: None


def _percent(value: float, position: float) -> str:
    """Label a tick to three digits, in few enough characters for the margin."""
    percent = float(f"{round(100 * value, 8):.3g}") + 0.0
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


def _figures(record: Performance, benchmark: Performance | None) -> Iterator[Any]:
    from quantstats import plots
    from quantstats._plotting.core import plot_timeseries

    returns, other = record.net.clip(lower=-1).rename("Strategy"), None
    if benchmark is not None and obstacle(benchmark.net) is None:
        other = benchmark.net.clip(lower=-1).rename("Benchmark")
    title = "Cumulative returns" if other is None else "Cumulative returns vs benchmark"
    # Its wrappers of this function would spend a third of the time on matching the dates.
    growth = partial(plot_timeseries, returns, compound=True, figsize=WIDE, ylabel="", **STYLE)
    yield growth(other, title, figsize=(8, 5))
    yield _on_a_log_scale(growth(other, f"{title} (log scaled)", log_scale=True))
    if other is not None and varies(returns) and varies(other):
        yield growth(other, f"{title} (volatility matched)", match_volatility=True)
    if record.periods_per_year >= 12:
        yield _histogram(record, None if other is None else benchmark)
    yield from _rolling_figures(record, benchmark)
    if longest := sorted(record.drawdowns, key=lambda fall: (-fall.days, fall.start)):
        figure = growth(None, f"The {LONGEST_DRAWDOWNS} longest drawdowns")
        for fall in longest[:LONGEST_DRAWDOWNS]:
            figure.axes[0].axvspan(fall.start, fall.end, color="red", alpha=0.1)
        yield figure
    yield plots.drawdown(returns, figsize=LOW, ylabel="", **STYLE)
    if is_daily(record.periods_per_year):
        yield _quantiles(record)


def _histogram(record: Performance, benchmark: Performance | None) -> Any:
    """It is given the months, as it would compound each in a slow call of its own."""
    from quantstats import plots

    ours = record.by("M").to_timestamp().rename("Strategy")
    theirs = None if benchmark is None else benchmark.by("M").to_timestamp().rename("Benchmark")
    terms = {"compounded": False, "prepare_returns": False, "figsize": (7, 4), "ylabel": False}
    return plots.histogram(ours, theirs, **terms, **STYLE)


def _on_a_log_scale(figure: Any) -> Any:
    """Take the log of wealth. Its own scale is linear up to 200%, and runs far below −100%."""
    from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator

    axes = figure.axes[0]
    wealth = 1 + np.concatenate([line.get_ydata() for line in axes.lines])
    low, high = max(wealth.min(), LEAST_WEALTH_SHOWN), wealth.max()
    margin = max((high / low) ** 0.05, 1.001)
    axes.set_yscale("function", functions=(lambda y: np.log1p(y.clip(min=1e-12 - 1)), np.expm1))
    axes.set_ylim(low / margin - 1, high * margin - 1)
    steps = (1.0, 2.0, 5.0) if high < 1e3 * low else (1.0,)
    locator = MaxNLocator(6) if high < 6 * low else LogLocator(subs=steps, numticks=12)
    axes.yaxis.set_major_locator(FixedLocator(np.array(locator.tick_values(low, high)) - 1))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(_percent)
    return figure


def _rolling_figures(record: Performance, benchmark: Performance | None) -> Iterator[Any]:
    """Its own rolling figures ignore the risk-free rate and start at zero, so it gets ours."""
    from quantstats._plotting.core import plot_rolling_stats

    bars = max(FEWEST_ROLLING_BARS, round(record.periods_per_year / 2))
    theirs = {} if benchmark is None else benchmark.rolling(bars, None)
    for name, values in record.rolling(bars, benchmark).items():
        if values.count() > 1:
            yield plot_rolling_stats(
                values.rename("Strategy"),
                theirs["Volatility"].rename("Benchmark")
                if theirs and name == "Volatility"
                else None,
                title=f"Rolling {name} ({12 * bars / record.periods_per_year:.0f} Months)",
                hline=values.mean(),
                hlw=1.5,
                figsize=LOW,
                **STYLE,
            )


def _quantiles(record: Performance) -> Any:
    """Draw the boxes ourselves, as quantstats drops each period whose last day has no bar."""
    from matplotlib.figure import Figure

    periods = {"Weekly": "W", "Monthly": "M", "Quarterly": "Q", "Yearly": "Y"}
    samples = {"Daily": record.net} | {name: record.by(code) for name, code in periods.items()}
    axes = (figure := Figure(figsize=WIDE)).add_subplot(title="Return quantiles")
    axes.boxplot(list(samples.values()), widths=0.6, medianprops={"color": RECOLOURED["#348dc1"]})
    axes.set_xticks(range(1, len(samples) + 1), list(samples))
    axes.yaxis.set_major_formatter(_percent)
    axes.spines[:].set_visible(False)
    return figure
