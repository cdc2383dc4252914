"""A study's summary: each measure's mean over the replications, and paired differences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# By column: its name in words, and its definition. ŵ and Σ̂ are estimated, and w and Σ true.
MEASURES = {
    "variance_loss": (
        "Variance over the best",
        "the true variance of the estimated portfolio over the true portfolio's, ŵ′Σŵ / w′Σw",
    ),
    "e_v": ("Error of predicted variance", "|ŵ′Σ̂ŵ / w′Σw − 1|"),
    "e_v_inverse": ("Error of inverse variance", "|w′Σw / ŵ′Σ̂ŵ − 1|"),
    "e_w": ("Error of weights", "the sum of their absolute errors, ‖ŵ − w‖₁"),
    "e_r": ("Error of own risk", "its predicted less its true variance, |ŵ′(Σ̂ − Σ)ŵ|"),
    "frobenius_loss": ("Frobenius loss", "the distance between the matrices, ‖Σ̂ − Σ‖"),
    "stein_loss": ("Stein loss", "tr(Σ̂Σ⁻¹) − log det(Σ̂Σ⁻¹) − p"),
}
SETTING = ["market", "n", "p", "strategy"]
# The columns that come first, in this order.
PUBLISHED, OF_MATRICES = ["e_v", "e_v_inverse", "e_w", "e_r"], ["frobenius_loss", "stein_loss"]


def baselines_of(manifest: Mapping[str, Any], notices: pd.DataFrame) -> dict[str, str]:
    """Pair each strategy with one that has its allocator, and so its target.

    That is the one with the estimator of the study's baseline, or else the first that never failed.
    """
    strategies, failed = (
        manifest["strategies"],
        {*notices["strategy"][notices["kind"] == "failure"]},
    )
    chosen = strategies.get(manifest.get("baseline"), {}).get("estimator")
    by_allocator: dict[str, str] = {}
    for name in sorted(
        strategies, key=lambda n: (strategies[n]["estimator"] != chosen, n in failed)
    ):
        by_allocator.setdefault(strategies[name]["allocator"]["label"], name)
    return {name: by_allocator[parts["allocator"]["label"]] for name, parts in strategies.items()}


def summarise_study(
    errors: pd.DataFrame, notices: pd.DataFrame, baselines: Mapping[str, str]
) -> pd.DataFrame:
    """A mean is over the replications in which its figure is defined, and has their number."""
    failures = notices[notices["kind"] == "failure"].reindex(columns=[*SETTING, "message"])
    errors = errors.reindex(columns=[*SETTING, "replication", *MEASURES])
    rows = pd.concat([errors, failures] if len(failures) else [errors]).groupby(SETTING, sort=False)

    def means(measures: list[str]) -> pd.DataFrame:
        return rows[measures].mean().join(rows[measures].sem().add_suffix("_se"))

    summary = means(PUBLISHED).assign(replications=rows["e_w"].count())
    summary["reason"] = rows["message"].first().fillna("") if len(failures) else ""
    summary.insert(0, "status", np.where(summary["reason"] == "", "ok", "failed"))
    summary = summary.join(means(OF_MATRICES)).join(means(["variance_loss"]))
    summary = summary.join(rows[list(MEASURES)].count().add_suffix("_replications"))
    differences = _differences(errors, baselines).groupby(SETTING)
    summary = summary.join(differences.mean().add_suffix("_difference"))
    summary = summary.join(differences.sem().add_suffix("_difference_se"))
    pairs = differences.count().reindex(summary.index, fill_value=0)
    return summary.join(pairs.add_suffix("_pairs")).reset_index().astype({"n": int, "p": int})


def _differences(errors: pd.DataFrame, baselines: Mapping[str, str]) -> pd.DataFrame:
    """Each measure less the baseline's on the same draw. A baseline's own are blank."""
    keys = [*SETTING, "replication"]
    their_names = errors["strategy"].map({n: b for n, b in baselines.items() if n != b})
    their_rows = pd.MultiIndex.from_frame(errors[keys].assign(strategy=their_names))
    ours = errors.set_index(keys)
    return ours - ours.reindex(their_rows).to_numpy()
