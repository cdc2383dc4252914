"""A race's result: its cells, their means, the tests in each market and window, and a ranking."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.analysis.books import RANKED, books_of, contested, fields
from rollfolio.engine.analysis.metrics import RISK_COLUMNS
from rollfolio.engine.analysis.noise import LARGEST_RATIO, denoised
from rollfolio.engine.analysis.performance import FEWEST_PERIODS
from rollfolio.engine.analysis.statistics import (
    CONFIDENCE_SET_LEVEL,
    TestedReturns,
    baseline_tests,
    confidence_set_p_values,
    squared_deviations,
)
from rollfolio.engine.files import export, from_home, write_table
from rollfolio.engine.results.manifest import complete_run, current_file
from rollfolio.engine.results.verdict import race_verdict
from rollfolio.engine.spec.strategies import short_label
from rollfolio.errors import ConfigError, nearest
from rollfolio.notices import Notice, as_notices, message_html

ALL = "all"
CONTEST = ["market", "window"]
KEYS = [*CONTEST, "offset", "subset", "period", "strategy"]
TEST_COLUMNS = [*CONTEST, "strategy", "confidence_set_p", "in_confidence_set"] + [
    f"{figure}{part}"
    for figure in ("volatility_ratio", "sharpe_difference", "horizon_ratio")
    for part in ("", "_low", "_high", "_p_holm")
]


@dataclass
class CellMeans:
    """One market and window: each strategy's returns and their squares, summed over the cells.

    Cells share their dates, so they are not independent. Only their mean on each date is tested.
    """

    horizon: int
    cells: int = 0
    sums: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, excess: Mapping[str, Array]) -> None:
        """Take the net excess returns of one cell's strategies that finished."""
        self.cells += 1
        self.counts.update(list(excess))
        for name, returns in excess.items():
            by_bar, by_horizon, _ = TestedReturns.of(returns, self.horizon)
            if name in self.sums:
                bars, horizons = self.sums[name]
                # A cell that was ruined, and went on, has no returns over the horizon.
                shared = min(by_horizon.shape[1], horizons.shape[1])
                by_bar, by_horizon = bars + by_bar, horizons[:, :shared] + by_horizon[:, :shared]
            self.sums[name] = by_bar, by_horizon

    def tests(
        self, books: "pd.Series[str]", baseline: str, periods_per_year: float
    ) -> list[dict[Any, Any]]:
        """Test the strategies that finished every cell. Each kind of book has its own set."""
        means = {
            name: TestedReturns(by_bar / self.cells, by_horizon / self.cells, self.horizon)
            for name, (by_bar, by_horizon) in self.sums.items()
            if self.counts[name] == self.cells
        }
        tests = pd.DataFrame(baseline_tests(means, baseline, periods_per_year), list(means))
        tests = tests.assign(confidence_set_p=np.nan, in_confidence_set=False)
        for names in contested(books[list(means)]):
            squares = np.array([squared_deviations(means[name].by_bar) for name in names])
            is_long = squares.shape[1] >= FEWEST_PERIODS
            p_values = confidence_set_p_values(squares) if is_long else np.full(len(names), np.nan)
            tests.loc[names, "confidence_set_p"] = p_values
            tests.loc[names, "in_confidence_set"] = ~(p_values <= CONFIDENCE_SET_LEVEL)
        return tests.reset_index(names="strategy").to_dict("records")


@dataclass(frozen=True, eq=False, repr=False)
class Race:
    """What `race` returns.

    Only `verdict`, `ranking`, `table`, `cells`, `tests`, `warnings`, `assets`, `plot` and `save`
    are public.

    `cells` has a row per market, window, offset, subset, period and strategy, with the summary's
    columns and the estimate's log_loss, market_bias and spread_bias. `tests` has, by market, window
    and strategy, the confidence set and the paired tests on the baseline.

    Example:
    >>> import rollfolio as rf
    >>> race = rf.race(["equity"], rf.Strategy("qis", "gmv"), window=252, rebalance=126)
    >>> race.table("annual_volatility").iloc[:, 0].round(3).to_dict()
    {'qis+gmv': 0.08, 'equal-weight': 0.163}
    """

    manifest: dict[str, Any]
    cells: pd.DataFrame
    tests: pd.DataFrame

    @property
    def verdict(self) -> str:
        """Which strategy had the least risk, and whether that is more than chance."""
        return race_verdict(self.labelled)

    @property
    def warnings(self) -> list[Notice]:
        """What is suspect in each market's data, and then the cells' notices."""
        return as_notices(
            [*self.manifest["data"]["warnings"], *self.manifest["notices"]], self.manifest
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to `path`: the page as .html, the cells as .csv or .xlsx, or the table as .tex."""
        from rollfolio.engine.reports.latex import race_latex
        from rollfolio.engine.reports.race import write_race_page

        page, latex = partial(write_race_page, self.labelled), partial(race_latex, self.labelled)
        export(from_home(path), page, latex, lambda: self.cells)

    def plot(self, chart: str = "turnover") -> Any:
        """Draw one of the page's charts, as a plotly figure.

        Arguments:
            chart: "turnover" for risk against turnover, "horizon" for risk at the horizon against
                risk by the bar, or "spread" for the risk in each offset and subset.
        """
        from rollfolio.engine.reports.charts import for_notebook
        from rollfolio.engine.reports.race import race_figures

        return for_notebook(race_figures(self.labelled), chart, self.manifest["data"]["synthetic"])

    def assets(self, market: str, subset: int = 0) -> list[str]:
        """Return the names that were drawn.

        Arguments:
            market: The market's label.
            subset: The draw's number, from 0.
        """
        markets = self.manifest["markets"]
        if market not in markets:
            raise ConfigError(f"the race has no market {market!r}. {nearest(market, markets)}")
        subsets = markets[market]["subsets"]
        if not 0 <= subset < len(subsets):
            raise ConfigError(f"{market} has the subsets 0 to {len(subsets) - 1}, not {subset}")
        return list(subsets[subset])

    def __repr__(self) -> str:
        table = self.ranking.to_string(na_rep="-", float_format="{:.3f}".format)
        return f"{table}\n{self.verdict}"

    def _repr_html_(self) -> str:
        table = self.ranking.to_html(na_rep="–", float_format="{:.3f}".format)
        return f"<p>{message_html(self.verdict)}</p>{table}"

    @cached_property
    def labelled(self) -> "Race":
        """The same with a sweep's short labels for its names, to be shown."""
        if not (sweeps := self.manifest.get("sweeps")):
            return self
        label = partial(short_label, sweeps=sweeps)
        contenders = list(map(label, self.manifest.get("contenders", ())))
        shown = {"baseline": label(self.baseline), "contenders": contenders, "sweeps": {}}
        cells, tests = (
            t.assign(strategy=t["strategy"].map(label)) for t in (self.cells, self.tests)
        )
        return Race(self.manifest | shown, cells, tests)

    @property
    def baseline(self) -> str:
        """The strategy that the others are measured against."""
        return str(self.manifest["baseline"])

    @property
    def periods(self) -> list[str]:
        """The names of the periods that are reported."""
        return list(self.cells["period"].unique())

    @cached_property
    def contests(self) -> pd.MultiIndex:
        """Each market and window."""
        return pd.MultiIndex.from_frame(self.cells[CONTEST].drop_duplicates())

    def _spread(self, values: "pd.Series[Any]") -> pd.DataFrame:
        """Lay out values by strategy, market and window as a table."""
        strategies = pd.Index(self.cells["strategy"].unique(), name="strategy")
        contests = self.contests
        whole = [(name, *contest) for name in strategies for contest in contests]
        cells = values.reindex(whole).to_numpy(np.float64, na_value=np.nan)
        return pd.DataFrame(cells.reshape(len(strategies), len(contests)), strategies, contests)

    def table(self, metric: str = "annual_volatility", period: str = ALL) -> pd.DataFrame:
        """Return strategies by markets and windows, as means over the offsets and subsets.

        A strategy that failed in any of those cells has NaN.

        Arguments:
            metric: A column of `cells`.
            period: The name of one of the race's periods.
        """
        figures = self.cells.drop(columns=KEYS).select_dtypes("number").columns
        for name, known, what in ((metric, figures, "figure"), (period, self.periods, "period")):
            if name not in known:
                raise ConfigError(f"the race has no {what} {name!r}. {nearest(name, known)}")
        cells = self.cells[self.cells["period"] == period]
        values = cells[metric].where(cells["status"] == "ok")
        groups = [cells[key] for key in ("strategy", *CONTEST)]
        return self._spread(values.groupby(groups).mean().mask(values.isna().groupby(groups).any()))

    def tested(self, column: str) -> pd.DataFrame:
        """A `column` of `tests`, laid out as `table` is."""
        tests = self.tests.set_index(["strategy", *CONTEST])
        return self._spread(tests.reindex(columns=[column])[column])  # a stored race may lack it

    @cached_property
    def horizons(self) -> list[int]:
        """The markets' horizons, in bars. A race that was stored without them has none."""
        return sorted({m["horizon"] for m in self.manifest["markets"].values() if "horizon" in m})

    @property
    def horizon_words(self) -> str:
        """The horizons, as in "21 bars"."""
        bars = " or ".join(map(str, reversed(self.horizons)))
        unit = "bar" if self.horizons[:1] == [1] else "bars"
        return f"{bars} {unit}" + ", by market" * (len(self.horizons) > 1)

    @cached_property
    def books(self) -> "pd.Series[str]":
        """The kind of book, by strategy, market and window."""
        return self._books_by(["strategy", *CONTEST])

    def _books_by(self, keys: list[str]) -> "pd.Series[str]":
        cells = self.cells[self.cells["period"] == ALL]
        if not self.horizons:  # in so old a race, such a column is a user's metric
            cells = cells.drop(columns=RISK_COLUMNS, errors="ignore")
        return books_of(cells, keys)

    @cached_property
    def is_like_the_baseline(self) -> pd.DataFrame:
        """By strategy, market and window: whether a gap to the baseline can be a finding."""
        kinds = self._spread(self.books.map({kind: k for k, kind in enumerate(RANKED)}))
        return kinds == kinds.loc[self.baseline]

    @cached_property
    def failures(self) -> pd.DataFrame:
        """The cells in which a strategy failed or was ruined."""
        return self.cells[(self.cells["period"] == ALL) & (self.cells["status"] != "ok")]

    @cached_property
    def has_failed(self) -> pd.DataFrame:
        """By strategy, market and window. A benchmark that a market lacks has not failed."""
        return self._spread(self.failures.groupby(["strategy", *CONTEST]).size()) > 0

    @cached_property
    def is_best(self) -> pd.DataFrame:
        """By strategy, market and window: whether it had the least volatility of its kind."""
        volatility = self.table()
        least = np.full(volatility.shape, np.nan)
        for column, contest in enumerate(self.contests):
            risks = volatility.iloc[:, column].dropna()
            for names in contested(self.books.xs(contest, level=(1, 2))[risks.index]):
                least[volatility.index.isin(names), column] = risks[names].min()
        return volatility.le(least * (1 + 1e-12))

    def against_baseline(self, metric: str, with_horizon: bool = False) -> "pd.Series[float]":
        """A `metric`'s ratio, as a geometric mean over markets and windows. NaN if any has none.

        `with_horizon` leaves out the markets that are too short for risk at the horizon.
        """
        table = denoised(self.table(metric))
        if with_horizon and (is_long := self.table("horizon_volatility").notna().any()).any():
            table = table.loc[:, is_long]
        theirs = table.loc[self.baseline].replace(0.0, np.nan)
        ratios = table.to_numpy() / theirs.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(np.where(ratios > LARGEST_RATIO, np.nan, ratios))
        return pd.Series(np.exp(logs.mean(axis=1)), table.index)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """By strategy, the least risky first.

        `ratio` is its volatility over the baseline's, as a geometric mean over the markets and
        windows. `wins` counts those where it is the least volatile, and `in_confidence_set` is the
        share where it cannot be told from the best. `horizon_ratio` is the ratio at the horizon.
        Each kind of `book` is ranked apart. One that held cash or has `failed_cells` has no ratio.
        """
        books = self._books_by(["strategy"])
        is_ranked = books.isin(RANKED) & (books[self.baseline] in RANKED)
        ranking = pd.DataFrame(
            {
                "ratio": self.against_baseline("annual_volatility").where(is_ranked),
                "wins": self.is_best.sum(axis=1),
                "in_confidence_set": self.tested("in_confidence_set").fillna(0).mean(axis=1),
                "annual_turnover": self.table("annual_turnover").mean(axis=1, skipna=False),
                "annual_net_sharpe": self.table("annual_net_sharpe").mean(axis=1, skipna=False),
            }
        )
        failed = self.failures["strategy"].value_counts()
        ranking["failed_cells"] = failed.reindex(ranking.index, fill_value=0)
        at_horizon = self.against_baseline("horizon_volatility", True) if self.horizons else np.nan
        ranking = ranking.assign(horizon_ratio=at_horizon, book=books)
        ranking["horizon_ratio"] = ranking["horizon_ratio"].where(ranking["ratio"].notna())
        ranked = ranking.dropna(subset="ratio").sort_values("ratio", kind="stable")
        order = [name for names in fields(ranked["book"]).values() for name in names]
        return pd.concat([ranking.loc[order], ranking.drop(order)])

    @property
    def contest_word(self) -> str:
        """What the columns of `table` are, in words."""
        has_windows = self.contests.get_level_values("market").has_duplicates
        return "markets and windows" if has_windows else "markets"

    def heading_of(self, market: str, window: int) -> str:
        """A column's heading: its `market`, and its `window` if that market has several."""
        markets = self.contests.get_level_values("market")
        return f"{market}, {window}" if (markets == market).sum() > 1 else market


def write_race_files(race: Race, folder: Path, report: bool) -> None:
    write_table(race.cells, folder / "cells.parquet")
    write_table(race.tests, folder / "tests.parquet")
    write_table(race.ranking.reset_index(), folder / "summary.csv")
    for name in ("cells.csv", "race.tex", *(["report.html"] if report else [])):
        race.save(folder / name)


def load_race(run: str | Path) -> Race:
    """Open a race that was stored, by its folder or, as `run`, by its name under runs/out.

    Example:
    >>> import rollfolio as rf
    >>> strategy = rf.Strategy("qis", "gmv")
    >>> stored = rf.race(["equity"], strategy, window=252, rebalance=126, out="my-race")
    >>> rf.load_race("my-race").verdict == stored.verdict
    True
    """
    folder, manifest = complete_run(run)
    if manifest["kind"] != "race":
        raise ConfigError(f"{folder} is no race: open it with load_run")
    try:
        files = (current_file(folder, f"{name}.parquet") for name in ("cells", "tests"))
        cells, tests = (pd.read_parquet(file or folder) for file in files)
    except (OSError, ValueError) as error:
        raise ConfigError(f"{folder} is damaged ({error}). Run the race again.") from None
    return Race(manifest, cells, tests)
