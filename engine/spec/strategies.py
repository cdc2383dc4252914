"""From a config's entries to strategies: crossing, sweeps, dotted keys and relative paths.

A sweep's strategies have long names, so each also has a short label for people to read.
"""

import copy
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from rollfolio.errors import ConfigError, explain
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.settings import MOST_VARIANTS, Model, Registry, combination_label, flattened_grid
from rollfolio.strategies import Strategy
from rollfolio.strategies.base import ALLOCATORS, estimate_needed_by
from rollfolio.strategies.strategy import StrategySettings

PARTS = ("estimator", "allocator")
SIDE_FILES = ("membership", "asset_cost_bps", "groups")

# As a baseline it is the risk-free rate, unless a strategy has this name.
CASH = "cash"

MOST_ITEMS = 3  # of a list


# By a swept strategy's name: its short `label`, those of its `parts`, and its varied `settings`.
Sweeps = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Variant:
    label: str = ""
    settings: Mapping[str, str] = field(default_factory=dict)  # by dotted key
    parts: Mapping[str, str] = field(default_factory=dict)  # the estimator's and allocator's labels

    @classmethod
    def of(
        cls, name: str, chosen: Mapping[str, Any], prefix: str = "", shown: Collection[str] = ()
    ) -> "Variant":
        """Describe one combination. The keys in `shown` are already part of the `name`."""
        settings = dict(_flattened(chosen, ""))
        unshown = {key: value for key, value in settings.items() if key not in shown}
        texts = [f"{short}={unshown[key]}" for key, short in _short_keys(unshown).items()]
        label = f"{name}({', '.join(texts)})" if texts else name
        return cls(label, {prefix + key: value for key, value in settings.items()})

    def paired_with(self, allocator: "Variant") -> "Variant":
        label = "+".join(filter(None, [self.label, allocator.label]))
        parts = {"estimator": self.label, "allocator": allocator.label}
        return Variant(label, {**self.settings, **allocator.settings}, parts)


def strategies_of(
    estimator_entries: list[Any], allocator_entries: list[Any], entries: list[Any], base: Path
) -> tuple[list[Strategy], Sweeps]:
    """Cross every estimator with every allocator, and add the `entries` of [[strategies]]."""
    estimators = list(_components(ESTIMATORS, estimator_entries, base))
    allocators = list(_components(ALLOCATORS, allocator_entries, base))
    needs = (estimate_needed_by(allocator) for allocator, _ in allocators)
    if not estimators and (needy := next(filter(None, needs), None)):
        raise ConfigError(f'add an [[estimators]] table, such as name = "auto": {needy} needs one')
    if (count := len(estimators) * len(allocators)) > MOST_VARIANTS:
        raise ConfigError(
            f"`estimators` times `allocators`, with each `sweep`, is {count:,} strategies, and "
            f"the limit is {MOST_VARIANTS:,}"
        )
    pairs = product(estimators or [(None, Variant())], allocators)
    variants = [(Strategy(e, a), of_e.paired_with(of_a)) for (e, of_e), (a, of_a) in pairs]
    for number, entry in enumerate(entries):
        variants += _strategies(entry, number, base)
    sweeps = _described_sweeps({strategy.name: variant for strategy, variant in variants})
    return [strategy for strategy, _ in variants], sweeps


class _StrategyEntry(StrategySettings):
    """The keys of a [[strategies]] table."""

    label: str | None = Field(default=None, min_length=1)
    estimator: dict[str, Any] | None = None
    allocator: dict[str, Any]


def _strategies(
    entry: dict[str, Any], number: int, base: Path
) -> Iterator[tuple[Strategy, Variant]]:
    keys = copy.deepcopy(entry)
    try:
        sweep = keys["sweep"] = flattened_grid(keys.get("sweep", {}), "sweep")
        for part in (*PARTS, "trigger"):
            if isinstance(keys.get(part), str):
                keys[part] = {"name": keys[part]}
            if isinstance(keys.get(part), dict):
                inner = flattened_grid(keys[part].pop("sweep", {}), "sweep")
                sweep |= {f"{part}.{key}": values for key, values in inner.items()}
        for variant, chosen in _variants(keys):
            strategy = _strategy(variant, base)
            label = f"{strategy.name}({combination_label(chosen)})" if chosen else strategy.label
            short = Variant.of(strategy.name, chosen, shown=() if "label" in keys else PARTS)
            yield replace(strategy, label=label), short
    except ValueError as error:
        raise ConfigError(f"strategy {entry.get('label', number)!r}: {explain(error)}") from None


def _strategy(keys: dict[str, Any], base: Path) -> Strategy:
    named = {k: {"name": v} for k, v in keys.items() if k in PARTS and isinstance(v, str)}
    entry = _StrategyEntry.model_validate(keys | named)
    estimator = entry.estimator and next(_components(ESTIMATORS, [entry.estimator], base))[0]
    allocator = next(_components(ALLOCATORS, [entry.allocator], base))[0]
    if not estimator and (needy := estimate_needed_by(allocator)):
        raise ValueError(f'{needy} needs an `estimator`, such as "auto"')
    entry = with_absolute_paths(entry, base)
    terms = {key: getattr(entry, key) for key in StrategySettings.model_fields}
    return Strategy(estimator or None, allocator, entry.label, **terms)


def _components(
    registry: Registry[Any], entries: list[Any], base: Path
) -> Iterator[tuple[Any, Variant]]:
    for entry in entries:
        keys = dict(entry) if isinstance(entry, dict) else {"name": entry}
        try:
            for variant, chosen in _variants(keys):
                component = with_absolute_paths(registry.build(variant), base)
                name = component.label or variant["name"]
                label = f"{name}({combination_label(chosen)})" if chosen else name
                short = Variant.of(name, chosen, prefix=f"{registry.kind}.")
                yield component.model_copy(update={"label": label}), short
        except ValueError as error:
            known = isinstance(name := keys.get("name"), str) and name in registry.classes
            where = f"{registry.kind} {name!r}: " if known else ""
            raise ConfigError(where + explain(error)) from None


def _variants(keys: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield the entry for each combination in its `sweep`, and that combination."""
    sweep = flattened_grid(keys.pop("sweep", {}), "sweep")
    for combination in product(*sweep.values()):
        variant, chosen = copy.deepcopy(keys), dict(zip(sweep, combination, strict=True))
        for key, value in chosen.items():
            assign(variant, key, value)
        yield variant, chosen


def assign(values: Any, dotted_key: str, value: Any) -> None:
    """Set a nested key. An entry of a list is picked by its number, label or name."""
    *parents, last = dotted_key.split(".")
    for part in parents:
        if part in SIDE_FILES and isinstance(values, dict) and isinstance(values.get(part), str):
            values[part] = {"path": values[part]}
        values = _entry(values, part) if isinstance(values, list) else values.setdefault(part, {})
        if not isinstance(values, dict | list):
            raise ConfigError(f"cannot set {dotted_key}: `{part}` is not a table")
    if isinstance(values, list):
        values[values.index(_entry(values, last))] = value
    else:
        values[last] = value


def _entry(entries: list[Any], part: str) -> Any:
    if part.isdigit() and int(part) < len(entries):
        return entries[int(part)]
    if part in entries:  # a plugin that is given by its name alone
        entries[entries.index(part)] = {"name": part}
    named = [e for e in entries if isinstance(e, dict) and e.get("label", e.get("name")) == part]
    if len(named) != 1:
        raise ConfigError(f"no one entry is {part!r}: use its label, or its number from 0")
    return named[0]


def with_absolute_paths(model: Model, base: Path) -> Model:
    """Resolve every `Path` among the settings, however deep, against `base`."""

    def resolved(value: Any) -> Any:
        if isinstance(value, Path):
            return base / value.expanduser()
        if type(value) in (list, tuple):
            return type(value)(map(resolved, value))
        if type(value) is dict and any(isinstance(item, BaseModel) for item in value.values()):
            return {key: resolved(item) for key, item in value.items()}
        return with_absolute_paths(value, base) if isinstance(value, BaseModel) else value

    changed = {key: new for key, old in model if (new := resolved(old)) is not old}
    return model.model_copy(update=changed)


def short_label(name: str, sweeps: Sweeps) -> str:
    return str(sweeps[name]["label"]) if name in sweeps else name


def full_name(given: str, names: Collection[str], sweeps: Sweeps) -> str:
    """Return the name under which a strategy is stored, given that name or its short label."""
    labelled = (name for name, sweep in sweeps.items() if sweep["label"] == given)
    return given if given in names else next(labelled, given)


def _described_sweeps(variants: Mapping[str, Variant]) -> Sweeps:
    """Describe the swept strategies. A label that would be ambiguous is the full name instead."""
    swept = {name: variant for name, variant in variants.items() if variant.settings}
    counts = Counter(variant.label for variant in variants.values())
    columns = _short_keys({key: "" for variant in swept.values() for key in variant.settings})
    sweeps = {}
    for name, variant in swept.items():
        is_clear = counts[variant.label] == 1 and variant.label not in variants
        settings = {columns[key]: value for key, value in variant.settings.items()}
        short = (
            {"label": variant.label, "parts": dict(variant.parts)} if is_clear else {"label": name}
        )
        sweeps[name] = short | {"settings": settings}
    return sweeps


def _flattened(settings: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    """Yield dotted keys and their values as text. A plugin stands for its label or its name."""
    for key, value in settings.items():
        if not isinstance(value, Mapping):
            yield f"{prefix}{key}", _text(value)
        elif "label" in value:
            yield f"{prefix}{key}", str(value["label"])
        else:
            yield from [(f"{prefix}{key}", str(value["name"]))] if "name" in value else []
            yield from _flattened(
                {k: v for k, v in value.items() if k != "name"}, f"{prefix}{key}."
            )


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        parts = _flattened({"": value}, "")
        return " ".join(f"{key[1:]}={text}" if key else text for key, text in parts)
    if isinstance(value, list | tuple):
        more = f" +{len(value) - MOST_ITEMS}" if value[MOST_ITEMS:] else ""
        return f"[{' '.join(map(_text, value[:MOST_ITEMS]))}{more}]" if value else "none"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _short_keys(keys: Collection[str]) -> dict[str, str]:
    """Keep only the last part of each dotted key, where that is unique."""
    counts = Counter(key.rpartition(".")[2] for key in keys)
    return {key: last if counts[last := key.rpartition(".")[2]] == 1 else key for key in keys}
