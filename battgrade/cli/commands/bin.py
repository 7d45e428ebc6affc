"""`battgrade bin`: match graded modules into packs."""

from __future__ import annotations

from pathlib import Path

from battgrade.errors import ConfigError
from battgrade.packs.matching import PackSettings, match_stock
from battgrade.packs.pool.pooling import SameId, read_stock
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.settings import ReadSettings
from battgrade.report.picklist import write_pick_list
from battgrade.terminal import say, warn


class BinConfig(CommandConfig):
    input: Path | list[Path]
    """A modules table, a run folder, a folder of runs, or several of these as [a,b]."""
    pack: PackSettings = PackSettings()
    same_id: SameId = "refuse"
    """An id that is in several runs: stop, count them as different modules, or use its last measurement."""
    instrument: ReadSettings = ReadSettings()


def run(config: BinConfig) -> int:
    inputs = config.input if isinstance(config.input, list) else [config.input]
    if not inputs:
        raise ConfigError("input=[] is empty. Give a modules table or a run folder.")
    stock = read_stock(inputs, config.pack, config.same_id, config.instrument)
    matching = match_stock(stock.modules, config.pack, stock.notes, by_run=bool(stock.modules["run"].count()))
    out = open_output(
        "bin", config, [*inputs, *stock.files], writes=("packs", "layout", "unused", "matching")
    )
    matching.write(out)
    write_pick_list(out, simulated=stock.simulated)
    tell = warn if matching.packs.is_empty() else say
    tell("\n".join([matching.summary(), *matching.ungraded]))
    return int(matching.packs.is_empty())
