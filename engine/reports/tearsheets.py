"""Tear-sheets by quantstats, kept clear of its traps. They are rendered in worker processes."""

import logging
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.reports.templating import TEMPLATES, render
from rollfolio.engine.results.result import Result
from rollfolio.engine.store import keys
from rollfolio.engine.store.manifest import versions
from rollfolio.engine.store.text import file_name
from rollfolio.strategies.equal_weight import BENCHMARK

# quantstats gets this row wrong unless the data is daily.
UNSOUND_ROWS = ("Risk-Adjusted Return",)
# In these it takes one year's risk-free rate off the whole history's return.
UNSOUND_WITH_RATE = ("Ulcer Performance Index", "Serenity Index", "Treynor Ratio")
DAILY_LABELS = {
    "Expected Daily": "Expected per Period",
    "Daily Value-at-Risk": "Value-at-Risk per Period",
    "Best Day": "Best Period",
    "Worst Day": "Worst Period",
    "Win Days": "Winning Periods",
}
UNAVAILABLE = "<!-- unavailable -->"

# Runs the functions in processes of their own, and returns when all have ended.
RunTasks = Callable[[Sequence[Callable[[], None]]], None]


def sheet_path(strategy: str) -> str:
    return f"tearsheets/{file_name(strategy)}.html"


def write_tearsheets(result: Result, run_tasks: RunTasks, work: Path) -> list[str]:
    """A sheet for each strategy that did not fail. Returns a warning for each empty one."""
    assert result.folder is not None
    (result.folder / "tearsheets").mkdir(exist_ok=True)
    data, summary = result.manifest["data"], result.summary
    accounts = {name: own.set_index("date") for name, own in result.returns.groupby("strategy")}
    sheets, tasks = {}, []
    for name in summary["strategy"][summary["status"] != "failed"]:
        own = accounts[name]
        benchmark = accounts[BENCHMARK]["net"].reindex(own.index)
        paired = name != BENCHMARK and benchmark.notna().all() and not _taken_for_prices(benchmark)
        rate = (1 + float(own["rf"].mean())) ** data["periods_per_year"] - 1
        inputs = (own["net"], benchmark if paired else None, rate, data["periods_per_year"])
        page = {"title": name, "source": data["source"], "synthetic": data["synthetic"]}
        series = [own.index.to_numpy(), own["net"].to_numpy(), benchmark.to_numpy()]
        layout = [
            (TEMPLATES / file).read_text("utf-8") for file in ("tearsheet.html", "quantstats.html")
        ]
        key = keys.digest(keys.code_version(), versions(), layout, series, inputs[2:], page)
        sheets[name] = work / f"{key}.html"
        if not sheets[name].exists():
            tasks.append(partial(_write, sheets[name], page, *inputs))
    if tasks:
        run_tasks(tasks)
    problems = []
    for name, sheet in sheets.items():
        with replacing(result.folder / sheet_path(name)) as temporary:
            shutil.copyfile(sheet, temporary)
        if UNAVAILABLE in sheet.read_text("utf-8"):
            problems.append(f"{name}: quantstats could not draw its tear-sheet, which says why.")
    return problems


def _taken_for_prices(returns: "pd.Series[float]") -> bool:
    return bool(returns.min() >= 0 and returns.max() > 1)


def _write(
    file: Path,
    page: dict[str, object],
    returns: "pd.Series[float]",
    benchmark: "pd.Series[float] | None",
    rate: float,
    periods: float,
) -> None:
    body, problem = "", None
    if _taken_for_prices(returns):
        problem = "it takes a series with no loss, and a gain above 100%, for prices"
    elif returns.iloc[:-1].min() <= -1:
        problem = "wealth cannot be compounded past a loss of everything"
    else:
        try:
            body = _quantstats(returns.clip(lower=-1), benchmark, max(rate, 0.0), periods)
        except OSError:
            raise
        except Exception as error:
            problem = f"on these {len(returns)} returns it raised {error!r}"
    text = render(
        "tearsheet.html",
        **page,
        body=body,
        problem=problem,
        rate=rate,
        periods=periods,
        paired=benchmark is not None,
    )
    with replacing(file) as temporary:
        temporary.write_text(text + UNAVAILABLE * bool(problem), encoding="utf-8")


def _quantstats(
    returns: "pd.Series[float]", benchmark: "pd.Series[float] | None", rate: float, periods: float
) -> str:
    """The page's body. quantstats escapes nothing, so no user's text reaches it."""
    import matplotlib

    matplotlib.use("Agg")
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        import quantstats

        with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
            template, output = Path(scratch, "template.html"), Path(scratch, "sheet.html")
            # The layout leaves out two charts: the yearly bars, whose labels can be a year off,
            # and the cumulative sum, which falls to zero on every day without a return.
            layout = (TEMPLATES / "quantstats.html").read_text("utf-8")
            unfit = ["returns_dist"] * (periods < 100)
            for chart in unfit + ["monthly_dist", "monthly_heatmap"] * (periods < 12):
                layout = layout.replace("{{" + chart + "}}", "")
            template.write_text(layout, "utf-8")
            quantstats.reports.html(
                returns.rename("Strategy"),
                benchmark=None if benchmark is None else benchmark.rename("Benchmark"),
                rf=rate,
                periods_per_year=round(periods),
                match_dates=False,
                output=str(output),
                template_path=str(template),
            )
            body = output.read_text("utf-8")
    too_long = tuple(f"{years}Y" for years in (1, 3, 5, 10) if years * periods > len(returns))
    for label in UNSOUND_ROWS + UNSOUND_WITH_RATE * (rate > 0) + too_long:
        body = re.sub(rf"<tr><td>{re.escape(label)}.*?</tr>", "", body)
    for daily, neutral in DAILY_LABELS.items() if periods < 100 else ():
        body = body.replace(f"<td>{daily}", f"<td>{neutral}")
    return body.replace("CAGR﹪", "CAGR")
