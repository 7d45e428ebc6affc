"""`battgrade build`: turn a plan into packs with serials, and write their papers."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal

import polars as pl
from pydantic import Field

from battgrade.packs.reasons import counted
from battgrade.pipeline.output import CommandConfig, open_output
from battgrade.records import ModuleType
from battgrade.report.certificates.pack import BuiltPack, PapersSettings, write_pack_papers
from battgrade.stock.address import Address
from battgrade.stock.building import build, modules_of, read_plan
from battgrade.stock.ledger import Ledger
from battgrade.stock.listing import some
from battgrade.store.tables import write_table
from battgrade.terminal import say, warn


class BuildConfig(CommandConfig):
    input: Path
    """The folder of a `bin`, whose packs are to be built."""
    stock: Address = Field(repr=False)
    """The ledger: a file, or postgresql://USER@HOST/DATABASE."""
    serial_prefix: str = Field(default="PACK-", max_length=40)
    """What stands before the running number in a pack's serial."""
    same_id: Literal["refuse", "distinct"] = "refuse"
    """Ids that are alike, such as NL104 and NL-104: refuse to build them, or count them as different modules."""
    papers: PapersSettings = PapersSettings()


def run(config: BuildConfig) -> int:
    plan, ledger = read_plan(config.input), Ledger(config.stock)
    out = open_output("build", config, [config.input, config.input / "layout.parquet"], writes=("built",))
    packs, is_new = build(ledger, plan, config.serial_prefix, config.same_id == "distinct")
    serials = some([pack["serial"] for pack in packs])
    if is_new:
        say(f"Built {counted(len(packs), 'pack')}: {serials}.")
    else:
        warn(f"Nothing was built, since this plan is built already: {serials}. Its papers are written again.")
    built = [(pack["pack"], pack["serial"], pack["built_at"]) for pack in packs]
    write_table(out, "built", pl.DataFrame(built, ["pack", "pack_serial", "built_at"], orient="row"))
    write_pack_papers(out, [_for_papers(pack) for pack in packs], config.papers)
    return int(not is_new)


def _for_papers(pack: dict[str, Any]) -> BuiltPack:
    contents = pack["contents"]
    return BuiltPack(
        serial=pack["serial"],
        built_at=pack["built_at"],
        series=contents["series"],
        parallel=contents["parallel"],
        module_type=ModuleType.parse(contents["module"], "module."),
        simulated=contents["simulated"],
        modules=modules_of(contents),
    )
