"""The functions for scripts and notebooks."""

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import pandas as pd

from rollfolio.datasets.known_tables import Use, as_known
from rollfolio.engine.analysis.metrics import Metric
from rollfolio.engine.analysis.signals import HORIZONS, signal_quality
from rollfolio.engine.events import Listener
from rollfolio.engine.files import from_home
from rollfolio.engine.results.comparison import Compared, Runs
from rollfolio.engine.results.portfolio import Portfolio
from rollfolio.engine.results.race import Race
from rollfolio.engine.results.result import Result
from rollfolio.engine.run.one_decision import READING_KEYS, one_portfolio
from rollfolio.engine.run.progress import progress_line
from rollfolio.engine.run.races import run_race
from rollfolio.engine.run.runner import Runner
from rollfolio.engine.run.shares import OrderTerms
from rollfolio.engine.run.today import latest_orders
from rollfolio.engine.run.workers import open_workers
from rollfolio.engine.simulation.tables import describe_table, warn_of_look_ahead
from rollfolio.engine.spec.call import as_table, source_of, spec_from_call, study_from_call
from rollfolio.engine.spec.races import race_from_call
from rollfolio.engine.spec.spec import ReportOptions
from rollfolio.errors import ConfigError
from rollfolio.notices import Notice, log, prefixed
from rollfolio.settings import Plugin, checked
from rollfolio.strategies import AllocationError, Allocator, Cost, Strategy


def backtest(
    returns: Any,
    strategies: Strategy | Iterable[Strategy],
    *,
    window: int,
    rebalance: int | str | Iterable[Any] = 1,
    cost_bps: float = 0.0,
    asset_cost_bps: Any = None,
    borrow_bps: float = 0.0,
    charge_first_trade: bool = False,
    delay: int = 0,
    expanding: bool = False,
    max_window: int | None = None,
    min_history: int | None = None,
    on_ruin: Literal["stop", "continue"] = "stop",
    on_error: Literal["fail", "hold", "raise"] = "fail",
    max_gap_days: int = 14,
    min_coverage: float = 0.95,
    delisting_return: float | None = None,
    membership: Any = None,
    tables: Mapping[str, Any] | None = None,
    benchmark: Any = None,
    capital: float | None = None,
    impact: Mapping[str, Any] | None = None,
    costs: Plugin[Cost] | Iterable[Plugin[Cost]] = (),
    on_closed: Literal["wait", "freeze"] = "wait",
    metrics: Plugin[Metric] | Iterable[Plugin[Metric]] = (),
    baseline: str | None = None,
    factors: Any = None,
    horizon: int | None = None,
    groups: Any = None,
    exposures: Iterable[str] | Mapping[str, Any] = (),
    risk_free: Any = None,
    periods_per_year: float | None = None,
    bad_returns: Literal["refuse", "missing", "keep"] | None = None,
    listeners: Sequence[Listener] = (),
    jobs: int = 1,
    scheduler: Any = None,
    out: str | Path | None = None,
    progress: bool | None = None,
) -> Result:
    """Run strategies, and the equal-weight benchmark, on a rolling window of returns.

    A strategy that fails is marked so in the summary, and the others finish.

    Arguments:
        returns: Simple total returns as decimals, dates by assets, as `read_returns` gives them. Or
            whatever [data] takes: a path, which is streamed, a dataset's name, a `Market`, or a
            dict of its keys, such as {"path": "prices.csv", "kind": "prices"}.
        strategies: One `Strategy` or several.
        window: The number of bars that each estimator, forecast and "min-risk" sees. For given or
            equal weights, 1 will do.
        rebalance: Every so many bars; "weekly", "monthly", "quarterly" or "yearly"; a list of
            dates; or {"table": "w"}, for the dates on which that table's rows become known.
        cost_bps: The cost per unit traded, in basis points: 10 is 0.1%.
        asset_cost_bps: Costs by asset, which override `cost_bps`: {"AAA": 25}, or a file with
            `asset, cost_bps`. In Python, also a Series.
        borrow_bps: The fee on short positions, in basis points a year.
        charge_first_trade: Whether the first purchase has a cost and counts as turnover.
        delay: The number of bars between a decision and its trade.
        expanding: Whether each window has all bars so far. `window` is then the first one's length.
        max_window: The window expands to this many bars, and then rolls. It implies `expanding`.
        min_history: An asset is eligible once it covers the last so many bars, and its earlier
            returns are then filled in for the estimator. By default it must cover the window.
        on_ruin: "stop", or "continue" to carry the arithmetic on past a loss of everything.
        on_error: "fail"; "hold", to keep the holdings through a failed fit or allocation; or
            "raise", to let a plugin's own exception through, for a debugger.
        max_gap_days: The calendar days for which an asset without a return is closed, not delisted.
        min_coverage: The share of the window on which an asset must be listed, as a decimal.
        delisting_return: What a held asset earns when it is delisted, such as -0.3.
        membership: Who is eligible: a file with `asset, start, end`, dated lists or index weights;
            or a table's name.
        tables: Other data by name, each a `Table`, or a frame or a file of levels.
        benchmark: The name of a table of returns with one column. It is a row of the results,
            under its name, and the default baseline. In Python, also a Series.
        capital: The starting wealth, in the money of the traded values and of any fees.
        impact: Market impact: {"table": "traded_value", "coefficient": 1.0}, where the table has
            the value traded per bar. It needs `capital`.
        costs: Further `Cost` plugins, such as [{"name": "fee", "bps": 50}].
        on_closed: "wait", where an order for a closed asset is traded when it opens; or "freeze",
            which we recommend, where it keeps its weight and the others are solved around it.
        metrics: `Metric` plugins or their names, each of which adds a column to the summary.
        baseline: The strategy that the others are measured against, or "cash". By default it is
            the benchmark, else "equal-weight".
        factors: Factor returns, for `loadings` and the report: a frame, a file or a table's name.
        horizon: The bars of `horizon_volatility`: by default 21 days, 4 weeks or 1 slower bar.
        groups: Each asset's group, such as its sector, for `holdings`, `attribution` and the
            report: a mapping, a Series or a file. By default, the strategies' own.
        exposures: Characteristics that count as factors, such as size: the names of some `tables`,
            or the tables themselves by name.
        risk_free: A decimal a year, a Series of decimals per period, or a dict as in [data]. By
            default it is the one that `read_returns` gave the frame, else 0.
        periods_per_year: Inferred from the dates by default.
        bad_returns: "refuse", "missing" or "keep", for returns that cannot be right.
        listeners: Functions that receive every event, in this process.
        jobs: The number of processes that fit.
        scheduler: A Dask scheduler's address, or a client, whose workers then fit.
        out: A folder in which to store the run, with its report.
        progress: Whether work that takes over two seconds shows its progress. By default it does,
            in a terminal or a notebook.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", "gmv")
    >>> result = rf.backtest(rf.Equity(n_assets=30), strategy, window=252, rebalance="monthly")
    >>> result.summary.set_index("strategy")["annual_volatility"].round(3).to_dict()
    {'ledoit-wolf+gmv': 0.136, 'equal-weight': 0.156}
    """
    arguments = dict(locals())
    spec = spec_from_call(arguments)
    with _runner(arguments) as runner:
        result = runner.run(spec)
    log(result.warnings)
    return result


@contextmanager
def _runner(arguments: Mapping[str, Any]) -> Iterator[Runner]:
    """The runner that the `arguments` of `backtest` ask for."""
    out = None if arguments["out"] is None else from_home(arguments["out"])
    with (
        open_workers(arguments["jobs"], arguments["scheduler"]) as workers,
        progress_line(arguments["progress"]) as progress,
    ):
        yield Runner(workers, out, listeners=arguments.get("listeners", ()), progress=progress)


def _with_defaults(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    """Every argument of `backtest`, by name."""
    bound = inspect.signature(backtest).bind(*arguments, **keywords)
    bound.apply_defaults()
    return bound.arguments


def latest_weights(
    returns: Any,
    strategies: Strategy | Iterable[Strategy],
    *,
    holdings: Any = None,
    prices: Any = None,
    lot: int = 1,
    quick: bool = False,
    rounding: Literal["down", "nearest"] = "down",
    **terms: Any,
) -> pd.DataFrame:
    """Each strategy's portfolio after the last bar, as `rollfolio weights` gives it.

    The columns are date, strategy, asset, target, predicted_volatility, forecast_volatility and
    forecast_rebalances; with holdings also held, trade and cost; and with prices and a capital also
    price, shares and order. The frame's `attrs["warnings"]` has every notice, routine ones too.

    Equal weights are added as a baseline, unless a strategy fails. That one has no rows, and is
    named in a warning. If all fail, it raises `AllocationError`.

    Arguments:
        returns, strategies: As for `backtest`.
        holdings: Weights by asset; or a table or file with weights, values or shares. For reading
            options, give a dict such as {"path": "positions.csv", "cash": ["SPAXX"]}.
        prices: Prices to trade at: by asset, or a table or file by date.
        lot: Shares are held in multiples of this.
        quick: Skip the backtest where a strategy can do without. The forecast is then uncorrected.
        rounding: "down", toward zero; or "nearest", which spends the cash that this leaves.
        terms: The keywords of `backtest`. The work of a run stored in `out` is reused.

    Example:
    >>> import rollfolio as rf
    >>> prices = {"SYN0": 50.0, "SYN1": 20.0}
    >>> terms = {"window": 252, "capital": 10_000, "prices": prices}
    >>> rf.latest_weights(rf.Equity(n_assets=2), [], **terms)["order"].tolist()
    [100, 250]
    """
    arguments = _with_defaults(returns, strategies, **terms)
    spec = spec_from_call(arguments)
    wanted = OrderTerms(
        holdings, spec.capital, prices, lot, rounding, capital_asks_for_orders=False
    )
    with _runner(arguments) as runner:
        runner.out, runner.borrowed = None, runner.out
        latest = latest_orders(runner, spec, wanted, None, quick)
    warnings = list(latest.warnings)
    for orders in latest.orders:
        warnings += [prefixed(f"{orders.strategy}: ", notice) for notice in orders.warnings]
    if len(latest.failures) == len(latest.orders):
        log(warnings)
        raise AllocationError("\n".join(["there are no weights for today:", *latest.failures]))
    warnings += [Notice(failure, "failure") for failure in latest.failures]
    log(warnings)
    table = latest.table()
    table.attrs["warnings"] = warnings
    return table


def optimise(
    returns: Any,
    strategy: Strategy | Plugin[Allocator],
    window: int | None = None,
    holdings: Any = None,
    **terms: Any,
) -> Portfolio:
    """Make one decision, on the last bar, as a backtest that began there would. A failure raises.

    Arguments:
        returns: As for `backtest`. Rows without any return are dropped, and an array or a frame
            without dates is taken as daily. Or an `Estimate`, which is per period.
        strategy: A `Strategy`. An allocator will do with an `Estimate`, or if it needs none.
        window: The number of bars to use; all by default.
        holdings: What is held now, as for `latest_weights`. Trading rules and costs start there.
        terms: The keywords of `backtest` that apply to one decision, such as `cost_bps`, `tables`,
            `groups` and `exposures`; and those of `read_returns`, such as `kind`. `min_history` is
            63 by default. With an `Estimate`, `periods_per_year` is 252 by default.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> portfolio = rf.optimise(returns, rf.Strategy("ledoit-wolf", rf.GMV(long_only=True)))
    >>> portfolio.weights.round(2).to_dict()
    {'SYN0': 0.24, 'SYN1': 0.38, 'SYN2': 0.15, 'SYN3': 0.22}
    """
    reading = {key: terms.pop(key) for key in READING_KEYS & terms.keys()}
    arguments = _with_defaults(returns, strategy, window=window, **terms)
    portfolio = one_portfolio(arguments, [*terms, *reading], reading, holdings)
    log(portfolio.notices)
    return portfolio


optimize = optimise


def signal_report(returns: Any, table: Any, horizons: Iterable[int] = HORIZONS) -> pd.DataFrame:
    """Measure how well a signal ranks the returns that follow it.

    There is a row for each horizon. `ic` is the mean rank correlation between the signal, as known
    on a bar, and the compound return over the next so many bars. `t` is significant at 5% beyond
    ±1.96. `spread` is the top fifth's mean return over the horizon, less the bottom fifth's.

    Arguments:
        returns: As for `backtest`.
        table: The signal: a frame of dates by assets, a file, or a `Table` with its `lag_days`.
        horizons: Numbers of bars.

    Example:
    >>> import rollfolio as rf
    >>> market = rf.Equity(signal_ic=0.2)
    >>> report = rf.signal_report(market, market.tables()["signal"], horizons=(5, 21))
    >>> report["ic"].round(3).tolist()
    [0.029, 0.062]
    """
    given = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not given or not all(isinstance(bars, Integral) and bars > 0 for bars in given):
        raise ConfigError(f"horizons must be whole numbers of bars, from 1; got {given}")
    with TemporaryDirectory(prefix="rollfolio-") as folder:
        source = source_of(returns, {})
        panel = source.read(None if source.is_in_memory else Path(folder, "returns"))
        known, seen = as_known(as_table(table), panel, Path(folder, "table"), Use(0))
        describe_table("signal", known, seen, panel, 0, by_asset=True)
        warn_of_look_ahead("signal", known, panel)
        log(panel.notes.warnings)
        return signal_quality(known, panel, list(map(int, given)))


def compare(
    results: Runs,
    baseline: str | None = None,
    start: Any = None,
    end: Any = None,
    metrics: Plugin[Metric] | Iterable[Plugin[Metric]] = (),
    horizon: int | None = None,
) -> Compared:
    """Compare strategies on the periods that their runs share, with paired tests.

    Arguments:
        results: One `Result` or stored run's folder, or several.
        baseline: The strategy to test against. By default the first run's own.
        start, end: The first and the last date, inclusive.
        metrics: `Metric` plugins or their names, beside those that the runs had.
        horizon: The bars of `horizon_volatility`. By default the first run's own.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("ledoit-wolf", "gmv")
    >>> result = rf.backtest(rf.Equity(n_assets=4), strategy, window=252, rebalance="monthly")
    >>> rf.compare(result, start="2002-01-01").save("table.tex")
    """
    report = checked(ReportOptions, {"metrics": metrics, "horizon": horizon}, ConfigError)
    comparison = Compared(results, baseline, start, end, report.metrics, report.horizon)
    log(comparison.warnings)
    return comparison


def race(
    markets: Mapping[str, Any] | Sequence[Any],
    strategies: Strategy | Iterable[Strategy],
    *,
    window: int | None = None,
    windows: Iterable[int] | None = None,
    offsets: int = 1,
    subsets: Mapping[str, int] | None = None,
    periods: Mapping[str, Sequence[Any]] | None = None,
    seed: int = 0,
    baseline: str | None = None,
    **settings: Any,
) -> Race:
    """Backtest strategies on several markets, windows, rebalance days and subsets of the assets.

    Arguments:
        markets: By label, anything that `backtest` takes as returns. For settings of its own, give
            a dict of the keys of [data] and [backtest], whose `path` may be a frame. A list of
            datasets' names or paths will do too.
        strategies: One `Strategy` or several.
        window, windows: One window or several, for the markets that set none.
        offsets: The number of evenly spaced shifts of the rebalance day. With 3, and a rebalance
            every 21 bars, offsets 0, 1 and 2 are 0, 7 and 14 bars later.
        subsets: {"assets": 100, "count": 5} draws five sets of 100 assets from each market, the
            same for every strategy. A market with no more has one. `count` is at most 100,000.
        periods: By name, a first and a last date. Each is reported beside "all".
        seed: With a market's label, it decides the subsets.
        baseline: The strategy that the others are measured against; equal weights by default.
        settings: The other keywords of `backtest`, such as `rebalance`, `jobs` and `out`.

    Example:
    >>> import rollfolio as rf
    >>> markets = {"a": rf.Equity(n_assets=9, seed=1), "b": rf.Equity(n_assets=9, seed=2)}
    >>> strategies = [rf.Strategy("ledoit-wolf", "gmv"), rf.Strategy("diagonal", "gmv")]
    >>> race = rf.race(markets, strategies, window=252, rebalance=63, offsets=2)
    >>> race.ranking["ratio"].round(2).to_dict()
    {'ledoit-wolf+gmv': 0.89, 'diagonal+gmv': 0.93, 'equal-weight': 1.0}
    """
    arguments = _with_defaults(None, strategies, window=window, baseline=baseline, **settings)
    keys = {"windows": windows, "offsets": offsets, "subsets": subsets, "periods": periods}
    spec = race_from_call(markets, strategies, keys | {"seed": seed}, arguments)
    with _runner(arguments) as runner:
        result = run_race(runner, spec)
    log(result.warnings)
    return result


def study(
    markets: Any,
    strategies: Strategy | Iterable[Strategy],
    *,
    sizes: Iterable[Sequence[int]],
    replications: int = 100,
    seed: int = 0,
    baseline: str | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    out: str | Path | None = None,
    progress: bool | None = None,
) -> Result:
    """Measure estimators' errors against a known truth, on many draws of synthetic markets.

    The result's `errors` has each draw. Its `summary` has the means, and the paired differences
    from the baseline, with their standard errors. `save` writes them as LaTeX or as a page.

    Arguments:
        markets: A `Market`, its name or a dict of its keys; or a list of those.
        strategies: One `Strategy` or several. All see the same draws.
        sizes: Pairs of n periods and p assets, such as [[100, 50], [200, 100]].
        replications: The number of draws of each market and size, at most 1,000,000.
        seed: With the market's name, n, p and the replication, it alone decides the draws.
        baseline: A strategy's name; by default the first that never fails. Under each allocator,
            the others are compared with its estimator.
        jobs, scheduler, out, progress: As for `backtest`.

    Example:
    >>> import rollfolio as rf
    >>> strategies = [rf.Strategy("ledoit-wolf", "gmv"), rf.Strategy("sample", "gmv")]
    >>> result = rf.study("equity", strategies, sizes=[(100, 50)], replications=20)
    >>> result.summary.set_index("strategy")["variance_loss"].round(1).to_dict()
    {'ledoit-wolf+gmv': 1.5, 'sample+gmv': 2.3}
    """
    arguments = dict(locals())
    spec = study_from_call(arguments)
    with _runner(arguments) as runner:
        result = runner.run(spec)
    log(result.warnings)
    return result
