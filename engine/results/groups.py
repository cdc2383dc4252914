"""Which groups a run's assets are shown by: those of `report.groups`, or the strategies' own."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rollfolio.engine.analysis.factors import Groups
from rollfolio.engine.spec.spec import Spec
from rollfolio.errors import ConfigError, nearest
from rollfolio.notices import Notes
from rollfolio.settings import describe

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result

VIEWS = ("asset", "group", "factor")


def check_view(by: str, groups: Groups) -> None:
    if by not in VIEWS:
        raise ConfigError(f'by must be "asset", "group" or "factor": {by!r}. {nearest(by, VIEWS)}')
    if by == "group" and not groups:
        raise ConfigError(
            "there are no groups. Give them as `groups=` in Python, or `report.groups` in a config"
        )


def groups_of_spec(spec: Spec, notes: Notes) -> Groups:
    """Those that all of its strategies share, as their factors must be the same."""
    if spec.groups:
        return spec.groups  # type: ignore[no-any-return]
    stated = {s.name: _stated(describe(s.allocator)) for s in spec.strategies}
    first = next((name for name, groups in stated.items() if groups), None)
    if first is not None and any(groups not in ({}, stated[first]) for groups in stated.values()):
        notes.fact(f"The strategies have different groups. The factors are those of {first}.")
    return {} if first is None else stated[first]


def groups_of_run(run: "Result", strategies: Iterable[str]) -> dict[str, Groups]:
    """By strategy. One without groups of its own is shown by another's."""
    given: dict[str, list[str]] = {}
    for asset, group in run.groups.to_numpy():
        given.setdefault(asset, []).append(group)
    if given:
        return dict.fromkeys(strategies, given)
    stated = {n: _stated(parts["allocator"]) for n, parts in run.manifest["strategies"].items()}
    shared = next(filter(None, stated.values()), {})
    return {name: stated.get(name) or shared for name in strategies}


def _stated(plugin: Any) -> Groups:
    """The groups in an allocator's description, or else in that of the first plugin inside it."""
    if not isinstance(plugin, dict):
        return {}
    groups = plugin.get("groups")
    if isinstance(groups, dict) and groups and all(map(_is_text, groups.values())):
        return groups
    lists = (plugin.get(key) for key in ("constraints", "allocators"))
    inner = [part for parts in lists if isinstance(parts, list) for part in parts]
    return next(filter(None, map(_stated, [*inner, plugin.get("allocator")])), {})


def _is_text(group: Any) -> bool:
    """A user's plugin may have a setting of this name that means something else."""
    return all(isinstance(name, str) for name in (group if isinstance(group, list) else [group]))
