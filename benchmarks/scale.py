"""`make bench-scale`: many assets, long histories and many strategies, from long Parquet.

Give some of the names in PARTS to run only those.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import common
from synthetic import write_long

WINDOW = 504
CONFIG = """
estimators = {estimators}
allocators = {allocators}
data.path = "{data}"
backtest = {{ window = {window}, rebalance = {rebalance}, cost_bps = 10 }}
{more}
"""
FROM_PYTHON = f"""
import sys
from rollfolio.engine import backtest
from rollfolio.estimators import LedoitWolf
from rollfolio.strategies import GMV, Strategy
backtest(sys.argv[1], Strategy(LedoitWolf(), GMV()), window={WINDOW}, rebalance=5).summary
"""
BOTH = '["gmv", { name = "gmv", long_only = true, label = "long" }]'
RECIPE_3, RECIPE_4 = (f'[{{ name = "auto", recipe = {recipe} }}]' for recipe in (3, 4))
Row = tuple[str, str, str]


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float  # at the peak of the largest process, the command's own or any worker's
    out: Path

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.megabytes:,.0f} MiB"


def measure(
    folder: Path,
    assets: int,
    days: int,
    estimators: str,
    *flags: object,
    command: str = "run",
    **terms: object,
) -> Usage:
    data = folder / f"{assets}-{days}.parquet"
    if not data.exists():
        # In a process of its own: a child's peak memory starts from its parent's.
        writer = multiprocessing.Process(target=write_long, args=(data, assets, days))
        writer.start()
        writer.join()
    usual = {"allocators": '["gmv"]', "window": WINDOW, "rebalance": 21, "more": ""}
    config, out = folder / "scale.toml", Path(tempfile.mkdtemp(dir=folder))
    config.write_text(CONFIG.format(estimators=estimators, data=data.name, **usual | terms))
    target = out if command == "run" else out / "weights.csv"
    line = [Path(sys.executable).with_name("rollfolio"), command, config, "--out", target, *flags]
    if command == "python":
        line = [sys.executable, "-c", FROM_PYTHON, data]
    started = time.perf_counter()
    process = subprocess.Popen(map(str, line), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Usage(time.perf_counter() - started, megabytes, out)


def ratio(one: float, other: float, unit: str) -> str:
    return f"{one:,.0f} {unit} / {other:,.0f} {unit} = {one / other:.2f}"


def notices_in(run: Path) -> str:
    """By another process, for this one's memory would count toward each later run's peak."""
    code = "import sys, pandas; print(*set(pandas.read_parquet(sys.argv[1])['kind']), sep=', ')"
    kinds = subprocess.check_output(
        [sys.executable, "-c", code, run / "notices.parquet"], text=True
    )
    return f" ({kinds.strip()})" if kinds.strip() else ""


def cores(folder: Path) -> Iterator[Row]:
    for command, rebalances in (("run", 22), ("weights", 12)):
        days = WINDOW + 21 * (rebalances - 1) + (command == "run")
        flags = ["--no-report"] if command == "run" else []
        one, two = (
            measure(
                folder, 3000, days, '["space-weighted"]', "--jobs", jobs, *flags, command=command
            )
            for jobs in (1, 2)
        )
        work = f"`rollfolio {command}`, SPACE, 3,000 assets, {rebalances} fits: one core / two"
        yield work, f"{ratio(one.seconds, two.seconds, 's')}; {two.megabytes:,.0f} MiB", "1.7"


def in_order(folder: Path) -> Iterator[Row]:
    terms = {"allocators": '[{ name = "gmv", cost_horizon = 100 }]', "rebalance": 5}
    one, two = (
        measure(folder, 500, WINDOW + 5 * 256, RECIPE_3, "--jobs", jobs, "--no-report", **terms)
        for jobs in (1, 2)
    )
    work = "recipe 3 with `cost_horizon`, 500 assets, 256 fits: one core / two"
    yield work, ratio(one.seconds, two.seconds, "s"), "1.6"


def widest(folder: Path) -> Iterator[Row]:
    for name in ("ledoit-wolf", "poet", "space-weighted", "factor-space"):
        usage = measure(folder, 10_000, WINDOW + 252, f'["{name}"]', allocators=BOTH)
        notices = notices_in(usage.out)
        work = f"{name}, 10,000 assets, 12 rebalances, unconstrained and long-only"
        yield work, f"{usage}{notices}", "6,144 MiB"


def recommended(folder: Path) -> Iterator[Row]:
    for assets in (3000, 10_000):
        usage = measure(folder, assets, WINDOW + 252, RECIPE_4, allocators=BOTH)
        work = f"recipe 4, {assets:,} assets, 12 rebalances, unconstrained and long-only"
        yield work, f"{usage}{notices_in(usage.out)}", "8,192 MiB"


def growth(folder: Path) -> Iterator[Row]:
    quick, flags = '["ledoit-wolf"]', ("--no-report", "--jobs", 1)
    short, long = (measure(folder, 500, days, quick, *flags) for days in (2000, 20_000))
    yield (
        "peak memory, 500 assets: 20,000 days / 2,000",
        ratio(long.megabytes, short.megabytes, "MiB"),
        "1.15",
    )
    few, many = (measure(folder, 500, days, quick, "--jobs", 1) for days in (2000, 20_000))
    yield "the same, with the report", ratio(many.megabytes, few.megabytes, "MiB"), "1.15"
    few, many = (measure(folder, 500, days, quick, command="python") for days in (2000, 20_000))
    work = "the same, weekly, for `backtest` on a path"
    yield work, ratio(many.megabytes, few.megabytes, "MiB"), "1.15"
    bounded = '[{ name = "gmv", exposure_bounds = { t = [-9, 9] }, long_only = true }]'
    for days, without in ((2000, short), (20_000, long)):
        table = f'tables.t.path = "500-{days}.parquet"'
        usage = measure(folder, 500, days, quick, *flags, more=table, allocators=bounded)
        work = f"the same, with / without a table as large, {days:,} days"
        yield work, ratio(usage.megabytes, without.megabytes, "MiB"), "1.3"

    def seconds(usage: Usage) -> float:
        return json.loads((usage.out / "manifest.json").read_text("utf-8"))["timings"]["total"]

    daily = {"window": 60, "rebalance": 1}
    few, many = (measure(folder, 20, 60 + n, quick, *flags, **daily) for n in (5000, 50_000))
    yield (
        "time: 50,000 rebalances / 5,000",
        ratio(1e3 * seconds(many), 1e3 * seconds(few), "ms"),
        "11",
    )
    sweeps = (f'[{{ name = "ewma", sweep.halflife = {list(range(9, 9 + n))} }}]' for n in (50, 500))
    few, many = (measure(folder, 20, 2000, sweep, *flags, window=60) for sweep in sweeps)
    yield "time: 500 strategies / 50", ratio(1e3 * seconds(many), 1e3 * seconds(few), "ms"), "11"
    page = measure(folder, 3000, 2520, quick, allocators=BOTH).out / "report.html"
    yield "report.html, 3,000 assets, ten years", f"{page.stat().st_size / 2**20:.1f} MiB", "10 MiB"


PARTS = {part.__name__: part for part in (growth, cores, in_order, widest, recommended)}

if __name__ == "__main__":
    print(common.hardware())
    with tempfile.TemporaryDirectory() as scratch:
        parts = (PARTS[name](Path(scratch)) for name in sys.argv[1:] or PARTS)
        common.print_table(["work", "measured", "target"], (row for part in parts for row in part))
