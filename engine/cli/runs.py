"""`rollfolio runs` and `rollfolio compare`."""

from collections.abc import Sequence
from pathlib import Path

from rollfolio.engine.cli import terminal
from rollfolio.engine.config.plugins import load_plugins
from rollfolio.engine.store.folder import DEFAULT_ROOT, rerun_status, status_of
from rollfolio.engine.store.publishing import INCOMING, current_manifest
from rollfolio.errors import ConfigError


def list_runs(folder: Path | None) -> None:
    root, rows = folder or DEFAULT_ROOT, []
    if folder and not folder.is_dir():
        raise ConfigError(f"folder not found: {folder}")
    for place in (root, *sorted(root.glob("*"))):
        if place.name != INCOMING and (manifest := current_manifest(place)):
            started = manifest.get("started", "")[:16].replace("T", " ")
            source = manifest.get("data", {}).get("source", "")
            status, count = status_of(place, manifest), len(manifest.get("strategies", ()))
            if rerun := rerun_status(place):
                status += f" (rerun {rerun})"
            rows.append([manifest["name"], status, started, source, str(place), str(count)])
    if not rows:
        terminal.say(f"There are no runs under {root}. Try: rollfolio run demo")
        return
    headings = ["name", "status", "started (UTC)", "data", "folder", "strategies"]
    terminal.show_table(f"Runs under {root}", headings, rows, text_columns=5)


def compare_runs(
    folders: Sequence[str], out: Path, baseline: str | None, start: str | None, end: str | None
) -> None:
    from rollfolio.engine.reports.compared import check_export_name, comparison_of, export
    from rollfolio.engine.results.verdict import answer, details

    check_export_name(out)
    load_plugins([])  # an installed metric can then be measured on the shared dates
    comparison = comparison_of(folders, baseline, start, end)
    export(comparison, out)
    table = comparison.summary.join(comparison.tests[["sharpe_holm", "risk_holm"]].astype(float))
    tests = {"sharpe_holm": ("p (Sharpe)", ".3f"), "risk_holm": ("p (variance)", ".3f")}
    tests |= terminal.metric_columns(comparison.metric_names)
    terminal.warn(comparison.warnings)
    for name, run in comparison.runs.items():
        terminal.warn(f"{name}: {warning}" for warning in run.warnings)
    terminal.show_frame(
        comparison.span, table.rename_axis("strategy").reset_index(), terminal.SUMMARY | tests
    )
    terminal.show(f"\n{answer(comparison)}\n{details(comparison)}")
    terminal.say(f"Report: {out}")
