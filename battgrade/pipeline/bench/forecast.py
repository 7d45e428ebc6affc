"""What a night would make of a job's lot, if its modules were all typical."""

from __future__ import annotations

import math

from battgrade.bench import plan
from battgrade.bench.loading.loader import is_pending
from battgrade.bench.rack.demand import demand, longest, plan_of_one_turn
from battgrade.bench.rack.forecast import NightForecast, Test, forecast
from battgrade.pipeline.job import Job

_ARRIVAL_SOC_PCT = 35.0


def lot_size(job: Job) -> int:
    """The modules that are still to be tested."""
    return len(_assigned(job))


def forecast_of(job: Job, soh_pct: float, tested_share: float) -> NightForecast:
    """`tested_share` of the modules, spread evenly over the lot, get the full test after their first look."""
    protocol, known = job.config.protocol, job.config.staging

    def test(measurements: list[plan.Planned], is_known: bool) -> Test:
        reserved = longest(
            measurements, protocol, *((_ARRIVAL_SOC_PCT, soh_pct) if is_known else (None, None))
        )
        return Test(reserved, demand(measurements, protocol, _ARRIVAL_SOC_PCT, soh_pct))

    first = plan_of_one_turn(protocol, known)
    others = [planned for planned in plan.full_test(protocol) if planned not in first]
    quick = [test(each, False) for each in (plan.first_look(protocol)[:1], first) if each]
    whole = quick + [test(each, known) for each in [others] if each]
    modules: dict[str, list[list[Test]]] = {channel.name: [] for channel in job.channels}
    for place, channel in enumerate(sorted(_assigned(job), key=lambda channel: channel is None)):
        is_tested = math.floor((place + 1) * tested_share) > math.floor(place * tested_share)
        modules[channel or min(modules, key=lambda name: len(modules[name]))].append(
            whole if is_tested else quick
        )
    return forecast(job.channels, modules, job.config.batch.max_hours)


def _assigned(job: Job) -> list[str | None]:
    """For each module that is still to be tested, its channel if the manifest gives one."""
    config, ids = job.config, job.lot.module_ids
    if not ids:
        return [None] * (config.batch.size or len(job.channels))
    return [
        job.assigned.get(each) for each in ids if each in config.batch.retest or is_pending(config.out, each)
    ]
