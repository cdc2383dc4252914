"""A sweep's strategies have long names, so each also has a short label for people to read."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

# As a baseline it is the risk-free rate, unless a strategy has this name.
CASH = "cash"

MOST_ITEMS = 3  # of a list


# By a swept strategy's name: its short `label`, those of its `parts`, and its varied `settings`.
Sweeps = Mapping[str, Mapping[str, Any]]


def short_label(name: str, sweeps: Sweeps) -> str:
    return str(sweeps[name]["label"]) if name in sweeps else name


def full_name(given: str, names: Collection[str], sweeps: Sweeps) -> str:
    """Return the name under which a strategy is stored, given that name or its short label."""
    labelled = (name for name, sweep in sweeps.items() if sweep["label"] == given)
    return given if given in names else next(labelled, given)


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


def described_sweeps(variants: Mapping[str, Variant]) -> Sweeps:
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
