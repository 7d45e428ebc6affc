"""Writes modules as they now stand, each with the event that changed it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, bindparam

from battgrade.stock.dossier import Dossier
from battgrade.stock.ledger import event
from battgrade.stock.schema import events, modules
from battgrade.stock.standing import standing


@dataclass(frozen=True)
class Change:
    dossier: Dossier
    event: str | None
    """None where nothing that a person would notice has changed."""
    cause: str
    run: str | None = None
    pack_serial: str | None = None
    """The pack that the event concerns, if the module is no longer in it."""


def save(connection: Connection, changes: Sequence[Change]) -> None:
    """Afterwards each dossier's `stored` is its new row."""
    new, known, history = [], [], []
    for change in changes:
        dossier, row = change.dossier, standing(change.dossier).stock_row()
        if dossier.stored is None:
            new.append(row | {"marks": vars(dossier.marks)})
        else:
            known.append(row | {"marks": vars(dossier.marks), "key": dossier.module_id})
        dossier.stored = row
        if change.event:
            serial = change.pack_serial or row["pack_serial"]
            history.append(event(row, change.event, change.cause, run=change.run, pack_serial=serial))
    update = modules.update().where(modules.c.module_id == bindparam("key"))
    for statement, rows in ((modules.insert(), new), (update, known), (events.insert(), history)):
        if rows:
            connection.execute(statement, rows)
