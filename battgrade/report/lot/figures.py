"""The figures of a whole lot: capacity against resistance, and the spread of SOH."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import polars as pl

from battgrade.report.lot.facts import resistance_source
from battgrade.report.lot.folder import Batch, Outcome
from battgrade.report.pages import Figure, figure, label

# With more modules than this, error bars hide the points, and drawing them takes seconds.
_MOST_WITH_BARS = 300
_LEGEND = {"orientation": "h", "x": 0, "y": 1.06, "yanchor": "bottom", "itemsizing": "constant"}


def capacity_against_resistance(batch: Batch) -> Figure | None:
    """Each module as a point, on the region that each grade allows. None if no module has both values."""
    one_kind = pl.col("resistance_source").eq_missing(pl.lit(batch.resistance_source, pl.String))
    known = batch.modules.select(
        *("module_id", "status", "grade", "capacity_ah", "capacity_low_ah", "capacity_high_ah"),
        row=pl.int_range(pl.len()),
        mohm=pl.when(one_kind).then(1e3 * pl.col("resistance_ohm")),
        estimated=pl.col("soh_source").eq_missing("estimated"),
    ).drop_nulls(["capacity_ah", "mohm"])
    if known.is_empty():
        return None
    traces = [
        _points(part, outcome, estimated, crowded=known.height > _MOST_WITH_BARS)
        for outcome in batch.outcomes
        for estimated in (False, True)
        if (part := known.filter(batch.having(outcome), pl.col("estimated") == estimated)).height
    ]
    # The legend has one entry for an outcome, measured or estimated.
    for before, trace in pairwise(traces):
        trace["showlegend"] = trace["legendgroup"] != before["legendgroup"]
    left, right, top = _view(batch, known)
    return figure(
        traces,
        "Capacity (Ah)",
        label(f"Resistance {resistance_source(batch.resistance_source)} (mΩ)"),
        xaxis={"range": [left, right], "showgrid": False},
        yaxis={"range": [0, top]},
        showlegend=True,
        legend=_LEGEND,
        margin={"t": 56, "r": 12},
        **_regions(batch, right, top),
    )


def soh_histogram(batch: Batch) -> Figure | None:
    """Modules by SOH, in bins that meet at the usual grade limits."""
    known = batch.modules.drop_nulls("soh_pct")
    if known.is_empty():
        return None
    width = 1.0 if known.height > 200 else 2.5
    start = (pl.col("soh_pct") / width + 1e-9).floor() * width
    traces = []
    for outcome in batch.outcomes:
        for source, pattern in (("measured", ""), ("estimated", "/")):
            part = known.filter(batch.having(outcome), pl.col("soh_source") == source)
            bins = part.group_by(start).len().sort("soh_pct")
            marker = {"color": outcome.colour, "pattern": {"shape": pattern, "size": 5, "solidity": 0.45}}
            bar = {"type": "bar", "x": bins["soh_pct"] + width / 2, "y": bins["len"], "width": 0.9 * width}
            if bins.height:
                traces.append(bar | {"name": label(f"{outcome.name}, {source}"), "marker": marker})
    upright = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "line": _dotted("#5d6b7a")}
    return figure(
        traces,
        "State of health (%)",
        "Modules",
        xaxis={"showgrid": False},
        yaxis={"dtick": 1} if known.height < 30 else {},
        barmode="stack",
        showlegend=False,
        margin={"t": 24, "r": 12},
        shapes=[upright | {"x0": limit, "x1": limit} for limit in batch.grading.boundaries_pct],
    )


def _points(part: pl.DataFrame, outcome: Outcome, estimated: bool, *, crowded: bool) -> dict[str, Any]:
    symbol = "diamond-open" if estimated else "circle"
    marker = {"color": outcome.colour, "symbol": symbol, "size": 4 if crowded else 9, "opacity": 0.85}
    trace = {
        "x": part["capacity_ah"],
        "y": part["mohm"],
        "customdata": part["row"],
        "text": [label(name) for name in part["module_id"]],
        "name": label(outcome.name),
        "legendgroup": outcome.name,
        "mode": "markers",
        "marker": marker | {"line": {"width": 1.5 if estimated and not crowded else 0}},
        "hovertemplate": "<b>%{text}</b><br>%{x:.4~r} Ah, %{y:.3~r} mΩ" + (", estimated" * estimated),
    }
    if estimated and not crowded:
        above, below = (part[f"capacity_{end}_ah"] - part["capacity_ah"] for end in ("high", "low"))
        bars = {"array": above, "arrayminus": -below, "color": outcome.colour + "55"}
        trace["error_x"] = bars | {"symmetric": False, "thickness": 1, "width": 0}
    return trace


def _view(batch: Batch, known: pl.DataFrame) -> tuple[float, float, float]:
    """Left, right and top: every point and SOH limit, and the tightest resistance limit if it is near."""
    limits_ah = [limit * batch.module.rated_ah / 100 for limit in batch.grading.boundaries_pct]
    capacities = [*known["capacity_ah"], *limits_ah]
    margin = 0.04 * batch.module.rated_ah
    highest = max(known["mohm"])
    tightest = 1e3 * min(batch.resistance_limit_ohm(name) or math.inf for name in batch.grading.names)
    top = max(highest, tightest) if tightest < 5 * highest else highest
    return min(capacities) - margin, max(capacities) + margin, 1.12 * top


def _regions(batch: Batch, right: float, top: float) -> dict[str, Any]:
    """Each grade's rectangle, the worst first so that a better one covers it. They outrun the first view."""
    shapes, annotations = [], []
    for outcome in reversed(batch.outcomes[: len(batch.grading.names)]):
        soh_pct = batch.grading.grades[outcome.name].min_soh_pct
        limit_ohm = batch.resistance_limit_ohm(outcome.name)
        left = soh_pct * batch.module.rated_ah / 100
        corners = {"x0": left, "x1": 2 * right, "y0": 0, "y1": 1e3 * limit_ohm if limit_ohm else 4 * top}
        paint = {"fillcolor": _tint(outcome.colour), "line": _dotted(outcome.colour), "layer": "below"}
        shapes.append({"type": "rect"} | corners | paint)
        text = {"showarrow": False, "font": {"color": outcome.colour, "size": 12}}
        heading = label(f"{outcome.name} ≥ {soh_pct:g} %")
        above = {"y": 1, "yref": "paper", "xanchor": "left", "yanchor": "bottom"}
        annotations.append(text | above | {"x": left, "text": heading})
        if limit_ohm and 1e3 * limit_ohm < top:
            inside = {"x": 1, "xref": "paper", "xanchor": "right", "yanchor": "top", "y": 1e3 * limit_ohm}
            annotations.append(text | inside | {"text": label(f"{outcome.name} ≤ {1e3 * limit_ohm:.3g} mΩ")})
    return {"shapes": shapes, "annotations": annotations}


def _dotted(colour: str) -> dict[str, Any]:
    return {"color": colour, "width": 1, "dash": "dot"}


def _tint(colour: str) -> str:
    """The colour mixed with white, so that regions that overlap do not blend."""
    return "#" + "".join(f"{round(255 - 0.08 * (255 - part)):02x}" for part in bytes.fromhex(colour[1:]))
