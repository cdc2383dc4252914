"""Notices: every guess, repair or fallback that a user is told of, from reading to reporting."""

import html
import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Literal, Self

from rollfolio.errors import plain_text

Severity = Literal["serious", "routine"]
# The figures may not mean what they seem to.
SERIOUS: Final = "serious"
# It only says how the work was done.
ROUTINE: Final = "routine"


class Notice(str):
    """A message with a type. It is a string too, so it can stand wherever plain text can.

    Arguments:
        message: The words, which no program reads.
        code: What happened, such as "twins-merged". Repeats of one code are shown as one line.
        severity: "serious" if the figures may mislead; "routine" if it says how the work was done.
        assets: The names of the assets concerned.
        subject: The setting or table concerned. Repeats with different subjects are shown apart.

    Example:
    >>> import rollfolio as rf
    >>> notice = rf.Notice("no score for XOM", "no-score", "routine", ["XOM"])
    >>> notice.code, notice.assets
    ('no-score', ('XOM',))
    """

    code: str
    severity: Severity
    assets: tuple[str, ...]
    subject: str

    def __new__(
        cls,
        message: object,
        code: str = "",
        severity: Severity = SERIOUS,
        assets: Iterable[object] = (),
        subject: str = "",
    ) -> Self:
        if severity not in (SERIOUS, ROUTINE):
            raise ValueError(f"severity must be {SERIOUS!r} or {ROUTINE!r}, not {severity!r}")
        notice = super().__new__(cls, plain_text(message))
        notice.code, notice.severity = plain_text(code), severity
        names = map(plain_text, [assets] if isinstance(assets, str) else assets)
        notice.assets = tuple(dict.fromkeys(names))
        notice.subject = plain_text(subject)
        return notice

    @property
    def message(self) -> str:
        """The words alone."""
        return str(self)


def fields_of(notice: Notice) -> dict[str, Any]:
    """Its code, severity, assets and subject, as keywords of `Notice`."""
    return {key: getattr(notice, key) for key in ("code", "severity", "assets", "subject")}


def as_notice(note: object, severity: Severity = SERIOUS) -> Notice:
    """A plugin's note, without anything that it added. Plain text gets this `severity`."""
    return prefixed("", note, severity)


def prefixed(prefix: str, note: object, severity: Severity = SERIOUS) -> Notice:
    """The same notice, with words in front that say where it comes from."""
    fields = fields_of(note) if isinstance(note, Notice) else {"severity": severity}
    return Notice(prefix + plain_text(note), **fields)


def as_texts(notices: Sequence[Notice], record: dict[str, Any]) -> list[str]:
    """For a `record` in JSON, such as a manifest: return the words, and list their types in it."""
    types = record.setdefault("notice_types", {})
    types |= {n.message: fields_of(n) | {"assets": list(n.assets)} for n in notices}
    return [notice.message for notice in notices]


def as_notices(texts: Sequence[str], record: dict[str, Any]) -> list[Notice]:
    """Undo `as_texts`. A text whose type was not stored is serious."""
    return [Notice(text, **record.get("notice_types", {}).get(text, {})) for text in texts]


def message_html(message: str) -> str:
    """Escape a message, and set the keys that it has in `backticks` as code."""
    return re.sub(r"(?<![\w`])`([^`\n]+)`(?![\w`])", r"<code>\1</code>", html.escape(message))


def log(notices: Iterable[Notice]) -> None:
    """Serious notices are warnings on the logger "rollfolio", and routine ones information."""
    for notice in notices:
        level = logging.WARNING if notice.severity == SERIOUS else logging.INFO
        logging.getLogger("rollfolio").log(level, notice.message)


@dataclass
class Notes:
    """How the data was read, and what a user should know about it. Each is kept once."""

    facts: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def fact(self, text: str) -> None:
        if text not in self.facts:
            self.facts.append(text)

    def warn(
        self, message: str, code: str, severity: Severity = SERIOUS, assets: Iterable[str] = ()
    ) -> None:
        self.include([Notice(message, code, severity, assets)])

    def include(self, notices: Iterable[Notice], prefix: str = "") -> None:
        for notice in notices:
            if prefix + notice not in self.warnings:
                self.warnings.append(prefixed(prefix, notice))
