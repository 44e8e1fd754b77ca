"""Discrete moves, each followed by a local solve in the real variables, while one of them helps."""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.batch import Batch, concat, count, repeat
from calo.core.loops import iterate, only_where, rows_of, select
from calo.core.ranking import is_solved
from calo.core.space import Space
from calo.numerics.termination import Goal, Termination
from calo.solvers.lanes import entry_of, in_lanes
from calo.solvers.local import Approach, Local, Optimum

# After a discrete move, the share by which real variables leave their bounds, so that a newly
# chosen option has something to grow from.
_AFTER_A_MOVE = 0.05
MOST_TRIED = 32  # Of one allocation's neighbours.
_MOST_PASSES = 1_000_000  # A loop needs a limit. The termination rule holds the real one.
# A move must gain so many tolerances, or this share of a violation.
_CLEAR_GAIN, _LESS_VIOLATION = 10, 0.01
_ROUNDING = 1e-13
_SAME = 3  # Tolerances between an optimum and a known one.


class _Walk(NamedTuple):
    """The state of the moves. Of the `neighbours` (sites, MOST_TRIED, ...), `listed` count."""

    best: Optimum
    neighbours: Batch
    listed: Tensor
    tried: Tensor
    moves: Tensor


def walk(
    local: Local,
    start: Optimum,
    rule: Termination,
    goal: Goal,
    approach: Approach,
    known: Tensor,
    lanes: int,
    rows_at_once: int,
) -> Optimum:
    """The optimum that moves lead to. It ends early at any of the `known` merits (sites, n)."""
    names = [v.name for v in local.subproblem.space.variables if v.discrete]
    most = MOST_TRIED if start.logits else 1
    lanes = min(lanes, most)
    if not start.logits:  # No local solve blurs the merits.
        rule = rule._replace(tolerance=torch.full_like(rule.tolerance, _ROUNDING))

    def step(
        given: tuple[Local, Termination, Goal, Approach, Tensor], now: _Walk
    ) -> tuple[_Walk, Tensor]:
        local, rule, goal, approach, known = given
        held = now.best.merit
        floor = torch.where(is_solved(held), held, -torch.inf)

        least = _CLEAR_GAIN * rule.tolerance * local.size(floor)
        goal = goal._replace(record=goal.record.maximum(floor + least))

        def solve(site: Tensor, lane: Tensor) -> Optimum:
            some, logits, *own = rows_of(
                (local, now.best.logits, rule._replace(floor=floor), goal, approach), site
            )
            moved = entry_of(now.neighbours, site, now.tried[site] + lane)
            return some.fixing(moved).solve(logits, _AFTER_A_MOVE, *own)

        active = now.tried[:, None] + torch.arange(lanes) < now.listed[:, None]
        found, _ = in_lanes(active, solve, now.best, rows_at_once)
        unit = rule.tolerance * local.size(found.merit)
        least = torch.where(is_solved(held), _CLEAR_GAIN * unit, -_LESS_VIOLATION * held)
        better = (
            (found.merit - held > least) | (now.moves < 0) | ((held < found.merit) & held.isinf())
        )
        now = now._replace(
            best=select(better, found, now.best), tried=now.tried + lanes, moves=now.moves + better
        )
        seen = ((known - found.merit[:, None]).abs() <= _SAME * unit[:, None]).any(-1)
        ended = better & (seen | (now.moves >= rule.steps))

        def listed(local: Local, now: _Walk) -> _Walk:
            neighbours, number = _promising(local, names, now.best, most)
            return now._replace(neighbours=neighbours, listed=number, tried=now.tried * 0)

        now = only_where(better & ~ended, listed, local, now)
        return now, ~ended & (now.tried < now.listed)

    # The first move is to the start itself.
    stay = {k: start.values[k][:, None].expand(-1, most, *start.values[k].shape[1:]) for k in names}
    one = torch.ones_like(start.merit)
    first = _Walk(start._replace(merit=-torch.inf * one), stay, one, one * 0, -one)
    return iterate(step, (local, rule, goal, approach, known), first, one > 0, _MOST_PASSES).best


def _promising(local: Local, names: list[str], at: Optimum, most: int) -> tuple[Batch, Tensor]:
    """The neighbours that score best as they are, and how many of them there are."""
    held, current = _only(at.values, names), at.values
    fixed = local.fixing(held)
    rows, coordinates, sites = fixed.subproblem, fixed.coordinates, count(held)
    if at.logits:
        current = coordinates.values(coordinates.point(at.logits, _AFTER_A_MOVE))
    kept = {name: value.expand(most, *value.shape) for name, value in held.items()}
    merits = at.merit.new_full((most, sites), -torch.inf)
    for variable in (v for v in rows.problem.variables if v.name in names):
        name, sizes = variable.name, rows.space.sizes
        for block in variable.neighbours(variable.limits(rows.site, sizes), current[name]):
            if (times := len(block)) == 0:
                continue
            moved, copies = (
                {name: block.flatten(0, 1)},
                rows.take(torch.arange(sites).repeat(times)),
            )
            new = (block != current[name]).reshape(times * sites, -1).any(-1)
            allowed = new & Space([variable], sizes, copies.site).feasible(moved)
            unmoved = repeat(current, times)
            found = copies.score(unmoved | select(allowed, moved, _only(unmoved, [name])))
            found = torch.where(allowed, found.clamp(min=torch.finfo(found.dtype).min), -torch.inf)
            more = {k: v.expand(times, *v.shape) for k, v in held.items()} | {name: block}
            merits, top = torch.cat([merits, found.view(times, sites)]).sort(
                dim=0, descending=True, stable=True
            )
            merits = merits[:most]
            kept = {k: v[top[:most], torch.arange(sites)] for k, v in concat([kept, more]).items()}
    return {k: v.transpose(0, 1) for k, v in kept.items()}, (merits > -torch.inf).double().sum(0)


def _only(values: Batch, names: list[str]) -> Batch:
    return {name: values[name] for name in names}
