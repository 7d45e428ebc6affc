"""A seeded campaign of 1,000 faults at random points of whole runs, through both drivers on their fakes."""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from fault_campaign import run_round

if __name__ == "__main__":
    wanted = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    faults, outcomes, broken = Counter(), Counter(), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        os.environ.setdefault("PREFECT_HOME", scratch)
        while faults.total() < wanted:
            struck, status, problems = run_round(Path(scratch, str(outcomes.total())), seed=outcomes.total())
            faults += struck
            outcomes[status] += 1
            broken += problems
            for problem in problems:
                print(problem, dict(struck), flush=True)
    print(
        f"{faults.total()} faults struck in {outcomes.total()} runs:",
        {str(kind): count for kind, count in faults.most_common()},
    )
    print("Outcomes:", dict(outcomes))
    print(
        f"Sources left on, limits passed, measurements lost or faults graded reject: {len(broken)} (target: 0)"
    )
