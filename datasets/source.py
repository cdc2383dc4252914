"""The three kinds of source: a path, a named dataset and a synthetic market."""

from pathlib import Path
from typing import Any

from rollfolio.datasets import quality
from rollfolio.datasets.load import inspect_source
from rollfolio.datasets.named import dataset_named
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Panel
from rollfolio.datasets.reading.decoding import with_any_guess
from rollfolio.datasets.synthetic.market import market_from, simulate
from rollfolio.errors import DataError
from rollfolio.notices import Notice


def open_source(
    path: Any, dataset: str | None, market: Any, options: ReadOptions, file: Path | None = None
) -> Panel:
    """The checked panel of whichever source is given; in `file`, if there is one."""
    if sum(source is not None for source in (path, dataset, market)) != 1:
        raise DataError("give exactly one of `path`, `dataset` and `market`")
    if market is not None:
        return simulate(market_from(market), options, file)
    panel, findings = inspect_named_or_path(path, dataset, options, file)
    try:
        quality.enforce(panel, findings, options)
    except DataError as error:
        raise with_any_guess(error, panel.notes) from None
    return panel


def inspect_named_or_path(
    path: Any, dataset: str | None, options: ReadOptions, file: Path | None
) -> tuple[Panel, quality.Findings]:
    """The panel and what is suspect in it, whatever `bad_returns` says."""
    if dataset is None:
        return inspect_source(path, options, file)
    named = dataset_named(dataset)
    panel, findings = inspect_source(named.parquet(), named.with_rate(options), file)
    panel.source = dataset
    panel.notes.warnings[:0] = [Notice(text, "about-dataset") for text in named.notices]
    return panel, findings
