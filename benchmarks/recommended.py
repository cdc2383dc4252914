"""`auto` and a first look at a file: beside an earlier release, and beside skfolio.

The release is taken from git's history, and each side runs in a process of its own.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import common
import numpy as np
import pandas as pd
from common import seconds

from rollfolio.datasets import Equity, read_returns
from rollfolio.engine import backtest
from rollfolio.estimators import Auto
from rollfolio.strategies import GMV, Strategy

RELEASE = os.environ.get("ROLLFOLIO_BENCH_RELEASE", "6ae363a")
WINDOW, WEEK, ROUNDS = 1008, 5, 3
REBALANCES = {20: 128, 300: 32, 800: 8, 3000: 2}
DATA = Path(os.environ.get("ROLLFOLIO_DATA", "."))
COMMAND = "from rollfolio.engine.cli import main; main()"
Row = tuple[str, str, str]
# The variables under which a new process imports a version of Rollfolio.
Environment = dict[str, str]


def _is_real(assets: int) -> bool:
    return (DATA / "us_liquid.parquet").exists() and assets <= 1000


def _market(assets: int) -> pd.DataFrame:
    bars = WINDOW + WEEK * REBALANCES[assets]
    if _is_real(assets):
        whole = read_returns(DATA / "us_liquid.parquet").tail(bars).dropna(axis=1)
        returns = whole.iloc[:, np.linspace(0, whole.shape[1] - 1, assets).astype(int)]
    else:
        returns = read_returns(market=Equity(n_assets=assets, periods=bars))
    return pd.DataFrame(returns.to_numpy(), returns.index, returns.columns)


def _per_rebalance(recipe: int, returns: pd.DataFrame, long_only: bool) -> float:
    """Time a whole weekly backtest, once the kernels are loaded."""

    def run(data: pd.DataFrame) -> None:
        strategy = Strategy(Auto(recipe=recipe), GMV(long_only=long_only))
        summary = backtest(data, strategy, window=WINDOW, rebalance=WEEK).summary
        assert set(summary["status"]) == {"ok"}

    run(returns.iloc[: WINDOW + 1, :20])
    repeats = 3 if returns.shape[1] < 100 else 1
    return seconds(lambda: run(returns), repeats) * WEEK / (len(returns) - WINDOW)


def _released(folder: Path) -> Environment | None:
    """Lay the release out as it would be installed. None if git does not have it."""
    command = ["git", "-C", str(common.ROOT), "archive", RELEASE]
    if not shutil.which("git") or (done := subprocess.run(command, capture_output=True)).returncode:
        return None
    source, package = folder / "source", folder / "rollfolio"
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(source, filter="data")
    (source / "core").mkdir(exist_ok=True)
    (source / "core").rename(package)
    (package / "__init__.py").touch()
    for name in ("datasets", "engine", "estimators", "strategies", "runs"):
        (source / name).rename(package / name.replace("runs", "_runs"))
    return os.environ | {"PYTHONPATH": str(folder)}


def _in_turn(
    ours: Callable[[Environment], float],
    theirs: Callable[[Environment], float],
    release: Environment | None,
) -> tuple[float, str]:
    """Return our median time, and how it compares with the release's."""
    rounds = [(ours(dict(os.environ)), theirs(release) if release else 0) for _ in range(ROUNDS)]
    mine, released = np.median(rounds, axis=0)
    return mine, f"{released / mine:.2f} × as fast as {RELEASE}" if release else f"no {RELEASE}"


def _weekly(recipe: int, assets: int, long_only: bool) -> Callable[[Environment], float]:
    command = [sys.executable, __file__, str(recipe), str(assets), str(int(long_only))]
    return lambda environment: float(subprocess.check_output(command, env=environment))


def _against_gerber() -> Row:
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.moments import GerberCovariance
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    returns, walk = _market(300), WalkForward(train_size=WINDOW, test_size=WEEK)
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=GerberCovariance()))
    model.fit(returns[:WINDOW])

    def theirs() -> float:
        return seconds(lambda: cross_val_predict(model, returns, cv=walk)) / REBALANCES[300]

    rounds = [(_per_rebalance(3, returns, True), theirs()) for _ in range(ROUNDS)]
    mine, peer = np.median(rounds, axis=0)
    measured = f"{1e3 * mine:.0f} ms a rebalance; skfolio with Gerber {peer / mine:.1f} × ours"
    return "recipe 3, long-only, 300 assets", measured, "12 ×"


def _first_look(release: Environment | None, folder: Path) -> Row:
    file = (DATA / "us20_prices.csv").resolve()
    if not file.exists():
        returns, file = read_returns(market=Equity(n_assets=20, periods=7000)), folder / "p.csv"
        (1 + returns).cumprod().to_csv(file)
    answered = []

    def whole(environment: Environment) -> float:
        command = [sys.executable, "-c", COMMAND, "run", str(file), "--jobs", "2"]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        started, fresh = time.perf_counter(), tempfile.mkdtemp(dir=folder)
        with subprocess.Popen(command, cwd=fresh, env=environment, **streams) as process:
            for line in process.stdout:
                if b"had the least risk" in line and environment is not release:
                    answered.append(time.perf_counter() - started)
        assert process.returncode == 0
        return time.perf_counter() - started

    mine, ratio = _in_turn(whole, whole, release)
    measured = f"{mine:.1f} s, with the answer after {np.median(answered):.1f} s; {ratio}"
    return (
        f"`rollfolio run {file.name}`, on two cores, each with its own recipe",
        measured,
        "2 ×",
    )


def recommended() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        release = _released(Path(scratch))
        for recipe, assets, long_only, target in (
            (3, 20, False, "2 ×"),
            (3, 300, False, "2 ×"),
            (3, 800, False, "2 ×"),
            (4, 300, False, "1 × its recipe 3"),
            (4, 3000, True, "1.5 × its recipe 3"),
        ):
            sides = (_weekly(each, assets, long_only) for each in (recipe, 3))
            mine, ratio = _in_turn(*sides, release)
            work = f"recipe {recipe} and {'long-only ' * long_only}GMV, weekly, {WINDOW:,} days"
            source = "us_liquid" if _is_real(assets) else "synthetic"
            measured = f"{1e3 * mine:,.1f} ms a rebalance; {ratio}"
            yield f"{work} of {assets:,} assets ({source})", measured, target
        yield _against_gerber()
        yield _first_look(release, Path(scratch))


if __name__ == "__main__":
    recipe, assets, long_only = map(int, sys.argv[1:])
    print(_per_rebalance(recipe, _market(assets), bool(long_only)))
