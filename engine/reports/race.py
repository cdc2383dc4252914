"""A race as its user gets it, and as files."""

import os
from pathlib import Path

import pandas as pd

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.reports.compared import check_export_name
from rollfolio.engine.results.standings import Standings
from rollfolio.engine.store.exports import write_table
from rollfolio.engine.store.publishing import current_file
from rollfolio.engine.store.runs import complete_run
from rollfolio.errors import ConfigError, nearest


class Race:
    """What `race` returns. The constructor takes private `standings`, and is not public."""

    def __init__(self, standings: Standings) -> None:
        self._standings = standings

    @property
    def cells(self) -> pd.DataFrame:
        """A row per market, window, offset, subset, period and strategy.

        It has the summary's columns, and the estimate's log_loss, market_bias and spread_bias.
        """
        return self._standings.cells

    @property
    def ranking(self) -> pd.DataFrame:
        """By strategy, the least risky first.

        `ratio` is its volatility over the baseline's, as a geometric mean over the markets and
        windows. `wins` counts those where it is the least volatile, and `in_confidence_set` is the
        share where it cannot be told from the best. One with `failed_cells` has no ratio.
        """
        return self._standings.ranking

    @property
    def tests(self) -> pd.DataFrame:
        """By market, window and strategy: the confidence set, and paired tests on the baseline."""
        return self._standings.tests

    @property
    def verdict(self) -> str:
        """Which strategy had the least risk, and whether that is more than chance."""
        return self._standings.labelled.verdict

    @property
    def warnings(self) -> list[str]:
        """What is suspect in each market's data, and then the cells' notices."""
        return [*self._standings.warnings, *self._standings.manifest["notices"]]

    def table(self, metric: str = "annual_volatility", period: str = "all") -> pd.DataFrame:
        """Return strategies by markets and windows, as means over the offsets and subsets.

        A strategy that failed in any of those cells has NaN.

        Arguments:
            metric: A column of `cells`.
            period: The name of one of the race's periods.
        """
        return self._standings.table(metric, period)

    def assets(self, market: str, subset: int = 0) -> list[str]:
        """Return the names that were drawn.

        Arguments:
            market: The market's label.
            subset: The draw's number, from 0.
        """
        markets = self._standings.manifest["markets"]
        if market not in markets:
            raise ConfigError(f"the race has no market {market!r}. {nearest(market, markets)}")
        subsets = markets[market]["subsets"]
        if not 0 <= subset < len(subsets):
            raise ConfigError(f"{market} has the subsets 0 to {len(subsets) - 1}, not {subset}")
        return list(subsets[subset])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as .html, the cells as .csv or .xlsx, or the table as .tex.

        Arguments:
            path: The file, whose ending chooses the format.
        """
        check_export_name(Path(path))
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        _export(self._standings, Path(path))

    def __repr__(self) -> str:
        return f"{self.ranking.to_string(float_format='{:.3f}'.format)}\n{self.verdict}"

    def _repr_html_(self) -> str:
        from html import escape

        return f"<p>{escape(self.verdict)}</p>{self.ranking.to_html(float_format='{:.3f}'.format)}"


def _export(standings: Standings, path: Path) -> None:
    if path.suffix.lower() in (".html", ".htm"):
        from rollfolio.engine.reports.race_page import write_race_page

        write_race_page(standings.labelled, path)
    elif path.suffix.lower() == ".tex":
        from rollfolio.engine.reports.race_latex import write_race_latex

        write_race_latex(standings.labelled, path)
    else:
        write_table(standings.cells, path)


def write_race_files(standings: Standings, folder: Path, report: bool) -> None:
    for name, table in (("cells", standings.cells), ("tests", standings.tests)):
        with replacing(folder / f"{name}.parquet") as temporary:
            table.to_parquet(temporary, index=False)
    write_table(standings.ranking.reset_index(), folder / "summary.csv")
    for name in ("cells.csv", "race.tex", *(["report.html"] if report else [])):
        _export(standings, folder / name)


def load_race(run: str | Path) -> Race:
    """Open a race that was stored, by its folder or, as `run`, by its name under runs/out."""
    folder, manifest = complete_run(run)
    if manifest["kind"] != "race":
        raise ConfigError(f"{folder} is no race: open it with load_run")
    try:
        files = (current_file(folder, f"{name}.parquet") for name in ("cells", "tests"))
        cells, tests = (pd.read_parquet(file or folder) for file in files)
    except (OSError, ValueError) as error:
        raise ConfigError(f"{folder} is damaged ({error}). Run the race again.") from None
    return Race(Standings(manifest, cells, tests))
