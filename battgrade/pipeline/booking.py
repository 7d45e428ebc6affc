"""The last step of `grade stock=…`, once all the results are written."""

from __future__ import annotations

from pathlib import Path

from battgrade.errors import BattgradeError
from battgrade.stock.address import without_password


def book_run(address: str, run: Path) -> tuple[list[str], bool]:
    """Lines for the terminal, and whether the booking failed. It never raises, so the run keeps its results."""
    try:
        from battgrade.stock.booking import book
        from battgrade.stock.ledger import Ledger
        from battgrade.stock.runs import read_booking

        return book(Ledger(address, create=True), read_booking(run)), False
    except Exception as error:
        cause = str(error) if isinstance(error, BattgradeError) else f"{type(error).__name__}: {error}."
        remedy = f"Its results are whole. Book them later with `battgrade stock add={run} stock=…`."
        return [f"The run is not in the stock. {without_password(cause)} {remedy}"], True
