"""From the names in a config to estimators, allocators and markets."""

import copy
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from rollfolio.datasets.errors import explain
from rollfolio.datasets.markets import Market, market_from
from rollfolio.datasets.named import dataset_named
from rollfolio.engine.config.loading import assign, with_absolute_paths
from rollfolio.engine.config.plugins import load_plugins
from rollfolio.engine.config.schema import Config
from rollfolio.engine.errors import ConfigError
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.estimators.settings import Registry
from rollfolio.strategies import Strategy
from rollfolio.strategies.base import ALLOCATORS


def resolve(config: Config, base: Path) -> tuple[list[Strategy], list[Market]]:
    """Load the plugins, then cross every estimator with every allocator."""
    load_plugins(config.plugins)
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
    return [Strategy(*pair) for pair in product(estimators, allocators)], markets


def _components(registry: Registry[Any], specs: list[Any], base: Path) -> Iterator[Any]:
    for entry in specs:
        spec = dict(entry) if isinstance(entry, dict) else {"name": entry}
        try:
            for variant, suffix in _variants(spec):
                component = with_absolute_paths(registry.build(variant), base)
                label = (component.label or variant["name"]) + (f"({suffix})" if suffix else "")
                yield component.model_copy(update={"label": label})
        except ValueError as error:
            known = isinstance(name := spec.get("name"), str) and name in registry.classes
            where = f"{registry.kind} {name!r}: " if known else ""
            raise ConfigError(where + explain(error)) from None


def _variants(spec: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Every combination in the entry's `sweep`, with the text that tells it apart."""
    sweep = _flattened(spec.pop("sweep", {}))
    for combination in product(*sweep.values()):
        variant, chosen = copy.deepcopy(spec), dict(zip(sweep, combination, strict=True))
        for key, value in chosen.items():
            assign(variant, key, value)
        shown = {k: str(v).lower() if isinstance(v, bool) else v for k, v in chosen.items()}
        yield variant, ", ".join(f"{key}={value}" for key, value in shown.items())


def _flattened(sweep: Any, prefix: str = "") -> dict[str, list[Any]]:
    if isinstance(sweep, list) and sweep and prefix:
        return {prefix.removesuffix("."): sweep}
    if not isinstance(sweep, dict):
        raise ValueError("`sweep` takes lists of values, as in sweep = { penalty = [0.8, 1, 1.5] }")
    parts = (_flattened(value, f"{prefix}{key}.") for key, value in sweep.items())
    return {key: values for part in parts for key, values in part.items()}
