"""A first layout that breaks no limit, built greedily."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from battgrade.packs.problem import Indices, Limit, PackProblem

# With two limits, partners are sought among this many neighbours per place in a group, which keeps the work linear.
_NEIGHBOURS = 60


def first_layout(problem: PackProblem, members: Indices) -> Indices:
    """As many sound packs from `members` as one pass finds."""
    if problem.pack_limit is None:
        return problem.stack(like_groups(problem, members))
    packs, free = [], np.sort(members)
    while len(free) >= problem.size:
        falling = problem.capacity_ah[free]
        window = free[falling * (1 + problem.pack_limit.fraction) >= falling[0]]
        pack = _best_pack(problem, window)
        if pack is None:
            free = free[max(1, len(window) // 8) :]
        else:
            packs.append(pack)
            free = free[~np.isin(free, pack)]
    return problem.as_layout(packs)


def _best_pack(problem: PackProblem, window: Indices) -> Indices | None:
    """A pack from as near the top of a capacity window as has one."""
    count = problem.size
    while len(window) >= problem.size:
        packs = problem.stack(like_groups(problem, window[:count]))
        if len(packs):
            return np.asarray(packs[0])
        if count >= len(window):
            break
        count += max(1, count // 4) if count < 2 * problem.size else count
    return None


def like_groups(problem: PackProblem, members: Indices) -> Indices:
    """Disjoint parallel groups within their limits, of neighbours in the first limit's quantity."""
    parallel = problem.parallel
    if not problem.group_limits:
        return np.sort(members)[: len(members) - len(members) % parallel].reshape(-1, parallel)
    members = members[np.argsort(problem.group_limits[0].values[members], kind="stable")]
    columns = [(limit, limit.values[members].tolist()) for limit in problem.group_limits]
    taken, groups = [False] * len(members), []
    for first in range(len(members)):
        if not taken[first] and (group := _group_from(first, columns, taken, parallel)):
            groups.append(group)
            for place in group:
                taken[place] = True
    return members[np.array(groups, dtype=np.intp).reshape(-1, parallel)]


def _group_from(
    first: int, columns: list[tuple[Limit, list[float]]], taken: list[bool], parallel: int
) -> list[int] | None:
    (leading, ordered), group = columns[0], [first]
    reach = parallel * (_NEIGHBOURS if len(columns) > 1 else 1)
    last = min(bisect_right(ordered, ordered[first] * leading.widest_ratio), first + reach)
    others = [other for other in range(first + 1, last) if not taken[other]]
    for limit, values in columns[1:]:
        low, high = values[first] / limit.widest_ratio, values[first] * limit.widest_ratio
        others = [other for other in others if low <= values[other] <= high]
    for other in others:
        if all(_holds(*column, [*group, other]) for column in columns[1:]):
            group.append(other)
            if len(group) == parallel:
                return group if _holds(leading, ordered, group) else None
    return None


def _holds(limit: Limit, values: list[float], group: list[int]) -> bool:
    chosen = [values[place] for place in group]
    return (max(chosen) - min(chosen)) * len(chosen) / sum(chosen) <= limit.fraction
