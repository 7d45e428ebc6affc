"""24 simulated modules on 2 sources: are all graded within 12 hours? `python benchmarks/rack.py PROTOCOL SEED...`"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import polars as pl

from battgrade import presets
from battgrade.cli.main import main
from battgrade.grading.table import GradeTable

RACK = ["batch.size=24", "instrument.channels=24", "instrument.sources=2", "batch.max_hours=12"]


def run(*words, out):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main([*map(str, words), "prefect.enabled=false", f"out={out}"])
    assert status == 0, printed.getvalue()
    return out


def night(protocol, calibration, seed, out):
    run(f"protocol={protocol}", f"calibration={calibration}", f"seed={seed}", *RACK, out=out)
    modules, truth, turns = (
        pl.read_parquet(out / f"{name}.parquet") for name in ("modules", "truth", "timeline")
    )
    table = GradeTable.parse(presets.load("grading", "default"))
    graded = modules.join(truth, on="module_id", suffix="_true").filter(status="graded")
    by_soh = graded.drop_nulls(["soh_pct", "soh_pct_true"])
    wrong = sum(
        table.by_soh(found) != table.by_soh(true) for found, true in by_soh["soh_pct", "soh_pct_true"].rows()
    )
    hours = turns["end_h"].max()
    print(
        f"{protocol}, seed {seed}: {len(graded)} of 24 graded, {modules['finished_h'].null_count()} left for a later "
        f"run; ended after {hours:.2f} h; sources {modules['source_hours'].sum() / 2 / hours:.0%} busy; "
        f"{len(graded.filter(soh_source='estimated'))} by estimate; {wrong} with an SOH in the wrong grade",
        flush=True,
    )


if __name__ == "__main__":
    protocol, *seeds = sys.argv[1:] or ["adaptive"]
    with tempfile.TemporaryDirectory() as scratch:
        known = run(f"protocol={protocol}", "batch.size=60", "seed=100", out=Path(scratch, "known"))
        for seed in seeds or (1, 2, 3):
            night(protocol, known, seed, Path(scratch, f"night-{seed}"))
