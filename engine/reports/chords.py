"""Chord diagrams of partial correlations."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import pandas as pd

POSITIVE, NEGATIVE = "#2a6fdb", "#d6336c"
STRONGEST = 40
# Chords are drawn against this partial correlation at least, so that tiny ones look tiny.
FULL_WIDTH_FROM = 0.15


def strongest(edges: pd.DataFrame) -> str:
    """The strongest edges among only the assets that they join, each cluster kept together."""
    top = edges.head(STRONGEST)
    clusters: list[list[str]] = []
    for pair in zip(top["first"], top["second"], strict=True):
        touched = [cluster for cluster in clusters if set(pair) & set(cluster)]
        merged = dict.fromkeys([*(asset for cluster in touched for asset in cluster), *pair])
        clusters = [cluster for cluster in clusters if cluster not in touched] + [list(merged)]
    assets = [asset for cluster in sorted(clusters, key=len, reverse=True) for asset in cluster]
    return chord_image(top, assets, [asset[:14] for asset in assets])


def chord_image(edges: pd.DataFrame, assets: Sequence[str], labels: Sequence[str]) -> str:
    """An image as a data URL. A chord's width is the size of its partial correlation."""
    import warnings

    from matplotlib.figure import Figure
    from pycirclize import Circos

    count, position = len(assets), {asset: k + 0.5 for k, asset in enumerate(assets)}
    circos = Circos({"assets": count}, space=0)
    ring = circos.sectors[0].add_track((98, 100))
    for asset, label in zip(assets, labels, strict=True):
        ring.rect(position[asset] - 0.42, position[asset] + 0.42, fc="#5b6470", lw=0)
        if label:
            style: dict[str, Any] = {"size": 9, "orientation": "vertical", "parse_math": False}
            circos.sectors[0].text(label, position[asset], 103, **style)
    values = edges["partial_correlation"]
    full = max(FULL_WIDTH_FROM, values.abs().max() if len(values) else 0.0)
    for first, second, value in zip(edges["first"], edges["second"], values, strict=True):
        ends = position[first], position[second]
        apart = min(abs(ends[0] - ends[1]), count - abs(ends[0] - ends[1])) / count
        circos.link_line(
            ("assets", ends[0]),
            ("assets", ends[1]),
            r1=97,
            r2=97,
            height_ratio=min(0.5, 0.1 + 2 * apart),
            color=POSITIVE if value > 0 else NEGATIVE,
            lw=0.3 + 3 * abs(value) / full,
            alpha=0.75,
        )
    # A bare Figure leaves pyplot's state, and a notebook's backend, alone.
    canvas, image = Figure(figsize=(5.6, 5.6)), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # glyphs that the font lacks
        circos.plotfig(ax=canvas.add_subplot(projection="polar"))
        canvas.savefig(image, format="png", dpi=130, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
