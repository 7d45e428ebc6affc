"""How soon the source is off after a signal, Cancel or a kill: a real process, on a mock supply in real time."""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from processes import cancel, charging, latest_flow_run, wait_until

REPEATS = 3
TARGETS = {
    "SIGINT": "1 s",
    "SIGTERM": "1 s",
    "SIGHUP": "1 s",
    "Cancel": "10 s",
    "SIGKILL": "the 5 s watchdog",
}


def seconds_to_off(event, folder, api_url):
    with charging(folder, api_url) as (process, rig, supply):
        flow_run = latest_flow_run(api_url)
        start = time.time()
        if event == "Cancel":
            cancel(api_url, flow_run)
        else:
            os.killpg(process.pid, getattr(signal, event))
        wait_until(lambda: not rig.is_on)
        assert ("watchdog" in supply.latched) == (event == "SIGKILL")
        process.wait()
        return rig.events[-1][0] - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        os.environ["PREFECT_HOME"] = scratch
        from battgrade.flows import server

        for event, target in TARGETS.items():
            folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in range(REPEATS)]
            worst_s = max(seconds_to_off(event, folder, server.api_url()) for folder in folders)
            print(
                f"{event:8} off after at most {worst_s:.2f} s in {REPEATS} runs (target: {target})",
                flush=True,
            )
