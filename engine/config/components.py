"""From the names in a config to estimators, allocators and markets."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from pathlib import Path
from typing import Any

from pydantic import Field

from rollfolio.datasets.named import dataset_named
from rollfolio.datasets.synthetic.market import Market, market_from
from rollfolio.engine.config.loading import assign, with_absolute_paths
from rollfolio.engine.config.schema import Config
from rollfolio.engine.config.sweeps import Variant, described_sweeps
from rollfolio.engine.results.names import Sweeps
from rollfolio.errors import ConfigError, explain
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.settings import Registry, combination_label, flattened_grid
from rollfolio.strategies import Strategy
from rollfolio.strategies.base import ALLOCATORS
from rollfolio.strategies.strategy import StrategySettings

PARTS = ("estimator", "allocator")


def resolve(config: Config, base: Path) -> tuple[list[Strategy], Sweeps, list[Market]]:
    """Cross every estimator with every allocator, and add [[strategies]]."""
    estimators = list(_components(ESTIMATORS, config.estimators, base))
    allocators = list(_components(ALLOCATORS, config.allocators, base))
    if config.data.dataset is not None:
        dataset_named(config.data.dataset)
    market = config.data.market
    try:
        specs = [] if market is None else market if isinstance(market, list) else [market]
        markets = [with_absolute_paths(market_from(spec), base) for spec in specs]
    except ValueError as error:
        raise ConfigError(f"data.market: {explain(error)}") from None
    if not estimators and any(allocator.needs_estimate for allocator, _ in allocators):
        raise ConfigError('add an [[estimators]] table, such as name = "auto"')
    pairs = product(estimators or [(None, Variant())], allocators)
    crossed = [(Strategy(e, a), of_e.paired_with(of_a)) for (e, of_e), (a, of_a) in pairs]
    entries = (_strategies(spec, number, base) for number, spec in enumerate(config.strategies))
    variants = [*crossed, *chain.from_iterable(entries)]
    sweeps = described_sweeps({strategy.name: variant for strategy, variant in variants})
    return [strategy for strategy, _ in variants], sweeps, markets


class _Entry(StrategySettings):
    """The keys of a [[strategies]] table."""

    label: str | None = Field(default=None, min_length=1)
    estimator: dict[str, Any] | None = None
    allocator: dict[str, Any]


def _strategies(
    entry: dict[str, Any], number: int, base: Path
) -> Iterator[tuple[Strategy, Variant]]:
    spec = copy.deepcopy(entry)
    try:
        sweep = spec["sweep"] = flattened_grid(spec.get("sweep", {}), "sweep")
        for part in (*PARTS, "trigger"):
            if isinstance(spec.get(part), str):
                spec[part] = {"name": spec[part]}
            if isinstance(spec.get(part), dict):
                own = flattened_grid(spec[part].pop("sweep", {}), "sweep")
                sweep |= {f"{part}.{key}": values for key, values in own.items()}
        for variant, chosen in _variants(spec):
            strategy = _strategy(variant, base)
            label = f"{strategy.name}({combination_label(chosen)})" if chosen else strategy.label
            short = Variant.of(strategy.name, chosen, shown=() if "label" in spec else PARTS)
            yield replace(strategy, label=label), short
    except ValueError as error:
        raise ConfigError(f"strategy {entry.get('label', number)!r}: {explain(error)}") from None


def _strategy(spec: dict[str, Any], base: Path) -> Strategy:
    named = {k: {"name": v} for k, v in spec.items() if k in PARTS and isinstance(v, str)}
    entry = _Entry.model_validate(spec | named)
    estimator = entry.estimator and next(_components(ESTIMATORS, [entry.estimator], base))[0]
    allocator = next(_components(ALLOCATORS, [entry.allocator], base))[0]
    if not estimator and allocator.needs_estimate:
        raise ValueError(f'{allocator.display_name} needs an `estimator`, such as "auto"')
    entry = with_absolute_paths(entry, base)
    terms = {key: getattr(entry, key) for key in StrategySettings.model_fields}
    return Strategy(estimator or None, allocator, entry.label, **terms)


def _components(
    registry: Registry[Any], specs: list[Any], base: Path
) -> Iterator[tuple[Any, Variant]]:
    for entry in specs:
        spec = dict(entry) if isinstance(entry, dict) else {"name": entry}
        try:
            for variant, chosen in _variants(spec):
                component = with_absolute_paths(registry.build(variant), base)
                name = component.label or variant["name"]
                label = f"{name}({combination_label(chosen)})" if chosen else name
                short = Variant.of(name, chosen, prefix=f"{registry.kind}.")
                yield component.model_copy(update={"label": label}), short
        except ValueError as error:
            known = isinstance(name := spec.get("name"), str) and name in registry.classes
            where = f"{registry.kind} {name!r}: " if known else ""
            raise ConfigError(where + explain(error)) from None


def _variants(spec: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield the entry for each combination in its `sweep`, and that combination."""
    sweep = flattened_grid(spec.pop("sweep", {}), "sweep")
    for combination in product(*sweep.values()):
        variant, chosen = copy.deepcopy(spec), dict(zip(sweep, combination, strict=True))
        for key, value in chosen.items():
            assign(variant, key, value)
        yield variant, chosen
