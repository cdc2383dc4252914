"""The commands, their flags, and their exit status."""

import atexit
import gc
import io
import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, or a bundled name such as demo.")
]
DataFile = Annotated[
    str, typer.Argument(metavar="FILE", help="Data, a dataset's name, or a config.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key: backtest.window=126."),
]
Reading = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any key of [data]: date_format=%d/%m/%Y."),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Processes; one per core by default.")]
Folder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run's folder; runs/out/NAME by default.")
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no HTML pages.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.")]
Kind = Annotated[str | None, typer.Option(help="returns, log_returns or prices.")]
Unit = Annotated[str | None, typer.Option(help="decimal (the default) or percent.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"rollfolio {version('rollfolio')}")
        raise typer.Exit


def _with_flags(kind: str | None, unit: str | None, overrides: list[str] | None) -> list[str]:
    flags = [f"data.{key}={value}" for key, value in (("kind", kind), ("unit", unit)) if value]
    return [*flags, *(overrides or [])]


@app.callback()
def common_flags(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Backtest portfolios with many assets and short histories."""


@app.command()
def run(
    config: Annotated[
        str,
        typer.Argument(metavar="CONFIG", help="A TOML file, a bundled name such as demo, or data."),
    ],
    kind: Kind = None,
    unit: Unit = None,
    out: Folder = None,
    jobs: Jobs = None,
    no_report: NoReport = False,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
) -> None:
    """Run a config, or take a first look at a data file. The same command resumes a run."""
    from rollfolio.engine.cli.running import run_config

    settings = _with_flags(kind, unit, overrides)
    raise typer.Exit(run_config(config, settings, out, jobs, not no_report, scheduler))


@app.command()
def race(
    config: Annotated[
        str, typer.Argument(metavar="CONFIG", help="A config, or a .py file with your estimators.")
    ],
    data: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A market's data. May be repeated.")
    ] = None,
    kind: Kind = None,
    unit: Unit = None,
    out: Folder = None,
    jobs: Jobs = None,
    no_report: NoReport = False,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
) -> None:
    """Say which strategy is best, over markets, windows, rebalance days and subsets of assets."""
    from rollfolio.engine.cli.running import race_config

    settings = _with_flags(kind, unit, overrides)
    raise typer.Exit(race_config(config, settings, data or [], out, jobs, not no_report, scheduler))


@app.command()
def init(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to write them; by default, this folder.")
    ] = Path(),
) -> None:
    """Write a commented config and an example plugin."""
    from rollfolio.engine.cli.listing import write_starter

    write_starter(folder)


@app.command("list")
def list_names(
    config: Annotated[str | None, typer.Argument(help="A config whose plugins to include.")] = None,
) -> None:
    """List the names and settings that a config can use."""
    from rollfolio.engine.cli.listing import show_catalogue

    show_catalogue(config)


@app.command()
def check(file: DataFile, kind: Kind = None, unit: Unit = None, overrides: Reading = None) -> None:
    """Say how a file, or a config's data and tables, are read, and what is suspect in it.

    It exits with 2 if a run would refuse the data.
    """
    from rollfolio.engine.cli.data import check_file

    check_file(file, _with_flags(kind, unit, overrides))


@app.command("import")
def import_file(
    file: DataFile,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A .parquet or .duckdb file.")],
    kind: Kind = None,
    unit: Unit = None,
    overrides: Reading = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace OUT if it exists.")
    ] = False,
) -> None:
    """Convert a file to clean returns in Parquet or DuckDB: date, asset, return, and any rf."""
    from rollfolio.engine.cli.data import convert_file

    convert_file(file, _with_flags(kind, unit, overrides), out, overwrite)


@app.command()
def runs(
    folder: Annotated[Path | None, typer.Argument(help="runs/out by default.")] = None,
) -> None:
    """List stored runs."""
    from rollfolio.engine.cli.listing import list_runs

    list_runs(folder)


@app.command()
def compare(
    folders: Annotated[list[str], typer.Argument(metavar="RUN...", help="Folders, or names.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="An .html, .csv, .xlsx or .tex file.")
    ] = Path("comparison.html"),
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="The strategy to test against.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="The first date.")] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help="The last date.")] = None,
    horizon: Annotated[
        int | None, typer.Option(min=1, metavar="BARS", help="Of the horizon volatility.")
    ] = None,
) -> None:
    """Compare stored runs, on the dates that they share. They must have the same frequency."""
    from rollfolio.engine.cli.listing import compare_runs

    compare_runs(folders, out, baseline, start, end, horizon)


@app.command()
def weights(
    config: ConfigArgument,
    holdings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Weights, values or shares by asset.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .csv, .tsv, .xlsx or .parquet file to write."),
    ] = None,
    strategy: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this strategy.")
    ] = None,
    overrides: Overrides = None,
    capital: Annotated[
        float | None, typer.Option(metavar="MONEY", help="What the account is worth.")
    ] = None,
    prices: Annotated[Path | None, typer.Option(metavar="FILE", help="Prices to trade at.")] = None,
    lot: Annotated[int, typer.Option(min=1, help="Shares are held in multiples of this.")] = 1,
    rounding: Annotated[
        str, typer.Option(help="down; or nearest, which spends the cash that is left.")
    ] = "down",
    run: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The stored run to reuse; runs/out/NAME by default."),
    ] = None,
    jobs: Jobs = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fit the last window alone; correct no forecast.")
    ] = False,
    risk: Annotated[
        bool, typer.Option("--risk", help="Say where the risk comes from, by group and by asset.")
    ] = False,
) -> None:
    """Give the portfolio to hold now, and the trades to reach it."""
    from rollfolio.engine.cli.weights import show_weights

    orders = {"holdings": holdings, "capital": capital, "prices": prices, "lot": lot}
    terms = {**orders, "rounding": rounding}
    raise typer.Exit(
        show_weights(config, overrides or [], terms, out, strategy, run, jobs, quick, risk)
    )


def _with_home(argument: str) -> str:
    """Expand ~/, which a shell leaves to us after `--out=`, in quotes, and on Windows."""
    start = r"^(--[\w-]+=)?(~.*)" if os.name == "nt" else r"^(--[\w-]+=)?(~/.*)"
    return re.sub(start, lambda found: (found[1] or "") + os.path.expanduser(found[2]), argument)  # noqa: PTH111


def main() -> None:
    """Exit status: 0 for success, 2 for bad input, 1 where a strategy or the run failed."""
    # Processes are the unit of parallelism; idle BLAS threads would only compete with them.
    for variable in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Searching the libraries' many small objects for cycles is slow, also on the way out.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A pipe on Windows has a legacy code page, which lacks Greek letters and many assets' names.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Left to read the arguments itself, Typer on Windows would expand even quoted wildcards.
        app(list(map(_with_home, sys.argv[1:])))
    except Exception as error:
        from rollfolio.engine.cli.terminal import say
        from rollfolio.errors import ConfigError, DataError, RunError

        if not isinstance(error, ConfigError | DataError | RunError | OSError | MemoryError):
            raise
        bad_input = (
            ConfigError | DataError | PermissionError | NotADirectoryError | FileNotFoundError
        )
        say(f"Error: {error or 'out of memory'}", "red")
        sys.exit(2 if isinstance(error, bad_input) else 1)
