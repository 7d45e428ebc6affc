"""`battgrade bin`: match graded modules into packs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from battgrade.errors import ConfigError
from battgrade.packs.matching import PackSettings, match_stock
from battgrade.packs.pool.pooling import SameId, Stock, read_stock
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.readers.settings import ReadSettings
from battgrade.records import ModuleType
from battgrade.report.picklist import write_pick_list
from battgrade.stock.address import Address
from battgrade.terminal import say, warn

_MOST_HELD_SHOWN = 10


class BinConfig(CommandConfig):
    input: Path | list[Path] | None = None
    """A modules table, a run folder, a folder of runs, or several of these as [a,b]."""
    stock: Address | None = Field(default=None, repr=False)
    """A ledger, in place of input: a file, or postgresql://USER@HOST/DATABASE."""
    module: ModuleType | None = None
    pack: PackSettings = PackSettings()
    same_id: SameId = "refuse"
    """An id that is in several runs: stop, count them as different modules, or use its last measurement."""
    instrument: ReadSettings = ReadSettings()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.input is None and self.stock is None:
            raise ValueError("Missing: input. Give it as key=value, or give a ledger as stock=FILE.")
        if self.input is not None and self.stock is not None:
            raise ValueError("stock= takes the place of input=. Give only one of them.")
        if self.module is not None and self.stock is None:
            raise ValueError("module= chooses among the types in a ledger. Leave it out, or give stock=.")
        return self


def run(config: BinConfig) -> int:
    inputs = [config.input] if isinstance(config.input, Path) else config.input or []
    stock = _read(config, inputs)
    matching = match_stock(stock.modules, config.pack, stock.notes, by_run=bool(stock.modules["run"].count()))
    out = open_output(
        "bin", config, [*inputs, *stock.files], writes=("packs", "layout", "unused", "matching")
    )
    matching.write(out)
    write_pick_list(out, simulated=stock.simulated)
    tell = warn if matching.is_short else say
    if config.stock is not None and len(matching.held) + len(matching.ungraded) > _MOST_HELD_SHOWN:
        matching = replace(matching, held=("unused.csv says why each held module is held.",), ungraded=())
    tell("\n".join([matching.summary(), *matching.ungraded]))
    return int(matching.is_short)


def _read(config: BinConfig, inputs: list[Path]) -> Stock:
    if config.stock is not None:
        from battgrade.stock.ledger import Ledger
        from battgrade.stock.supply import read_supply

        return read_supply(Ledger(config.stock), config.module, config.same_id == "distinct")
    if not inputs:
        raise ConfigError("input=[] is empty. Give a modules table or a run folder.")
    return read_stock(inputs, config.pack, config.same_id, config.instrument)
