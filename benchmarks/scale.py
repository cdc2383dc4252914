"""`make bench-scale`: 3,000 assets from long Parquet, window 504, rebalanced monthly."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import common
from synthetic import write_long

ASSETS, WINDOW = 3000, 504
ALL = ["space-weighted", "poet", "ledoit-wolf"]
# Days of history, and estimators. The first two have 2 and 20 years; the last two 20 and 200.
CASES = [(WINDOW + 454, ALL), (5040, ALL), (5040, ALL[2:]), (50_400, ALL[2:])]
CONFIG = """
estimators = {estimators}
allocators = ["gmv"]
data = {{ path = "{days}.parquet" }}
backtest = {{ window = {window}, rebalance = "monthly", cost_bps = 10 }}
"""


def measure(days: int, estimators: list[str], folder: Path) -> list[object]:
    if not (data := folder / f"{days}.parquet").exists():
        # In a process of its own: a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_long, args=(data, ASSETS, days))
        writer.start()
        writer.join()
    config, out = folder / "scale.toml", folder / f"{days}-{len(estimators)}"
    config.write_text(CONFIG.format(estimators=estimators, days=days, window=WINDOW))
    command = [Path(sys.executable).with_name("rollfolio"), "run", config, "--out", out]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    # The peak is that of the largest process, the command's own or any worker's.
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    manifest = json.loads((out / "manifest.json").read_text("utf-8"))
    times = [f"{manifest['timings'][stage]:.0f} s" for stage in ("reading", "fitting", "total")]
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    page = (out / "report.html").stat().st_size / 2**20
    rebalances = manifest["work"]["windows"] // len(estimators)
    return [
        ", ".join(estimators),
        days,
        rebalances,
        *times,
        f"{megabytes:.0f} MiB",
        f"{page:.1f} MiB",
    ]


def rows() -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from (measure(days, estimators, Path(scratch)) for days, estimators in CASES)


if __name__ == "__main__":
    print(f"{ASSETS} assets on {common.hardware()}")
    headings = [
        "estimators",
        "days",
        "rebalances",
        "reading",
        "fitting",
        "total",
        "peak memory",
        "report",
    ]
    common.print_table(headings, rows())
