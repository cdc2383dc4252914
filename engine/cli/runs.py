"""`rollfolio runs` and `rollfolio compare`."""

from collections.abc import Sequence
from pathlib import Path

from rollfolio.engine.cli import terminal
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.store.folder import DEFAULT_ROOT, status_of
from rollfolio.engine.store.manifest import read_manifest


def list_runs(folder: Path | None) -> None:
    root, rows = folder or DEFAULT_ROOT, []
    if folder and not folder.is_dir():
        raise ConfigError(f"folder not found: {folder}")
    for place in (root, *sorted(root.glob("*"))):
        if manifest := read_manifest(place):
            started = manifest.get("started", "")[:16].replace("T", " ")
            source = manifest.get("data", {}).get("source", "")
            status, count = status_of(place, manifest), len(manifest.get("strategies", ()))
            rows.append([manifest["name"], status, started, source, str(place), str(count)])
    if not rows:
        terminal.say(f"There are no runs under {root}. Try: rollfolio run demo")
        return
    headings = ["name", "status", "started (UTC)", "data", "folder", "strategies"]
    terminal.show_table(f"Runs under {root}", headings, rows, text_columns=5)


def compare_runs(folders: Sequence[str], out: Path, baseline: str | None) -> None:
    from rollfolio.engine.reports.pages import write_comparison
    from rollfolio.engine.results.comparison import Comparison
    from rollfolio.engine.store.runs import load_run

    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise ConfigError(f"--out must name an .html file, not {out}")
    comparison = Comparison([load_run(folder) for folder in folders], baseline)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_comparison(comparison, out)
    table = comparison.summary.join(comparison.tests[["sharpe_holm", "risk_holm"]].astype(float))
    tests = {"sharpe_holm": ("p (Sharpe)", ".3f"), "risk_holm": ("p (variance)", ".3f")}
    for name, run in comparison.runs.items():
        terminal.warn(f"{name}: {warning}" for warning in run.warnings)
    terminal.show_frame(
        comparison.span, table.rename_axis("strategy").reset_index(), terminal.SUMMARY | tests
    )
    terminal.show(comparison.conclusion())
    terminal.say(f"Report: {out}")
