"""A look-up, an order and a listing on SQLite ledgers of 10,000 and 100,000 made-up modules, with start-up."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from running import battgrade, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from ledgers import fill, made_up

LOT = 5000
ORDER = ["pack.series=14", "pack.parallel=2", "pack.count=1", "pack.min_grade=B", "pack.min_usable_ah=100"]


def lot(number):
    rng = np.random.default_rng(number)
    figures = rng.uniform([37, 0.002, 0.1, 400], [62, 0.003, 2.5, 2000], (LOT, 4)).tolist()
    names = ("capacity_ah", "resistance_ohm", "self_discharge_mv_per_day", "remaining_cycles")
    rows = [
        {"module_id": f"230UK{number * LOT + place:09d}"} | dict(zip(names, own, strict=True))
        for place, own in enumerate(figures)
    ]
    return made_up(f"lot-{number}", rows, day=number)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, booked, times = Path(name), 0, []
        stock = f"stock={folder / 'shop.db'}"
        for size in (10_000, 100_000):
            for number in range(booked, booked := size // LOT):
                fill(folder / "shop.db", lot(number))
            look_up = battgrade("stock", stock, "show=230UK000007777", out=folder / "shown")
            order = battgrade("bin", stock, *ORDER, out=folder / "plan")
            listing = battgrade("stock", stock, out=folder / "listed")
            times.append(np.array([look_up, order]))
            usable_ah, spread_pct = table(folder / "plan", "packs")["usable_ah", "capacity_spread_pct"].row(0)
            print(
                f"{size} modules: look-up {look_up:.1f} s, order {order:.1f} s ({usable_ah:.1f} Ah, capacities "
                f"within {spread_pct:.1f} %), listing {listing:.1f} s",
                flush=True,
            )
        print(
            "Ten times the stock: look-up {:.1f} and order {:.1f} times as long".format(*times[1] / times[0])
        )


if __name__ == "__main__":
    main()
