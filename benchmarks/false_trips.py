"""How often the bench's checks trip on sound modules: 500 simulated ones, and the real logs."""

import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from real_logs import real_logs  # noqa: E402
from sound_modules import own_curves, replayed_trips, simulated_trip  # noqa: E402

DATA = ROOT.parent / "shared" / "data"


def simulated(title, count, **types):
    with tempfile.TemporaryDirectory() as scratch:
        trips = [trip for seed in range(count) if (trip := simulated_trip(Path(scratch), seed, **types))]
    print(*trips, f"{title}: {len(trips)} of {count} tripped", sep="\n", flush=True)


def replayed():
    logs = rows = tripped = 0
    for name, module, trace in real_logs(DATA):
        trips = replayed_trips(trace, module)
        logs, rows, tripped = logs + 1, rows + len(trace), tripped + bool(trips)
        for trip in trips[:3]:
            print(name, trip, flush=True)
    print(f"Real logs: {tripped} of {logs} tripped, in {rows} rows")


if __name__ == "__main__":
    simulated("Simulated modules of the presets", 500)
    simulated("Simulated modules with real cells' curves", 100, types=own_curves(DATA))
    replayed()
