"""A race's figures: its cells, their means, the tests in each market and window, and a ranking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from rollfolio.assets import Array
from rollfolio.engine.results import statistics
from rollfolio.engine.results.confidence_set import LEVEL, confidence_set_p_values
from rollfolio.engine.results.names import short_label
from rollfolio.errors import ConfigError, listed, nearest

ALL = "all"
CONTEST = ["market", "window"]
KEYS = [*CONTEST, "offset", "subset", "period", "strategy"]
TEST_COLUMNS = [*CONTEST, "strategy", "confidence_set_p", "in_confidence_set"] + [
    f"{figure}{part}"
    for figure in ("volatility_ratio", "sharpe_difference")
    for part in ("", "_low", "_high", "_p_holm")
]


@dataclass
class Losses:
    """One market and window: each strategy's net excess return and its square, summed over cells.

    Cells share their dates, so they are not independent. Only their mean on each date is tested.
    """

    cells: int = 0
    sums: dict[str, Array] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)

    def add(self, excess: Mapping[str, Array]) -> None:
        """Take one cell's strategies that finished."""
        self.cells += 1
        for name, returns in excess.items():
            self.sums[name] = self.sums.get(name, 0.0) + np.array([returns, returns**2])
            self.counts[name] = self.counts.get(name, 0) + 1

    def tests(self, baseline: str, periods_per_year: float) -> list[dict[str, Any]]:
        """Test the strategies that finished every cell."""
        means = {
            n: own / self.cells for n, own in self.sums.items() if self.counts[n] == self.cells
        }
        rows: dict[str, dict[str, Any]] = {name: {"strategy": name} for name in means}
        if not means:
            return []
        losses = np.array([own[1] for own in means.values()]).T
        is_testable = len(losses) >= statistics.FEWEST_PERIODS
        p_values = confidence_set_p_values(losses) if is_testable else np.full(len(rows), np.nan)
        for row, p_value in zip(rows.values(), p_values, strict=True):
            row |= {"confidence_set_p": p_value, "in_confidence_set": not p_value <= LEVEL}
        others = [name for name in means if name != baseline and baseline in means]
        for figure, measure in (
            ("volatility_ratio", statistics.log_variance),
            ("sharpe_difference", statistics.sharpe_ratio),
        ):
            tests = [
                statistics.paired_test_among(means[name], means[baseline], measure, len(others))
                for name in others
            ]
            adjusted = statistics.holm(np.array([test.p_value for test in tests]))
            for name, test, p_value in zip(others, tests, adjusted, strict=True):
                ends = np.array([test.estimate, test.low, test.high])
                is_risk = measure is statistics.log_variance
                ends = np.exp(ends / 2) if is_risk else ends * periods_per_year**0.5
                parts = zip(("", "_low", "_high", "_p_holm"), (*ends, p_value), strict=True)
                rows[name] |= {figure + part: float(value) for part, value in parts}
        return list(rows.values())


@dataclass(frozen=True)
class Standings:
    manifest: dict[str, Any]
    cells: pd.DataFrame
    tests: pd.DataFrame

    @cached_property
    def labelled(self) -> "Standings":
        """The same with a sweep's short labels for its names, to be shown."""
        if not (sweeps := self.manifest.get("sweeps")):
            return self
        label = partial(short_label, sweeps=sweeps)
        contenders = list(map(label, self.manifest.get("contenders", ())))
        shown = {"baseline": label(self.baseline), "contenders": contenders, "sweeps": {}}
        cells, tests = (
            t.assign(strategy=t["strategy"].map(label)) for t in (self.cells, self.tests)
        )
        return Standings(self.manifest | shown, cells, tests)

    @property
    def baseline(self) -> str:
        return str(self.manifest["baseline"])

    @property
    def warnings(self) -> list[str]:
        return list(self.manifest["data"]["warnings"])

    @property
    def periods(self) -> list[str]:
        return list(self.cells["period"].unique())

    @cached_property
    def _grid(self) -> tuple[pd.Index, pd.MultiIndex]:
        contests = pd.MultiIndex.from_frame(self.cells[CONTEST].drop_duplicates())
        return pd.Index(self.cells["strategy"].unique(), name="strategy"), contests

    def _spread(self, values: "pd.Series[Any]") -> pd.DataFrame:
        """Lay out values by strategy, market and window as a table."""
        strategies, contests = self._grid
        whole = [(name, *contest) for name in strategies for contest in contests]
        cells = values.reindex(whole).to_numpy(np.float64, na_value=np.nan)
        return pd.DataFrame(cells.reshape(len(strategies), len(contests)), strategies, contests)

    def table(self, metric: str = "annual_volatility", period: str = ALL) -> pd.DataFrame:
        figures = self.cells.drop(columns=KEYS).select_dtypes("number").columns
        for name, known, what in ((metric, figures, "figure"), (period, self.periods, "period")):
            if name not in known:
                raise ConfigError(f"the race has no {what} {name!r}. {nearest(name, known)}")
        cells = self.cells[self.cells["period"] == period]
        values = cells[metric].where(cells["status"] == "ok")
        groups = [cells[key] for key in ("strategy", *CONTEST)]
        return self._spread(values.groupby(groups).mean().mask(values.isna().groupby(groups).any()))

    def tested(self, column: str) -> pd.DataFrame:
        return self._spread(self.tests.set_index(["strategy", *CONTEST])[column])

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
        volatility = self.table()
        return volatility <= volatility.min() * (1 + 1e-12)

    def against_baseline(self, metric: str) -> "pd.Series[float]":
        """The geometric mean over markets and windows. It is NaN if any is missing."""
        table = self.table(metric)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(table.to_numpy() / table.loc[self.baseline].to_numpy())
        return pd.Series(np.exp(logs.mean(axis=1)), table.index)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        ranking = pd.DataFrame(
            {
                "ratio": self.against_baseline("annual_volatility"),
                "wins": self.is_best.sum(axis=1),
                "in_confidence_set": self.tested("in_confidence_set").fillna(0).mean(axis=1),
                "annual_turnover": self.table("annual_turnover").mean(axis=1, skipna=False),
                "annual_net_sharpe": self.table("annual_net_sharpe").mean(axis=1, skipna=False),
            }
        )
        failed = self.failures["strategy"].value_counts()
        ranking["failed_cells"] = failed.reindex(ranking.index, fill_value=0)
        return ranking.sort_values("ratio", kind="stable")

    @property
    def contest_word(self) -> str:
        contests = self._grid[1]
        has_windows = contests.get_level_values("market").has_duplicates
        return "markets and windows" if has_windows else "markets"

    def heading_of(self, market: str, window: int) -> str:
        markets = self._grid[1].get_level_values("market")
        return f"{market}, {window}" if (markets == market).sum() > 1 else market

    @cached_property
    def verdict(self) -> str:
        ranked = self.ranking.dropna(subset="ratio")
        sentences = self._on_the_leader(ranked) if len(ranked) else [self._why_no_ranking()]
        contenders = [name for name in self.manifest.get("contenders", ()) if name in ranked.index]
        sentences += [
            self._on_a_contender(n, ranked) for n in contenders[:3] if n != ranked.index[0]
        ]
        if failed := list(self.failures["strategy"].unique()):
            sentences.append(f"Not ranked, as they failed in some cells: {listed(failed, 4)}.")
        return " ".join(sentences)

    def _why_no_ranking(self) -> str:
        if self.baseline not in set(self.failures["strategy"]):
            return "No strategy can be ranked."
        return f"No strategy can be ranked, as the baseline {self.baseline} failed. Choose another."

    def _in(self, count: int) -> str:
        total = len(self._grid[1])
        if total == 1:
            return "here" if count else "nowhere"
        return f"in {'all ' if count == total else f'{count} of the '}{total} {self.contest_word}"

    def _on_the_leader(self, ranked: pd.DataFrame) -> list[str]:
        best, in_set = str(ranked.index[0]), self.tested("in_confidence_set") == 1
        first = f"{best} had the least risk"
        if best != self.baseline:
            first += f": {ranked['ratio'].iloc[0]:.1%} of the volatility of {self.baseline}"
        if len(self._grid[1]) > 1:
            first += f", and the lowest {self._in(int(ranked['wins'].iloc[0]))}"
        if self.tests["confidence_set_p"].isna().all():
            return [f"{first}.", "There are too few returns to tell that from chance."]
        rivals: Sequence[str] = [name for name in ranked.index[1:] if in_set.loc[name].all()]
        if rivals:
            second = f"Nowhere can the best be told from {listed(rivals, 3)}."
        elif len(ranked) > 1:
            rival = str(ranked.index[1])
            behind = int(np.count_nonzero(in_set.loc[best] & ~in_set.loc[rival]))
            gap = ranked["ratio"].iloc[1] / ranked["ratio"].iloc[0] - 1
            second = f"The next, {rival}, had {gap:.1%} more, "
            second += f"which is more than chance {self._in(behind)}."
        else:
            return [f"{first}."]
        return [f"{first}.", second]

    def _on_a_contender(self, name: str, ranked: pd.DataFrame) -> str:
        gap = ranked["ratio"][name] / ranked["ratio"].iloc[0] - 1
        beaten = int(np.count_nonzero(self.tested("in_confidence_set").loc[name] == 0))
        return (
            f"Your {name} is number {list(ranked.index).index(name) + 1} of {len(ranked)}, with "
            f"{gap:.1%} more volatility than the first; it is clearly beaten {self._in(beaten)}."
        )
