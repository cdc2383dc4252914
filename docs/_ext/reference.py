"""Writes the reference as Markdown, from the docstrings, the settings' defaults and the commands.

A docstring is Markdown with two kinds of paragraph of its own. One starts with "Example:". The
other is a heading that ends in a colon, over indented lines of `key, key: what they mean`. A
config's page leaves out whatever follows "In Python, also" in such a line.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import typer
from pydantic import BaseModel

import rollfolio as rf
from rollfolio.datasets.options import RiskFree, SideFile
from rollfolio.engine.analysis.metrics import METRICS
from rollfolio.engine.cli.app import app
from rollfolio.engine.spec.config import Config, bundled
from rollfolio.engine.spec.races import RaceOptions
from rollfolio.engine.spec.spec import BacktestOptions, DataOptions, ReportOptions, StudyOptions
from rollfolio.settings import REGISTRIES, Component

Entries = list[tuple[list[str], str]]  # some keys, and what they mean
REQUIRED = inspect.Parameter.empty

PUBLIC: dict[str, Any] = {name: getattr(rf, name) for name in rf.__all__ if name != "events"}
PUBLIC |= {
    f"{name}.register": getattr(rf, name).register
    for name in ("datasets", "estimators", "strategies")
}
PUBLIC |= {f"engine.events.{name}": getattr(rf.events, name) for name in rf.events.__all__}

# By page: its title, its opening, and its names or the base class of its plugins.
PAGES: dict[str, tuple[str, str, Any]] = {
    "running": (
        "Running",
        "One portfolio, a backtest, a race, a study and today's orders.",
        "optimise optimize backtest Strategy race study compare signal_report latest_weights "
        "load_run load_race",
    ),
    "results": (
        "What comes back",
        "[Results](../results.md) explains the tables' columns.",
        "Portfolio Result Compared Race Estimate Notice",
    ),
    "data": (
        "Data and markets",
        "See [Data](../data.md) for what is read, and [Tables](../tables.md) for other dated data.",
        "read_returns Table Equity Toeplitz SparseFactor",
    ),
    "estimators": (
        "Estimators",
        "Each has the methods of `Estimator`. See also [the formulas](../methods/estimators.md), "
        "and [which to choose](../league.md).",
        rf.Estimator,
    ),
    "allocators": (
        "Allocators",
        "Below, w is the weights, μ the expected excess returns, Σ their covariance and Ω its "
        "inverse. See also [the formulas](../methods/allocators.md).",
        rf.Allocator,
    ),
    "forecasts": ("Forecasts", "Expected returns, for an allocator's `forecast`.", rf.Forecast),
    "costs": (
        "Costs",
        "For a backtest's `costs`: see [the guide](../costs.md#transaction-costs-and-slippage).",
        rf.Cost,
    ),
    "constraints": (
        "Constraints",
        "Their settings are also keys of `GMV` and its like: see [Limits](../costs.md#limits).",
        rf.Constraint,
    ),
    "triggers": ("Triggers", "See [the guide](../costs.md#triggers).", rf.Trigger),
    "plugins": ("Writing plugins", "[Plugins](../plugins.md) has the rules and examples.", None),
    "events": (
        "Events",
        f"{rf.events.__doc__}\n`rf.events` has them all.",
        " ".join(n for n in PUBLIC if ".events." in n),
    ),
    "errors": (
        "Errors",
        "All are kinds of `ValueError`, except `ContractError`, an `AssertionError`.",
        Exception,
    ),
}
# Their other members serve the reports, and are private.
PUBLIC_MEMBERS = {
    rf.Compared: "table verdict baseline save",
    rf.Race: "verdict ranking table warnings assets plot save",
}
MADE_FOR_YOU = (rf.Portfolio, rf.Result, rf.Compared, rf.Race)

# By table of a config: what has its keys, and then whose docstrings explain them.
CONFIG_TABLES: dict[str, tuple[Any, ...]] = {
    "config": (Config,),
    "data": (DataOptions, rf.read_returns),
    "backtest": (BacktestOptions, rf.backtest),
    "tables": (rf.Table,),
    "strategies": (rf.Strategy,),
    "report": (ReportOptions,),
    "race": (RaceOptions, rf.race),
    "study": (StudyOptions, rf.study),
    "risk_free": (RiskFree,),
    "side_file": (SideFile,),
}


def paragraphs(value: Any) -> list[str]:
    """Split a docstring. Text that is added to one may differ from it in its indentation."""
    first, _, rest = (value.__doc__ or "").partition("\n")
    blocks = re.split(r"\n\s*\n", f"{first}\n{textwrap.dedent(rest)}")
    return [textwrap.dedent(block).strip() for block in blocks if block.strip()]


def entries_in(paragraph: str) -> Entries:
    if not re.match(r".*:\n    \w+(, \w+)*[:,]", paragraph):
        return []
    entries = (entry.partition(": ") for entry in re.split(r"\n    (?! )", paragraph)[1:])
    return [(re.findall(r"\w+", keys), " ".join(text.split())) for keys, _, text in entries]


def markdown(text: str) -> str:
    """Link the pages that it names, and keep an asterisk outside code from starting italics."""
    text = re.sub(r"docs/([\w/]+\.md)", r"[](/\1)", text)
    return re.sub(r"(`[^`]*`)|\*", lambda found: found[1] or r"\*", text)


def defaults_of(value: Any) -> dict[str, Any]:
    if isinstance(value, type) and issubclass(value, BaseModel):
        return {
            key: REQUIRED if field.is_required() else field.get_default(call_default_factory=True)
            for key, field in value.model_fields.items()
        }
    if value in MADE_FOR_YOU or not callable(value):
        return {}
    arguments = inspect.signature(value).parameters.values()
    return {each.name: each.default for each in arguments if each.kind != each.VAR_KEYWORD}


def definitions(entries: Entries, defaults: Mapping[str, Any], owner: str, in_toml: bool) -> str:
    """List keys with their defaults. With an `owner`, each is a target for the search."""

    def term(key: str) -> str:
        default = defaults.get(key)
        if default is REQUIRED:
            return f"`{key}` (required)"
        if default in (None, (), [], {}):
            return f"`{key}`"
        if isinstance(default, Component):
            return f"`{key} = {type(default).__name__}()`"
        is_literal = in_toml or isinstance(default, str)
        return f"`{key} = {json.dumps(default) if is_literal else default}`"

    def dict_as_code(found: re.Match[str]) -> str:
        code = re.sub(r'"(\w+)": ', r"\1 = ", found[0]) if in_toml else found[0]
        return f"`{code}`"

    items = []
    for keys, meaning in entries:
        if in_toml:
            meaning = meaning.partition(" In Python, also")[0]
        meaning = re.sub(r"(?<!\S)\[?\{[^{}]*\}\]?", dict_as_code, meaning)
        targets = "".join(f"```{{setting}} {owner}.{key}\n```\n" for key in keys if owner)
        items.append(f"{targets}\n{', '.join(map(term, keys))}\n: {markdown(meaning)}\n")
    return "\n".join(items)


def explanation(value: Any, name: str, shown: dict[str, str]) -> str:
    """Its prose, its example and its keys. A list that is `shown` on the page is not repeated."""
    prose, examples, lists = [], [], []
    for paragraph in paragraphs(value):
        heading, _, rest = paragraph.partition("\n")
        if heading == "Example:":
            examples.append(f"```pycon\n{rest}\n```")
        elif not (entries := entries_in(paragraph)):
            prose.append(markdown(paragraph))
        elif len(entries) > 2 and shown.setdefault(paragraph, name) != name:
            keys = ", ".join(f"`{key}`" for keys, _ in entries for key in keys)
            lists.append(
                f"**{re.split('[,.:]', heading)[0]}**, as for `{shown[paragraph]}`: {keys}."
            )
        else:
            defaults = defaults_of(value)
            if value is rf.read_returns:
                defaults = defaults_of(DataOptions)
            owner = name if isinstance(value, type) else ""
            lists.append(f"**{heading}**\n\n{definitions(entries, defaults, owner, False)}")
    return "\n\n".join(prose + examples + lists)


def signature(value: Any) -> str:
    """Its arguments, without their types. A long list of keywords is left to the text below it."""
    is_error = isinstance(value, type) and issubclass(value, Exception)
    if is_error or value in MADE_FOR_YOU or value is rf.events.Listener:
        return ""
    arguments = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(value).parameters.values()
        if each.name != "self"
    ]
    text = str(inspect.Signature(arguments))
    if sum(each.kind == each.KEYWORD_ONLY for each in arguments) > 6:
        return text.partition("*, ")[0] + "...)"
    return re.sub(r"=(\w+)\([^()]+\)", r"=\1()", text).replace("<factory>", "...")


def members_of(cls: type) -> list[str]:
    """Its methods and properties, without those that a public base class explains."""
    if cls in PUBLIC_MEMBERS:
        return PUBLIC_MEMBERS[cls].split()
    bases = public_classes(cls)[1:]
    names = (name for each in cls.__mro__ for name in vars(each) if not name.startswith("_"))
    return [
        name
        for name in dict.fromkeys(names)
        if not any(hasattr(base, name) for base in (*bases, BaseModel, str, Exception))
        and name not in getattr(cls, "__dataclass_fields__", ())
        and not isinstance(getattr(cls, name), bool)
    ]


def public_classes(cls: type) -> list[type]:
    """Itself and its bases, where they are public, the nearest first."""
    return [each for each in cls.__mro__ if each in PUBLIC.values()]


def config_names(value: Any) -> str:
    names = (
        f"`{name}`"
        for registry in REGISTRIES
        for name, cls in registry.classes.items()
        if public_classes(cls)[0] is value is not registry.base
    )
    return ", ".join(names)


def entry(name: str, shown: dict[str, str]) -> str:
    value = PUBLIC[name]
    module, _, last = f"rollfolio.{name}".rpartition(".")
    if name == "optimize":
        text = "The same as `optimise`."
    elif value is rf.events.Listener:
        text = "Any function that takes one `Event`."
    else:
        text = explanation(value, last, shown)
    if isinstance(value, type):
        if name_in_a_config := config_names(value):
            summary, _, rest = text.partition("\n\n")
            text = f"{summary} In a config: {name_in_a_config}.\n\n{rest}"
        for member_name in members_of(value):
            member = getattr(value, member_name)
            head = f"{{py:attribute}} {member_name}"
            if inspect.isfunction(member):
                head = f"{{py:method}} {member_name}{signature(member)}"
            text += f"\n\n````{head}\n\n{explanation(member, '', {})}\n````"
    kind = "class" if isinstance(value, type) else "function"
    return f"`````{{py:{kind}}} {last}{signature(value)}\n:module: {module}\n\n{text}\n`````\n"


def names_by_page() -> dict[str, list[str]]:
    def chosen(which: Any) -> list[str]:
        if which is None or isinstance(which, str):
            return (which or "").split()
        classes = {name: each for name, each in PUBLIC.items() if isinstance(each, type)}
        names = [
            name for name, cls in classes.items() if issubclass(cls, which) and cls is not which
        ]
        return sorted(names, key=str.lower)

    pages = {page: chosen(which) for page, (_, _, which) in PAGES.items()}
    others = set(PUBLIC).difference(*pages.values())
    return pages | {"plugins": sorted(others, key=lambda name: (name[0].islower(), name))}


def catalogue(names: Iterable[str]) -> str:
    rows = []
    for name in names:
        summary = paragraphs(PUBLIC[name])[0].replace("|", r"\|")
        rows.append(f"| `{name}`<br>{config_names(PUBLIC[name])} | {summary} |\n")
    return "| class, and name in a config | what |\n| --- | --- |\n" + "".join(rows)


def python_pages() -> Iterator[tuple[str, str]]:
    for page, names in names_by_page().items():
        title, opening, _ = PAGES[page]
        shown: dict[str, str] = {}
        # GMV is the first to list the keys that the optimisers share.
        entries = [entry(name, shown) for name in sorted(names, key=lambda name: name != "GMV")]
        if len(names) > 1 and all(config_names(PUBLIC[name]) for name in names):
            entries.insert(0, catalogue(names))
        yield page, "\n".join([f"# {title}\n\n{opening}\n", *entries])
    opening = (
        "For `metrics`. The [tear-sheet](../results.md#tear-sheets) has each, and defines them."
    )
    names = ", ".join(f"`{name}`" for name in METRICS.classes)
    yield "metrics", f"# Metrics\n\n{opening} A date is given as the number YYYYMMDD.\n\n{names}\n"


def plugin_pages() -> str:
    kinds = ("estimators", "allocators", "forecasts", "constraints", "costs", "triggers")
    links = ", ".join(f"[{kind}](generated/{kind}.md)" for kind in kinds)
    return f"The settings are the same as in Python, and are listed by kind: {links}."


def python_contents() -> str:
    lines = [
        f"[{PAGES[page][0]}](generated/{page}.md)\n: {', '.join(f'`{name}`' for name in names)}\n"
        for page, names in names_by_page().items()
    ]
    lines.append("[Metrics](generated/metrics.md)\n: Those that are built in, by name.\n")
    pages = "".join(f"generated/{page}\n" for page in (*PAGES, "metrics"))
    return "\n".join([*lines, f"```{{toctree}}\n:hidden:\n\n{pages}```"]).replace(
        "engine.events.", ""
    )


def config_keys(table: str) -> str:
    """The keys of a config's table, each as the first docstring that has it explains it."""
    model, *functions = CONFIG_TABLES[table]
    # A config may leave these out, though Python may not.
    defaults = defaults_of(model) | {"name": None, "estimator": None}
    entries = [entry for paragraph in paragraphs(model) for entry in entries_in(paragraph)]
    left = set(defaults).difference(*(keys for keys, _ in entries))
    for function in functions:
        for keys, meaning in (each for text in paragraphs(function) for each in entries_in(text)):
            entries.append(([key for key in keys if key in left], meaning))
    in_python_only = ("frame_or_path", "frame", "series")
    entries = [([key for key in keys if key not in in_python_only], text) for keys, text in entries]
    return definitions([each for each in entries if each[0]], defaults, table, True)


def commands() -> str:
    group: Any = typer.main.get_command(app)
    sections = []
    for name, command in group.commands.items():
        entries, usage = [], f"rollfolio {name}"
        for each in command.params:
            if each.param_type_name == "argument":
                term = each.metavar or f"[{each.name.upper()}]"
                usage += f" {term}"
            else:
                term = each.opts[0] + (
                    "" if each.is_flag else f" {each.metavar or each.name.upper()}"
                )
            meaning = markdown(each.help)
            if term.startswith("-"):
                entries.append(f"```{{setting}} rollfolio {name} {each.opts[0]}\n```")
                meaning += f" The default is `{each.default}`." if each.default else ""
            entries.append(f"`{term}`\n: {meaning}\n")
        heading = (
            f"## rollfolio {name}\n\n{inspect.cleandoc(command.help)}\n\n```sh\n{usage}\n```\n"
        )
        sections += [heading, *entries]
    return "\n".join(sections)


def bundled_configs() -> str:
    firsts = {name: path.read_text("utf-8").partition("\n")[0] for name, path in bundled().items()}
    rows = (f"| `{name}` | {line.removeprefix('# ')} |\n" for name, line in firsts.items())
    return "| name | what |\n| --- | --- |\n" + markdown("".join(rows))


def part(name: str) -> str:
    """What stands in a page for `<!-- generated: name -->`."""
    if name in CONFIG_TABLES:
        return config_keys(name)
    if name in PAGES:
        return catalogue(names_by_page()[name])
    parts = {
        "names": python_contents,
        "plugin pages": plugin_pages,
        "commands": commands,
        "bundled": bundled_configs,
    }
    return parts[name]()


def full_name(code: str) -> str | None:
    """The public name that a piece of code refers to, if there is one."""
    name = re.sub(r"^rf\.|\(.*\)$", "", code)
    owner, dot, member = name.partition(".")
    if dot and owner in ("portfolio", "result", "race"):
        name = f"{owner.title()}.{member}"
    for candidate in (name, f"engine.events.{name}"):
        if candidate in PUBLIC or candidate.partition(".")[0] in PUBLIC:
            return f"rollfolio.{candidate}"
    return None
