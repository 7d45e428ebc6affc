"""A bench as a deployment. `benchmarks/benches.py` runs whole lots through workers."""

from datetime import UTC, datetime, timedelta

import httpx
from processes import started, wait_until


def test_edited_overrides_are_kept_and_a_missed_night_does_not_start_the_bench(tmp_path, api_url):
    def served(*words):
        return started("serve", "bench=north", "cron=0 20 29 2 *", *words, api_url=api_url, cwd=tmp_path)

    address = f"{api_url}/deployments/name/scheduled-grade/north"
    with served("overrides=batch.size=3 seed=1"):
        wait_until(lambda: httpx.get(address).is_success)
    deployment = httpx.get(address).json()
    assert (
        deployment["parameters"]["overrides"] == ["batch.size=3", "seed=1"]
        and deployment["work_queue_name"] == "north"
    )
    own = f"{api_url}/deployments/{deployment['id']}"
    edited = deployment["parameters"] | {"overrides": ["batch.size=2"]}
    httpx.patch(own, json={"parameters": edited}).raise_for_status()
    due = {"scheduled_time": (datetime.now(UTC) - timedelta(hours=12)).isoformat()}
    missed = httpx.post(
        f"{own}/create_flow_run", json={"state": {"type": "SCHEDULED", "state_details": due}}
    ).json()

    def state():
        return httpx.get(f"{api_url}/flow_runs/{missed['id']}").json()["state_type"]

    with served():
        wait_until(lambda: state() != "SCHEDULED")
    assert state() == "CANCELLED" and httpx.get(address).json()["parameters"] == edited
