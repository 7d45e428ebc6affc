"""What the ledger knows against the modules that a run itself found fit."""

from __future__ import annotations

from battgrade.grading.table import REJECT
from battgrade.stock.dossier import Row, load
from battgrade.stock.ledger import Ledger
from battgrade.stock.runs import Booking
from battgrade.stock.schema import AVAILABLE
from battgrade.stock.standing import standing
from battgrade.stock.supply import doubtful_ids


def overruled(ledger: Ledger, booking: Booking) -> tuple[dict[str, str], dict[str, Row]]:
    """Why modules stay out of the run's packs, and the `recall` and `expires` of those that get no clean papers."""
    fit = [
        name
        for name, each in booking.results.items()
        if each.figures["status"] == "graded" and each.figures.get("grade") != REJECT
    ]
    with ledger.reading() as connection:
        dossiers, reasons = load(connection, fit), doubtful_ids(connection, fit)
    uncertified = {}
    for name, dossier in dossiers.items():
        stands = standing(dossier)
        row, why = stands.stock_row(), stands.ban or stands.unfit
        if row["state"] != AVAILABLE:
            place = f" in {row['pack_serial']}" if row["pack_serial"] else ""
            reasons[name] = f"The stock has it as {row['state']}{place}. {why or ''}".strip()
        if stands.unfit or stands.ban not in (None, dossier.marks.hold):
            uncertified[name] = {key: row[key] for key in ("recall", "expires")}
    return reasons, uncertified
