"""Module tables for the pack tests, and a check of a matching that shares no code with the matcher."""

from functools import cache
from itertools import combinations

import numpy as np
import polars as pl
import pytest


def modules(capacity_ah, resistance_ohm=0.01, **columns):
    ids = [f"M{index:03d}" for index in range(len(capacity_ah))]
    table = pl.DataFrame({"module_id": ids, "capacity_ah": np.asarray(capacity_ah, dtype=float)})
    columns = {"resistance_ohm": resistance_ohm} | columns
    return table.with_columns(
        pl.Series(name, [value] * len(ids) if np.isscalar(value) or value is None else value)
        for name, value in columns.items()
    )


def random_modules(count, seed, resistance_ratio=1.3):
    random = np.random.default_rng(seed)
    return modules(
        random.uniform(20, 30, count).round(1),
        random.uniform(0.01, 0.01 * resistance_ratio, count),
        ocv_v=random.uniform(14.0, 14.4, count),
        grade=random.choice(["A", "B"], count),
    )


def hidden_packs(count, series, parallel, seed):
    """Perfectly even packs, each within 5 % in capacity and each group within 1 % in voltage."""
    random, shape = np.random.default_rng(seed), (count // series // parallel, series, parallel)

    def near(low, high, scatter):
        return (
            random.uniform(low, high, (*shape[:2], 1)) * (1 + random.uniform(-scatter, scatter, shape))
        ).ravel()

    scatter = random.uniform(-0.015, 0.015, shape)
    capacity = random.uniform(20, 30, (shape[0], 1, 1)) * (1 + scatter - scatter.mean(2, keepdims=True))
    table = modules(capacity.ravel(), near(0.01, 0.02, 0.045), ocv_v=near(14, 15, 0.004))
    return table[random.permutation(count)], capacity.sum() / series


def spread_pct(rows, name):
    values = [row[name] for row in rows]
    return 100 * (max(values) - min(values)) / np.mean(values)


def group_is_sound(rows, settings):
    limits = {"resistance_ohm": settings.max_resistance_spread_pct, "ocv_v": settings.max_voltage_spread_pct}
    return all(limit is None or spread_pct(rows, name) <= limit + 1e-9 for name, limit in limits.items())


def pack_is_sound(rows, settings):
    limit = settings.max_capacity_spread_pct
    one_grade = not settings.same_grade or len({row["grade"] for row in rows}) == 1
    return one_grade and (limit is None or spread_pct(rows, "capacity_ah") <= limit + 1e-9)


def audit(matching, table):
    """Assert that every module is accounted for once, no limit is broken and the figures add up."""
    settings, by_id = matching.settings, {row["module_id"]: row for row in table.to_dicts()}
    assert sorted([*matching.layout["module_id"], *matching.unused["module_id"]]) == sorted(by_id)
    assert matching.unused["reason"].null_count() == 0
    assert len(matching.layout) == len(matching.packs) * settings.size
    for pack in matching.packs.to_dicts():
        parts = matching.layout.filter(pack=pack["pack"]).partition_by("group")
        groups = [[by_id[name] for name in part["module_id"]] for part in parts]
        assert [len(group) for group in groups] == [settings.parallel] * settings.series
        assert all(group_is_sound(group, settings) for group in groups)
        assert pack_is_sound([row for group in groups for row in group], settings)
        assert pack["usable_ah"] == pytest.approx(min(sum(row["capacity_ah"] for row in g) for g in groups))
        assert pack["resistance_spread_pct"] == pytest.approx(
            max(spread_pct(g, "resistance_ohm") for g in groups)
        )
    assert matching.usable_ah <= matching.upper_bound_ah + 1e-9


def brute_force_ah(table, settings):
    rows = table.to_dicts()
    groups = [
        g
        for g in combinations(range(len(rows)), settings.parallel)
        if group_is_sound([rows[m] for m in g], settings)
    ]
    worth = {}
    for pack in combinations(groups, settings.series):
        members = frozenset(m for group in pack for m in group)
        if len(members) == settings.size and pack_is_sound([rows[m] for m in members], settings):
            usable_ah = min(sum(rows[m]["capacity_ah"] for m in group) for group in pack)
            worth[members] = max(worth.get(members, 0), usable_ah)

    @cache
    def best(free):
        return max((ah + best(free - members) for members, ah in worth.items() if members <= free), default=0)

    return best(frozenset(range(len(rows))))
