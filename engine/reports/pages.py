"""Filling in the pages' templates. Everything that goes into them is escaped."""

import json
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from markupsafe import Markup

from rollfolio.datasets.atomic import write_text
from rollfolio.notices import message_html

if TYPE_CHECKING:
    from rollfolio.engine.results.result import Result


TEMPLATES = Path(__file__).parent / "templates"
MOST_NOTICES = 500
# Of a page's scripts and their data. That leaves room for its tables within 10 MiB.
MOST_BYTES = 8.75 * 2**20


def number(value: float, spec: str) -> str:
    return format(value, spec).replace("-", "−") if math.isfinite(value) else "–"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["message"] = lambda text: Markup(message_html(text))
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def write_page(page: Path, template: str, figures: dict[str, Any], **values: Any) -> None:
    """Write a page with its charts, and with plotly itself, so that it works offline."""
    from plotly.offline import get_plotlyjs

    scripts = {"figures": figures, "plotly": get_plotlyjs()}
    write_text(page, render(template, most_notices=MOST_NOTICES, **scripts, **values))


def room_beside(*contents: Any) -> float:
    """The bytes that a page has left, once it has plotly and these."""
    from plotly.offline import get_plotlyjs

    return MOST_BYTES - len(get_plotlyjs()) - len(json.dumps(contents))


def about_runs(runs: Mapping[str, "Result"]) -> dict[str, Any]:
    """What the page's heading and its record need."""
    is_synthetic = any(run.manifest["data"]["synthetic"] for run in runs.values())
    return {"title": " · ".join(runs), "runs": runs, "synthetic": is_synthetic}
