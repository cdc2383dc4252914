"""Immutable settings that a config can name, plugins' base class, and their registries."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_serializer,
    model_validator,
)

from rollfolio.errors import ConfigError, DataError, SettingsError, explain, nearest, plain_text
from rollfolio.notices import Notice, log

Model = TypeVar("Model", bound=BaseModel)
Class = TypeVar("Class", bound=type[Any])
# A plugin as an argument: the object, its name, a dict of its keys or, for some kinds, a function.
Plugin: TypeAlias = Model | str | Mapping[str, Any] | Callable[..., Any]

# The most that numpy and the kernels can count to.
LARGEST_COUNT = sys.maxsize
# More strategies, candidates or draws of assets than this could not even be set up quickly.
MOST_VARIANTS = 100_000


class Settings(BaseModel):
    """Frozen fields that refuse an unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    if not TYPE_CHECKING:  # checkers must go on seeing the fields as the arguments

        def __init__(self, /, **settings):
            try:
                super().__init__(**settings)
            except ValidationError as error:
                raise SettingsError.of(error) from None

        __init__.__pydantic_base_init__ = True  # validating a table need not come through here

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {nearest(key, cls.model_fields)}")
        return values


@dataclass(frozen=True)
class Slip:
    """A setting whose `value` means `reading`, where the setting `meant` was probably intended."""

    key: str
    value: object
    reading: str
    meant: str

    @classmethod
    def of_percent(cls, key: str, value: float) -> "Slip":
        return cls(key, value, f"{value:,.0%}", f"{key} = {value / 100:g}")

    def __str__(self) -> str:
        value = f"{self.value:g}" if isinstance(self.value, float) else self.value
        return f"{self.key} = {value} means {self.reading}. Did you mean {self.meant}?"


@dataclass(frozen=True)
class TableUse:
    """A setting, `key`, names a `table`, which it takes as `role`."""

    key: str
    table: str
    role: Literal["values", "amounts", "traded", "index", "signal", "portfolio", "factors"] = (
        "values"
    )


class Component(Settings):
    """A plugin of any kind: an estimator, an allocator, a cost and so on."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    label: str | None = Field(default=None, min_length=1, description="its name in the results")

    @property
    def display_name(self) -> str:
        """The label, or else the name that the class is registered under."""
        return self.label or self._default_label()

    def _likely_slips(self, periods_per_year: float) -> Iterator["Slip"]:
        """Find settings that are allowed, but were probably meant in another unit."""
        return iter(())

    def _tables_read(self) -> Iterator[TableUse]:
        return iter(())

    def _assets_named(self) -> Iterator[tuple[str, list[str]]]:
        return iter(())

    def _implied_parts(self) -> Iterable[Any]:
        """Return what it builds from its settings: other components, or a library's objects."""
        return ()

    def _default_label(self) -> str:
        return str(vars(type(self)).get("_registered_name", type(self).__name__))


class PlainFunction(Component):
    """A user's function, standing in for a plugin."""

    function: Callable[..., Any]

    @field_serializer("function")
    def _describe(self, function: Any) -> str:
        return self._default_label()

    def _default_label(self) -> str:
        function = getattr(self.function, "func", self.function)  # as in a functools.partial
        return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


REGISTRIES: list["Registry[Any]"] = []


# These were built in after the first release, so a user's plugin may have the name. It keeps it.
LATER_NAMES = ("gerber", "lead-lag", "constrained", "mix", "min-risk")


class Registry(Generic[Model]):
    """The subclasses of `base` that a config may use, by name.

    `of_function` is the one that wraps a plain function, if this kind of plugin may be one.
    """

    def __init__(
        self, kind: str, base: type[Any], of_function: type[PlainFunction] | None = None
    ) -> None:
        self.kind, self.base, self.of_function = kind, base, of_function
        self.classes: dict[str, type[Model]] = {}
        REGISTRIES.append(self)

    def register(self, name: str) -> Callable[[Class], Class]:
        """A class decorator that makes the class usable as `name` in any config."""
        if not isinstance(name, str):
            raise TypeError('register takes a name: write @register("my-name")')

        def decorate(cls: Class) -> Class:
            if not issubclass(cls, self.base):
                raise TypeError(f"{cls.__name__} must subclass {self.base.__name__}")
            taken = self.classes.get(name, cls)
            # A notebook cell that runs twice defines the same class again.
            is_same = (taken.__module__, taken.__name__) == (cls.__module__, cls.__name__)
            if name in LATER_NAMES and taken.__module__.startswith("rollfolio.") and not is_same:
                text = f"The {self.kind} name {name!r} now means {cls.__name__}, not the built-in."
                log([Notice(text, "built-in-replaced")])
            elif not is_same:
                raise ValueError(f"the {self.kind} name {name!r} is taken by {taken.__name__}")
            type.__setattr__(cls, "_registered_name", name)
            self.classes[name] = cls
            return cls

        return decorate

    def build(self, spec: Any) -> Any:
        """The plugin that a name, a table with a `name`, or a function stands for."""
        if isinstance(spec, self.base):
            return spec
        if self.of_function and _is_function(spec):
            return self.of_function(function=spec)
        settings = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
        name = settings.pop("name", None)
        if not isinstance(name, str):
            raise ValueError(f"each {self.kind} needs a `name`: {', '.join(sorted(self.classes))}")
        if name not in self.classes:
            raise ValueError(f"unknown {self.kind} {name!r}. {nearest(name, self.classes)}")
        return self.classes[name].model_validate(settings)

    def from_argument(self, spec: Any) -> Any:
        """The same for a function's argument. What describes no plugin is returned as it is."""
        is_function = self.of_function and _is_function(spec)
        try:
            return self.build(spec) if is_function or isinstance(spec, str | Mapping) else spec
        except ValueError as error:
            raise ConfigError(explain(error)) from None


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)


def is_built_in(component: object) -> bool:
    is_ours = type(component).__module__.startswith("rollfolio.")
    return is_ours and not isinstance(component, PlainFunction)


def implied_parts(value: BaseModel) -> list[Any]:
    return list(value._implied_parts()) if isinstance(value, Component) else []


def parts_of(value: Any) -> Iterator[BaseModel]:
    """A component and those inside it."""
    if isinstance(value, BaseModel):
        yield value
        value = [*dict(value).values(), *implied_parts(value)]
    for item in value if isinstance(value, list | tuple) else ():
        yield from parts_of(item)


def likely_slips(component: Component, periods_per_year: float) -> Iterator[Slip]:
    """The slips of unit in a component and in those inside it."""
    for part in parts_of(component):
        if isinstance(part, Component):
            yield from part._likely_slips(periods_per_year)


def percent_slips(settings: BaseModel, **percent_from: float) -> Iterator[Slip]:
    """Yield a slip for each setting that is so large that it was probably written in percent."""
    for key, least in percent_from.items():
        if abs(getattr(settings, key) or 0) >= least:
            yield Slip.of_percent(key, getattr(settings, key))


def assets_named(component: Component) -> Iterator[tuple[str, list[str]]]:
    """Yield each setting that names assets, and those, so that a misspelt one can be shown."""
    for part in parts_of(component):
        if isinstance(part, Component):
            yield from part._assets_named()


def flattened_grid(grid: Any, name: str, prefix: str = "") -> dict[str, list[Any]]:
    """Nested tables of lists, as the lists by dotted key. `name` is the setting that holds them."""
    if prefix and isinstance(grid, Iterable) and not isinstance(grid, str | Mapping):
        some = islice(grid, MOST_VARIANTS + 1)
        values = [value.item() if hasattr(value, "item") else value for value in some]
        if values:
            return {prefix.removesuffix("."): values}
    if not isinstance(grid, Mapping):
        raise ValueError(
            f"`{name}` takes lists of values, as in {name} = {{ penalty = [0.8, 1, 1.5] }}"
        )
    parts = (flattened_grid(value, name, f"{prefix}{key}.") for key, value in grid.items())
    lists = {key: values for part in parts for key, values in part.items()}
    if math.prod(map(len, lists.values())) > MOST_VARIANTS:
        raise ValueError(
            f"`{name}` has more than {MOST_VARIANTS:,} combinations: list fewer values"
        )
    return lists


def combination_label(chosen: Mapping[str, Any]) -> str:
    """Some settings as a config would spell them, to tell one combination from the others."""
    shown = {key: str(v).lower() if isinstance(v, bool) else v for key, v in chosen.items()}
    return ", ".join(f"{key}={value}" for key, value in shown.items())


def tables_read(component: Component) -> Iterator[TableUse]:
    """The tables that the settings of a component, and of those inside it, name."""
    for part in parts_of(component):
        if isinstance(part, Component):
            yield from part._tables_read()


def with_setting(holder: Any, path: list[str], value: Any) -> Any:
    """A checked copy of an estimator, or of a dict in one, with the setting at `path` changed."""
    if not isinstance(holder, BaseModel | dict):
        raise ValueError(f"there is no setting {path[0]!r} inside {holder!r}")
    settings = dict(holder)
    settings[path[0]] = with_setting(settings.get(path[0]), path[1:], value) if path[1:] else value
    return type(holder)(**settings)


def describe(component: Component) -> dict[str, Any]:
    """A component as a config would give it."""
    name = vars(type(component)).get("_registered_name", type(component).__qualname__)
    try:
        settings = component.model_dump(mode="json", fallback=repr)
    except Exception:  # a plugin's setting that cannot be shown must not stop the run
        settings = {key: plain_text(value) for key, value in component if value is not None}
    return {"name": name, **{key: value for key, value in settings.items() if value is not None}}


def as_sequence(components: Any) -> Any:
    """Let one plugin, or none, stand where a list of them is expected."""
    if components is None:
        return ()
    is_one = isinstance(components, str | Mapping | BaseModel) or not isinstance(
        components, Iterable
    )
    return (components,) if is_one else tuple(components)


def checked(model: type[Model], values: Any, error: type[ValueError] = DataError) -> Model:
    """The model of these values, or an `error` that says what is wrong with each key."""
    try:
        return model.model_validate(values)
    except ValidationError as problems:
        raise error(explain(problems)) from None
