"""Charts as plotly figures, for `Result.plot`."""

from typing import Any

from rollfolio.engine.reports.charts import comparison_figures
from rollfolio.engine.reports.study_charts import error_figures
from rollfolio.engine.results.comparison import Comparison
from rollfolio.engine.results.tables import RunTables
from rollfolio.errors import ConfigError, nearest


def figure_for_notebook(result: RunTables, chart: str) -> Any:
    import plotly.graph_objects as go

    if result.manifest["kind"] == "study":
        figures = {key: f for group in error_figures(result).values() for key, f in group.items()}
        chart = next(iter(figures), chart) if chart == "wealth" else chart
    else:
        figures = comparison_figures(Comparison([result]))
    if chart not in figures:
        raise ConfigError(f"there is no chart {chart!r}. {nearest(chart, figures)}")
    drawn = go.Figure(figures[chart]).update_layout(showlegend=True, height=450)
    if result.manifest["data"]["synthetic"]:
        drawn.layout.title.text += " (synthetic data)"
    return drawn
