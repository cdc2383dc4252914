"""A run's own report and charts, whether it is a backtest or a study."""

from typing import Any

from rollfolio.engine.reports.charts import comparison_figures
from rollfolio.engine.reports.comparison import write_comparison
from rollfolio.engine.reports.study import error_figures, write_study
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.result import Result
from rollfolio.errors import ConfigError, nearest


def write_report(result: Result) -> None:
    assert result.folder is not None
    page = result.folder / "report.html"
    if result.manifest["kind"] == "study":
        write_study(result, page)
    else:
        result.manifest["answer"] = write_comparison(Compared([result]), page, sheets_follow=True)


def figure_for_notebook(result: Result, chart: str) -> Any:
    import plotly.graph_objects as go

    if result.manifest["kind"] == "study":
        figures = {key: f for group in error_figures(result).values() for key, f in group.items()}
        chart = next(iter(figures), chart) if chart == "wealth" else chart
    else:
        figures = comparison_figures(Compared([result]))
    if chart not in figures:
        raise ConfigError(f"there is no chart {chart!r}. {nearest(chart, figures)}")
    drawn = go.Figure(figures[chart]).update_layout(showlegend=True, height=450)
    if result.manifest["data"]["synthetic"]:
        drawn.layout.title.text += " (synthetic data)"
    return drawn
