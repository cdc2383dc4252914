"""A tear-sheet for each strategy. They are rendered in worker processes, and kept for reuse."""

import shutil
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.reports.tearsheet_charts import chart_images, obstacle
from rollfolio.engine.reports.templating import TEMPLATES, number, render
from rollfolio.engine.results.figures import DAY, FIGURES, PERCENT, Figure
from rollfolio.engine.results.names import short_label
from rollfolio.engine.results.performance import Performance
from rollfolio.engine.results.result import Result
from rollfolio.engine.store import keys
from rollfolio.engine.store.manifest import versions
from rollfolio.engine.store.text import file_name
from rollfolio.frequency import is_daily
from rollfolio.strategies.allocators.simple import BENCHMARK

UNAVAILABLE = "<!-- unavailable -->"
# Runs the functions in processes of their own, and returns when all have ended.
RunTasks = Callable[[Sequence[Callable[[], None]]], None]


def sheet_path(strategy: str) -> str:
    return f"tearsheets/{file_name(strategy)}.html"


def write_tearsheets(result: Result, run_tasks: RunTasks, work: Path) -> list[str]:
    """A sheet for each strategy that did not fail. Returns a warning for each without charts."""
    assert result.folder is not None
    (result.folder / "tearsheets").mkdir(exist_ok=True)
    data, summary = result.manifest["data"], result.summary
    accounts = {name: own.set_index("date") for name, own in result.returns.groupby("strategy")}
    layout = [(TEMPLATES / file).read_text("utf-8") for file in ("tearsheet.html", "page.css")]
    sheets, tasks = {}, []
    against = result.manifest.get("baseline") or BENCHMARK
    sweeps = result.manifest.get("sweeps", {})
    for name in summary["strategy"][summary["status"] != "failed"]:
        account, benchmark = accounts[name], None
        own = Performance(account["net"], account["rf"], data["periods_per_year"])
        theirs = accounts.get(against, account[:0])["net"].reindex(account.index)
        if name != against and theirs.notna().all():
            benchmark = Performance(theirs, own.rf, own.periods_per_year)
        page = {
            "title": short_label(name, sweeps),
            "against": short_label(against, sweeps),
            "source": data["source"],
            "synthetic": data["synthetic"],
        }
        series = [np.asarray(values) for values in (account.index, own.net, own.rf, theirs)]
        key = keys.digest(
            keys.code_version(), versions(), layout, series, own.periods_per_year, page
        )
        sheets[name] = work / f"{key}.html"
        if not sheets[name].exists():
            tasks.append(partial(write_sheet, sheets[name], page, own, benchmark))
    if tasks:
        run_tasks(tasks)
    problems = []
    for name, sheet in sheets.items():
        with replacing(result.folder / sheet_path(name)) as temporary:
            shutil.copyfile(sheet, temporary)
        if sheet.read_text("utf-8").endswith(UNAVAILABLE):
            problems.append(f"{name}: quantstats could not draw its tear-sheet, which says why.")
    return problems


def write_sheet(
    file: Path, page: dict[str, object], own: Performance, benchmark: Performance | None
) -> None:
    images, problem = [], obstacle(own.net)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            images = [] if problem else chart_images(own, benchmark)
        except Exception as error:
            problem = f"on these {len(own.net)} returns it raised {error!r}"
        years = [side.by("Y") for side in (benchmark, own) if side is not None]
        text = render(
            "tearsheet.html",
            **page,
            own=own,
            paired=benchmark is not None,
            images=images,
            problem=problem,
            sections=metric_table(own, benchmark),
            years={year: [cell(side[year], PERCENT) for side in years] for year in years[0].index},
        )
    with replacing(file) as temporary:
        temporary.write_text(text + (UNAVAILABLE if problem else ""), encoding="utf-8")


@dataclass(frozen=True)
class Line:
    label: str
    cells: list[str]  # the benchmark's, if there is one, then the strategy's


def metric_table(own: Performance, benchmark: Performance | None) -> list[list[Line]]:
    """Make the table's sections. A row that has no value for either side is left out."""

    def line(figure: Figure) -> Line:
        if figure.is_relative:
            values = [None, None if benchmark is None else figure.value(own, benchmark)]
        else:
            values = [figure.value(side, None) for side in (benchmark, own) if side is not None]
        label = figure.daily_label if is_daily(own.periods_per_year) else None
        return Line(label or figure.label, [cell(value, figure.spec) for value in values])

    sections = ([line(figure) for figure in section] for section in FIGURES)
    return [[line for line in lines if set(line.cells) != {"–"}] for lines in sections]


def cell(value: Any, spec: str) -> str:
    """Format with a plain minus, so that the table can be pasted into a spreadsheet."""
    if value is None:
        return "–"
    return format(value, spec) if spec == DAY else number(value, spec).replace("−", "-")
