"""`make paper`: run the study's configs, and set each figure beside the published one."""

import time

import common
import pandas as pd

from rollfolio.engine import load_run

OUT = common.ROOT / "runs" / "out"
PUBLISHED = common.ROOT / "tests" / "data" / "reference"
TABLES = [("monthly", 195), ("monthly", 173), ("daily", 964), ("daily", 1153)]


def summary_of(name: str) -> pd.DataFrame:
    print(f"Running {name}", flush=True)
    common.rollfolio("run", name, "--out", OUT / name)
    run = load_run(OUT / name)
    summary = run.summary[run.summary["strategy"] != "equal-weight"].copy()
    if run.manifest["kind"] == "backtest":
        # The published net figures leave out the last period, so ours do here too.
        returns = run.returns[run.returns["date"] < run.returns["date"].max()]
        net = (returns["net"] - returns["rf"]).groupby(returns["strategy"])
        figures = {"mean": net.mean(), "variance": net.var(), "sharpe": net.mean() / net.std()}
        for figure, values in figures.items():
            summary[f"net_{figure}"] = summary["strategy"].map(values)
    summary[["estimator", "allocator"]] = summary["strategy"].str.split("+", expand=True)
    return summary


def beside(ours: pd.DataFrame, table: str, keys: list[str]) -> None:
    """Print and save a row for each published row: ours, published, and ours / published − 1."""
    published = pd.read_csv(PUBLISHED / f"published_{table}.csv").set_index(keys)
    if "e_v" in published:
        # The printed E_V may be either measure, so both are set beside it.
        published.insert(1, "e_v_inverse", published["e_v"])
    ours = ours.set_index(keys).loc[published.index, published.columns]
    difference = (ours - published) / published.abs()
    parts = {"ours": ours, "published": published, "difference": difference}
    columns = {f"{c}_{part}": frame[c] for c in published for part, frame in parts.items()}
    pd.DataFrame(columns).to_csv(file := OUT / f"paper-{table}.csv")

    def cell(row: object, column: str) -> str:
        mine, theirs, gap = (frame[column][row] for frame in parts.values())
        return f"{mine:.4g} / {theirs:.4g} ({gap:+.1%})"

    rows = ([*row, *(cell(row, column) for column in published)] for row in published.index)
    common.print_table([*keys, *published], rows)
    print(f"\n{len(published)} rows, as ours / published (difference). Saved in {file}")


def main() -> None:
    started = time.perf_counter()
    backtests = [summary_of(f"paper-{d}-{w}").assign(data=d, window=w) for d, w in TABLES]
    study = summary_of("paper-simulation")
    beside(pd.concat(backtests), "sp500", ["data", "window", "estimator", "allocator"])
    beside(study, "simulation", ["market", "allocator", "n", "p", "estimator"])
    print(f"\n{time.perf_counter() - started:.0f} s on {common.hardware()}")


if __name__ == "__main__":
    main()
