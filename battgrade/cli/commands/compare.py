"""`battgrade compare`: the variants of a sweep, side by side."""

from __future__ import annotations

from pathlib import Path

from battgrade.comparison.table import compare
from battgrade.comparison.variants import UNREADABLE, read_variants
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.report.comparison import summary, write_comparison
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn


class CompareConfig(CommandConfig):
    input: Path
    """A sweep's folder, or any folder that holds runs."""


def run(config: CompareConfig) -> int:
    comparison = compare(read_variants(config.input))
    out = open_output("compare", config, [config.input])
    write_table(out, "comparison", comparison.table)
    write_table(out, "changes", comparison.changes)
    write_comparison(out / "comparison.html", comparison, f"Comparison: {config.input.resolve().name}")
    say(summary(comparison))
    unreadable = [variant for variant in comparison.variants if variant.status == UNREADABLE]
    for variant in unreadable:
        warn(f"Variant {variant.name} is left out: {variant.error}")
    return int(bool(unreadable))
