"""Arrays along assets, and matching labelled values to assets by name, without pandas."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rollfolio.errors import listed

Array = NDArray[np.float64]
Dates = NDArray[np.datetime64]
Names = tuple[str, ...]


def asset_name(label: Any) -> str:
    """An asset's name is text. The number 10107, even as a float, is "10107"."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def by_name(values: Any) -> Any:
    """A mapping or a Series as a dict by the assets' names. Anything else stays as it is."""
    if not hasattr(values, "items"):
        return values
    named = {asset_name(asset): value for asset, value in values.items()}
    if len(named) < len(values):
        raise ValueError("lists an asset twice")
    return named


def labels_of(values: Any, axis: int = 0) -> Names | None:
    """A Series' or DataFrame's labels along an axis, or a mapping's keys; None for an array."""
    if isinstance(values, Mapping):
        return tuple(map(asset_name, values))
    axes = getattr(values, "axes", None)
    return (
        tuple(map(asset_name, axes[axis])) if isinstance(axes, list) and axis < len(axes) else None
    )


def places_by_name(names: Iterable[str]) -> dict[str, int]:
    """Each name's place. A numbered asset may have been a float, so "10107.0" is also "10107"."""
    places = {name: place for place, name in enumerate(names)}
    return {name.removesuffix(".0"): place for name, place in places.items()} | places


@lru_cache(maxsize=64)
def places_in(columns: Names, assets: Names) -> NDArray[np.intp]:
    """Each asset's place among some `columns`, or -1."""
    place = places_by_name(columns)
    return np.array([place.get(a, place.get(a.removesuffix(".0"), -1)) for a in assets], np.intp)


def positions(
    labels: Names, assets: Sequence[str], what: str, partial: bool = False
) -> NDArray[np.intp]:
    """Where each label is among `assets`. Only if `partial` may some assets have none.

    Labels 0, 1, 2 and so on that are not the assets' names are pandas' own, and mean positions.
    """
    place = places_by_name(assets)
    unknown = [label for label in labels if label not in place]
    if unknown and are_positions(labels) and len(labels) == len(assets):
        return np.array(labels).astype(np.intp)
    if unknown:
        raise ValueError(f"{what} has {listed(unknown)}, not among the assets ({listed(assets)})")
    if len(set(labels)) < len(labels):
        repeated = dict.fromkeys(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"{what} has {listed(repeated)} more than once")
    found = np.array([place[label] for label in labels], dtype=np.intp)
    if not partial and len(found) < len(assets):
        raise ValueError(f"{what} lacks {listed(np.delete(np.array(assets), found))}")
    return found


def are_positions(labels: Names) -> bool:
    return set(labels) == set(map(str, range(len(labels))))


def along(values: Any, assets: Sequence[str] | None, what: str) -> Array:
    """`values` as an array with a row for each of `assets`. One that it does not name is 0."""
    labels = labels_of(values)
    array = np.asarray(list(values.values()) if isinstance(values, Mapping) else values, np.float64)
    if labels is None or assets is None:
        return array
    aligned = np.zeros((len(assets), *array.shape[1:]))
    aligned[positions(labels, assets, what, partial=True)] = array
    return aligned


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
