"""Returns from a path, a named dataset or a synthetic market, as a panel or a DataFrame."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rollfolio.datasets import quality, zones
from rollfolio.datasets.markets import market_from, simulate
from rollfolio.datasets.named import dataset_named
from rollfolio.datasets.options import ReadOptions
from rollfolio.datasets.panel import Panel
from rollfolio.errors import DataError
from rollfolio.notices import Notice, as_notices, as_texts, log
from rollfolio.settings import checked

if TYPE_CHECKING:
    import pandas as pd

# pandas copies `attrs` in every operation, so what a frame remembers is kept as one string.
ATTRIBUTE = "rollfolio"


def read_returns(
    path: Any = None, *, dataset: str | None = None, market: Any = None, **options: Any
) -> "pd.DataFrame":
    """Simple total returns as decimals, dates × assets, with NaN where there is none.

    The frame remembers its risk-free rate and its warnings, and `backtest` uses them.

    Give one of:
        path: A file, a folder or a pattern. In Python, also a DataFrame or an Arrow table.
        dataset: A named dataset, such as "sp500-daily" or "ftse100". `rollfolio list` has all.
        market: A synthetic market's name, or its keys: {"name": "equity", "n_assets": 50}. In
            Python, also the `Market` itself.

    The other options are the keys of a config's [data] table, of which all may be left out:
        kind: "returns", "log_returns" or "prices". A column's name may also say log returns.
        unit: "decimal" or "percent", for returns.
        risk_free: A decimal a year, 0 by default; or a `rate`, a `column` or a `path`, with its
            unit: {"column": "IRX", "unit": "annual_percent"}. In Python, also a Series of decimals
            per period of its own, alone or as the `series` of such a dict.
        bad_returns: "refuse", "missing" or "keep", for returns that cannot be right.
        adjustments: "auto", "apply" or "ignore", for splits, dividends and delistings in the file.
        assets, exclude: Names to keep, or to leave out.
        start, end: The first and the last date, inclusive.
        periods_per_year: Inferred from the dates by default.
        table, query: For a DuckDB file with several tables: the one to read, or a SELECT.
        sheet: A name, or a number from 0. By default, the only sheet that has a table.
        where: The rows to keep, such as {"Series": "EQ"}.
        dated_by: "start" or "end": whether a weekly or slower row is dated by its period's first
            or last day. It is detected by default.
        timezone: The zone in which typed timestamps are dated: by default the file's, else UTC.
        missing_values: More cells to read as missing, such as ["halted", 0]. In float32 data, a
            code of more than six digits may not be found.
        date_column, asset_column, value_column: The headings, which overrule what is detected.
        date_format: The same for the dates, as for `strptime`: "%d/%m/%Y".
        encoding, separator, decimal: The same for a text file. The decimal mark is "." or ",".

    Example:
    >>> import pandas as pd
    >>> import rollfolio as rf
    >>> prices = pd.DataFrame({"AAA": [100, 102, 99]}, pd.bdate_range("2024-01-02", periods=3))
    >>> rf.read_returns(prices, kind="prices")["AAA"].round(4).tolist()
    [0.02, -0.0294]
    """
    import pandas as pd

    reading = checked(ReadOptions, options)
    panel = open_source(path, dataset, market, reading)
    log(panel.notes.warnings)
    index = pd.DatetimeIndex(panel.dates.astype("datetime64[us]"), name="date")
    frame = pd.DataFrame(panel.rows(0, len(index)), index=index, columns=list(panel.assets))
    remembered: dict[str, Any] = {
        "source": panel.source,
        "market": panel.market,
        "bad_returns": "keep" if panel.market else reading.bad_returns,
        "periods_per_year": panel.periods_per_year,
        "dating": panel.dating,
        "risk_free": panel.risk_free,
        "delistings": {asset: str(day) for asset, day in panel.delistings.items()},
        "days": panel.dates.astype(int).tolist(),
        "rf": panel.rf.tolist() if panel.rf.any() else None,
    }
    remembered["warnings"] = as_texts(panel.notes.warnings, remembered)
    frame.attrs[ATTRIBUTE] = json.dumps(remembered)
    if panel.zone:
        frame.attrs[zones.ATTRIBUTE] = json.dumps(panel.zone)
    return frame


def open_source(
    path: Any, dataset: str | None, market: Any, options: ReadOptions, file: Path | None = None
) -> Panel:
    """The checked panel of whichever source is given; in `file`, if there is one."""
    from rollfolio.datasets.reading.decoding import with_any_guess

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
    from rollfolio.datasets.load import inspect_source

    if dataset is None:
        return inspect_source(path, options, file)
    named = dataset_named(dataset)
    panel, findings = inspect_source(named.parquet(), named.with_rate(options), file)
    panel.source = dataset
    panel.notes.warnings[:0] = [Notice(text, "about-dataset") for text in named.notices]
    return panel, findings


def panel_of(returns: Any, risk_free: Any = None, **options: Any) -> Panel:
    """A panel from what a user passed to `backtest`, with what `read_returns` remembered."""
    remembered = json.loads(getattr(returns, "attrs", {}).get(ATTRIBUTE, "{}"))
    given = {key: value for key, value in options.items() if value is not None}
    if remembered.get("bad_returns") == "keep":
        given.setdefault("bad_returns", "keep")
    dated_by = remembered.get("dating", [None])[0]
    if dated_by and _has_remembered_dates(returns, remembered["days"]):
        given["dated_by"] = dated_by
    panel = open_source(returns, None, None, checked(ReadOptions, given | {"risk_free": risk_free}))
    if not remembered:
        return panel

    panel.source, panel.market = remembered["source"], remembered.get("market")
    panel.notes.include(as_notices(remembered["warnings"], remembered))
    delistings = remembered.get("delistings", {})
    panel.delistings = {asset: np.datetime64(day) for asset, day in delistings.items()}
    days, wanted = np.array(remembered["days"]), panel.dates.astype(int)
    first = int(np.searchsorted(days, wanted[0]))
    same_bars = np.array_equal(days[first : first + len(wanted)], wanted)
    if same_bars and "periods_per_year" not in given:
        panel.periods_per_year = remembered["periods_per_year"]
    if risk_free is None and remembered["rf"]:
        if not same_bars:
            raise DataError(
                "these returns were read with a risk-free rate, and their dates have changed "
                "since. Pass risk_free= to backtest: a Series of rates per period, or 0."
            )
        panel.rf = np.array(remembered["rf"][first : first + len(wanted)])
        panel.risk_free = remembered.get("risk_free", "as the data was read")
    return panel


def _has_remembered_dates(returns: Any, days: list[int]) -> bool:
    import pandas as pd

    if not isinstance(returns.index, pd.DatetimeIndex):
        return False
    dates = returns.index.tz_localize(None).to_numpy().astype("datetime64[D]")
    return bool(np.isin(dates.astype(int), days).all())
