"""HTML pages that work offline, from one file.

Figures are plain dicts in Plotly's JSON form, which spares the seconds that importing plotly takes.
"""

from __future__ import annotations

import html
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from battgrade.store.files import write_text

Figure = dict[str, Any]

_MOST_TABLE_ROWS = 200


@dataclass(frozen=True)
class Section:
    """One headed part of a page of plots."""

    title: str
    text: str = ""
    figures: Sequence[Figure] = field(default_factory=list)
    table: pl.DataFrame | None = None


def figure(data: Sequence[dict[str, Any]], x: str, y: str, title: str = "", **layout: Any) -> Figure:
    """A figure with titled axes. `layout` adds to Plotly's layout, `xaxis` and `yaxis` included."""
    axes = {
        name: {"title": {"text": text}} | layout.pop(name, {}) for name, text in (("xaxis", x), ("yaxis", y))
    }
    return {"data": list(data), "layout": {"title": {"text": label(title)}} | axes | layout}


def label(text: str) -> str:
    """Users' text for a legend, title or hover box, where Plotly would read tags and `%{…}` fields."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def render(template: str, **context: Any) -> str:
    """Fill a template from `templates/`, with autoescape on."""
    return _environment().get_template(template).render(**context)


def write_plots(path: Path, title: str, sections: Sequence[Section], lead: str = "") -> None:
    """Write a page of headed sections, each with text, figures and the top of a table."""
    page = render("plots.html", title=title, lead=lead, sections=sections, most_rows=_MOST_TABLE_ROWS)
    write_text(path, page)


def _script_json(value: Any) -> Markup:
    """JSON that is safe inside a script element."""
    text = json.dumps(_plain(value), separators=(",", ":"), allow_nan=False, default=str)
    return Markup(text.replace("<", "\\u003c"))


def _plain(value: Any) -> Any:
    """Lists for arrays, null for what is not finite, and seven digits, which is more than a plot shows."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | pl.Series):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


@cache
def _plotly_js() -> Markup:
    spec = find_spec("plotly")
    assert spec is not None and spec.origin is not None
    return Markup((Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8"))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("battgrade.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"script_json": _script_json, "cell": _cell}
    environment.globals["plotly_js"] = _plotly_js
    return environment
