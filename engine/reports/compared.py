"""Runs side by side, as a table or as a file."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.engine.config.days import day_of
from rollfolio.engine.results.comparison import Comparison
from rollfolio.engine.results.metrics import Metric
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.verdict import answer, details
from rollfolio.engine.store.exports import write_table
from rollfolio.engine.store.inputs import refuse_overwriting
from rollfolio.engine.store.publishing import result_files
from rollfolio.engine.store.runs import open_run
from rollfolio.errors import ConfigError

Runs = Result | str | os.PathLike[str] | Iterable[Result | str | os.PathLike[str]]
EXPORTS = (".html", ".htm", ".csv", ".xlsx", ".tex")


class Compared:
    """What `compare` returns. The constructor takes a private `comparison`, and is not public."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison

    @property
    def table(self) -> pd.DataFrame:
        """By strategy: the summary's figures, and the paired tests' intervals and p-values."""
        return self._comparison.table

    @property
    def baseline(self) -> str:
        """The strategy that the others are tested against."""
        entry = self._comparison.entries.get(self._comparison.baseline)
        return self._comparison.baseline if entry is None else entry.full_name

    @property
    def verdict(self) -> str:
        """Which strategy was best, on which dates, and which differences are more than chance."""
        return f"{answer(self._comparison)}\n{self._comparison.span} {details(self._comparison)}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`: the report as .html, or the table as .csv, .xlsx or .tex."""
        check_export_name(Path(path))
        export(self._comparison, Path(path))

    def __repr__(self) -> str:
        return f"{self.table.T.to_string()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        from html import escape

        return f"<p>{escape(self.verdict)}</p>{self.table.to_html(float_format='{:.4f}'.format)}"


def comparison_of(
    results: Runs, baseline: str | None, start: Any, end: Any, metrics: Sequence[Metric] = ()
) -> Comparison:
    given = [results] if isinstance(results, Result | str | os.PathLike) else list(results)
    if not given:
        raise ConfigError("there are no runs to compare")
    runs = [run if isinstance(run, Result) else open_run(Path(run)) for run in given]
    return Comparison(runs, baseline, day_of(start, "start"), day_of(end, "end"), metrics)


def check_export_name(path: Path) -> None:
    if path.suffix.lower() not in EXPORTS or path.is_dir():
        raise ConfigError(f"--out must name an .html, .csv, .xlsx or .tex file, not {path}")


def export(comparison: Comparison, path: Path) -> None:
    places = [run.folder for run in comparison.runs.values() if run.folder]
    refuse_overwriting([path], [place / name for place in places for name in result_files(place)])
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() in (".html", ".htm"):
        from rollfolio.engine.reports.pages import write_comparison

        write_comparison(comparison, path)
    elif path.suffix.lower() == ".tex":
        from rollfolio.engine.reports.latex import write_latex

        write_latex(comparison, path)
    else:
        write_table(comparison.table.reset_index(), path)
