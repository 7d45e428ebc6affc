"""`battgrade stock`: list and change the ledger, and look up a serial."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from battgrade import presets
from battgrade.errors import ConfigError, InputError
from battgrade.grading.table import GradeTable
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.report.stock import history_lines, summary_lines, write_stock_page
from battgrade.stock.address import Address
from battgrade.stock.id_lists import file_of, ids_of
from battgrade.stock.ledger import Ledger
from battgrade.stock.listing import DueSettings, look_up, whole_stock
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn

_ACTIONS = ("restock", "dismantle", "release", "hold", "sell", "scrap")  # in the order that they are applied


def _as_typed(given: Any) -> Any:
    """A YAML file gives a list, in which 007 has already become a number unless it was quoted."""
    if not isinstance(given, list):
        return given
    if not all(isinstance(each, str) for each in given):
        raise ValueError("put each id in quotes, so that 007 stays 007.")
    return ",".join(f'"{each}"' if "'" in each else f"'{each}'" for each in given)


Ids = Annotated[str, BeforeValidator(_as_typed)]


class StockConfig(CommandConfig):
    stock: Address = Field(repr=False)
    """The ledger: a file, or postgresql://USER@HOST/DATABASE."""
    add: Path | list[Path] | None = None
    """Runs to book: a run folder, a folder of runs, or several of these as [a,b]."""
    prefix: str | None = None
    """With add: book the ids as PREFIX/id, for a lot whose ids are only unique within it."""
    show: str | None = None
    """A module's id or a pack's serial, to see its whole history."""
    sell: Ids | None = None
    """Modules or packs that were sold, as [a,b] or as a file that lists them."""
    scrap: Ids | None = None
    """Modules or packs that were scrapped."""
    hold: Ids | None = None
    """Modules to keep from packs and from sale."""
    release: Ids | None = None
    """Modules whose hold is lifted."""
    restock: Ids | None = None
    """Modules or packs that are back after they were sold or scrapped."""
    dismantle: Ids | None = None
    """Packs that were taken apart."""
    note: str | None = None
    """The cause of these changes, such as the buyer, for the history."""
    same_id: Literal["refuse", "distinct"] = "refuse"
    """Ids that are alike, such as NL104 and NL-104: refuse to sell them, or count them as different modules."""
    grading: GradeTable
    regrade: bool = False
    """Grade all the stock again. Any grade table but the default implies it."""
    due: DueSettings = DueSettings()

    @model_validator(mode="after")
    def _has_its_partner(self) -> Self:
        if self.prefix is not None and self.add is None:
            raise ValueError("prefix= applies only to the runs of add=.")
        if self.note is not None and all(getattr(self, key) is None for key in _ACTIONS):
            raise ValueError(f"note= needs a change to go with: {', '.join(_ACTIONS)}.")
        return self


def run(config: StockConfig) -> int:
    given = {key: text for key in _ACTIONS if (text := getattr(config, key)) is not None}
    actions = {key: ids_of(key, text) for key, text in given.items()}
    runs, unfinished = _runs(config)
    ledger = Ledger(config.stock, create=bool(runs))
    for line in ledger.news:
        say(line)
    inputs = [*runs, *filter(None, map(file_of, given.values()))]
    is_regrade = config.regrade or config.grading != GradeTable.parse(presets.load("grading", "default"))
    changes = bool(runs or actions or is_regrade)
    if changes:
        open_output("stock", config, inputs, writes=("stock", "history"))
    refused = _book(ledger, runs, config.prefix)
    if actions or is_regrade:
        _change(ledger, config, actions, is_regrade)
    with ledger.reading() as connection:
        shown = config.show
        stock, history = (
            look_up(connection, shown, config.due) if shown else whole_stock(connection, config.due)
        )
    if not changes:
        open_output("stock", config)
    write_table(config.out, "stock", stock)
    write_table(config.out, "history", history)
    write_stock_page(config.out, stock, history if shown else None, shown)
    say("\n".join(history_lines(stock, history) if shown else summary_lines(stock)))
    return int(bool(refused or unfinished))


def _runs(config: StockConfig) -> tuple[list[Path], list[Path]]:
    if config.add is None:
        return [], []
    from battgrade.packs.pool.pooling import tables_in, unfinished_runs

    paths = config.add if isinstance(config.add, list) else [config.add]
    if not paths:
        raise ConfigError("add=[] is empty. Give a run folder.")
    runs = [table.parent if path.is_dir() else table for path in paths for table in tables_in(path, "add")]
    for folder in (unfinished := unfinished_runs(paths)):
        warn(f"{folder} is a run with no modules table, and was left out.")
    return [run.parent if run.stem == "modules" and run.is_file() else run for run in runs], unfinished


def _book(ledger: Ledger, runs: list[Path], prefix: str | None) -> list[InputError]:
    """One run that cannot be booked does not keep the others out."""
    if not runs:
        return []
    from battgrade.stock.booking import book
    from battgrade.stock.runs import read_booking

    refused = []
    for folder in runs:
        try:
            say("\n".join(book(ledger, read_booking(folder, prefix))))
        except InputError as error:
            refused.append(error)
    for why in refused[len(refused) == len(runs) :]:
        warn(str(why))
    if len(refused) == len(runs):
        raise refused[0]
    return refused


def _change(ledger: Ledger, config: StockConfig, actions: dict[str, list[str]], is_regrade: bool) -> None:
    from battgrade.stock.changes import change, regrade

    with ledger.writing() as connection:
        lines = regrade(connection, config.grading) if is_regrade else []
        for action, ids in actions.items():
            lines += change(connection, action, ids, config.note, config.same_id == "distinct")
    say("\n".join(lines))
