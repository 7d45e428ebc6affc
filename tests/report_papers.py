"""Made-up lots and packs with papers, as full as they can be."""

from datetime import UTC, datetime

import polars as pl
from PIL import Image
from report_runs import graded_modules, write_cells, write_run

from battgrade import presets
from battgrade.records import ModuleType
from battgrade.report.certificates.pack import BuiltPack
from battgrade.report.lot.page import write_report

LONG = "A long entry, as people write them. " * 30
MODULE = ModuleType.parse(presets.load("module", "paper_4s1p"))


def firm(folder):
    """The keys under `papers`, with a logo in `folder`."""
    Image.new("RGB", (200, 80), "#d01f8f").save(folder / "logo.png")
    names = {"firm": "Volt & <b>Söhne", "address": "1 Dock Road, Leeds", "operator": "=A. Kim"}
    return names | {"logo": str(folder / "logo.png")}


def lot(folder, rows, papers=None, **options):
    write_report(write_run(folder, rows, config={"papers": papers}, **options))
    return folder


def fullest_lot(folder):
    """One module with every line that a certificate can have, and the longest texts."""
    row = graded_modules(1)[0] | {"module_id": "W" * 100, "reason": LONG, "appearance": LONG, "Remark": LONG}
    row |= {"not_checked": "capacity, resistance, appearance, insulation, imbalance, self_discharge"}
    row |= {"insulation_mohm": 550.0, "self_discharge_mv_per_day": 0.4, "cell_fault": "unbalanced"}
    for end in ("", "_low", "_high"):
        row |= {f"remaining_cycles{end}": 1500.0, f"recoverable{end}_ah": 3.25, f"ocv{end}_v": 14.6}
    for level in ("high", "low"):
        row |= {f"two_tier_{level}_ohm": 0.012, f"two_tier_{level}_soc_pct": 85.0, f"power_{level}_w": 4100.0}
    row |= {"max_load_capacity_ah": 25.0, "max_load_c_rate": 1.0, "round_trip_efficiency_pct": 94.0}
    row |= {"self_discharge_full_mv_per_day": 1.2}
    papers = firm(folder) | {"firm": LONG[:80], "address": LONG[:200], "manifest_columns": ["Remark"]}
    write_run(folder, [row], config={"papers": papers}, warnings=[LONG], protocol="two_tier")
    write_report(write_cells(folder, [row], series=12))
    return folder


def built(serial, series, parallel, rows=None, simulated=False):
    rows = rows or graded_modules(series * parallel)
    placed = [row | {"group": index // parallel + 1} for index, row in enumerate(rows)]
    modules = pl.DataFrame(placed, infer_schema_length=None)
    return BuiltPack(
        serial, datetime(2026, 4, 1, 12, tzinfo=UTC), series, parallel, MODULE, simulated, modules
    )


def full_pack(serial, series, parallel):
    """With long serials, every notice, and a donor to show."""
    rows = graded_modules(series * parallel, estimated_share=0.2)
    more = {"not_checked": "appearance, insulation, imbalance, self_discharge", "VIN": "SJNFAAZE0U6012345"}
    rows = [row | more | {"module_id": f"230UK1148K00{row['module_id']}"} for row in rows]
    return built(serial, series, parallel, rows, simulated=True)
