"""Local solves from many starts, for `search` and `auto`: in torch on a batch, in C on a site."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.constraints.anchor import anchored
from calo.core.batch import Batch, count, values_per_site
from calo.core.loops import each_leaf, iterate, only_where, rows_of, select
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved
from calo.numerics.lagrangian import maximise
from calo.numerics.program import LocalMethod
from calo.numerics.quasi_newton import ENDLESS
from calo.numerics.termination import Goal, Termination
from calo.solvers.convergence import rounded_names
from calo.solvers.lanes import entry_of, in_lanes
from calo.solvers.local import Approach, Local, Optimum
from calo.solvers.moves import walk
from calo.solvers.starts import drawn_start
from calo.solvers.tally import Tally

# The steps of a local solve are only a safeguard by default: so many for each logit, within limits.
_STEPS_A_LOGIT, _STEPS = 64, (2**11, 2**15)
ROUGH = 1e-5  # The tolerance at which starts are compared. Only the best goes all the way.
_CLEAR = 3  # Such tolerances by which a start must lead, to be finished.
_SAME = 100  # Such tolerances between two optima that are one.
# The share by which real variables leave their bounds. On a bound, a coordinate has no gradient.
LOOSEN = 1e-3
# The search goes on while a start has more than this chance of a better optimum: so much for each
# unit of a start's cost, and within these limits.
_CHANCE_A_COST, _CHANCES = 4e-5, (2e-4, 0.03)
# That cost is this power of the logits or, for a dear function, its entries in such units.
_COST_POWER, _ENTRIES_A_COST = 1.5, 25
_MOST_STARTS = 3000  # However cheap they are.
_FEW_STARTS = 32  # So many are left, however few the steps are.
_MOST_PASSES = 1_000_000  # A loop needs a limit. The options hold the real one.
_VALUES_AT_ONCE = 400_000  # It keeps torch's intermediates in the processor's cache.


class Options(NamedTuple):
    """What to do at each site.

    Args:
        logits: the first starts, of shape (sites, n, logits).
        values: their discrete variables, of shape (sites, n, ...).
        given: how many of the n count. Further starts are random.
        relax: whether to forget those, and first solve with them relaxed.
        least: the number of starts, after which the search may decide that it has enough.
        most: the greatest number of starts; and `most_unsolved`, while no answer is feasible.
        steps: the most trials in one local solve, and the most discrete moves.
        tolerance: of the last local solve.
        prior: the chance that such a site has several optima.
        steers: whether the first start moves in the coordinates of its beams, as the others do.
        cold: whether the given starts may be far from an optimum, as the others are.
    """

    logits: Tensor
    values: Batch
    given: Tensor
    relax: Tensor
    least: Tensor
    most: Tensor
    most_unsolved: Tensor
    steps: Tensor
    tolerance: Tensor
    prior: Tensor
    steers: Tensor
    cold: Tensor


def with_room(options: Options, starts: int) -> Options:
    """The same options, in tensors that have room for so many first starts."""

    def padded(first: Tensor) -> Tensor:
        spare = first[:, :1].expand(-1, starts - first.shape[1], *first.shape[2:])
        return torch.cat([first, spare], 1) if spare.shape[1] else first

    if starts < options.logits.shape[1]:
        first = {name: values[:, :starts] for name, values in options.values.items()}
        return options._replace(logits=options.logits[:, :starts], values=first)
    return options._replace(logits=padded(options.logits), values=each_leaf(padded, options.values))


class Record(NamedTuple):
    """How a site's search went.

    Args:
        merit: of its answer.
        converged: whether its answer passed the test of optimality.
        several: whether starts ended at several optima.
        starts, last_gain: how many there were, and after how many the best last rose.
    """

    merit: Tensor
    converged: Tensor
    several: Tensor
    starts: Tensor
    last_gain: Tensor


class Parts(NamedTuple):
    """The parts of the search. Each can be replaced on its own.

    Args:
        start: the logits of a start, from the best optimum so far, the start's number, and whether
            it should lie near that optimum.
        local: from a nonlinear program and a point to a local optimum, within a `Termination` rule.
        moves: from a start's discrete values to those that no move improves.
        chance: of a better optimum, from the tally, the starts so far, and the prior chance that
            there are several. The search ends where it is low.
    """

    start: Callable[[Local, Optimum, Tensor, Tensor], Tensor] = drawn_start
    local: LocalMethod = maximise
    moves: Callable[..., Optimum] = walk
    chance: Callable[[Tally, Tensor, Tensor], Tensor] = Tally.chance


_PARTS = Parts()


class _Progress(NamedTuple):
    best: Optimum
    tally: Tally
    starts: Tensor
    last_gain: Tensor


def enough_chance(problem: Problem, site: Batch) -> float:
    logits, entries = space_at(problem, site).width, structure(problem, site).entries
    cost = max(logits**_COST_POWER, entries / _ENTRIES_A_COST)
    return min(max(_CHANCE_A_COST * cost, _CHANCES[0]), _CHANCES[1])


def usual_steps(problem: Problem, site: Batch) -> int:
    steps = 2 ** math.ceil(math.log2(_STEPS_A_LOGIT * space_at(problem, site).width))
    return min(max(steps, _STEPS[0]), _STEPS[1])


def most_starts(problem: Problem, site: Batch, steps: int | None = None) -> int:
    """The number of starts by which the chance is low enough, whatever was found.

    Local solves that few steps cut short all end apart, so those get fewer starts.
    """
    return min(
        round(1 / enough_chance(problem, site)),
        _MOST_STARTS if steps is None else max(_FEW_STARTS, steps),
    )


def solves_at_once(problem: Problem, site: Batch) -> int:
    return max(1, _VALUES_AT_ONCE // (values_per_site(site) + 8 * space_at(problem, site).width))


@torch.no_grad()
def multistart(
    problem: Problem, site: Batch, keep: Batch, options: Options, lanes: int, parts: Parts = _PARTS
) -> tuple[Batch, Record]:
    """The best allocations. Each pass takes up to `lanes` starts at a site."""
    local, space = Local.at(problem, site, keep, parts.local), space_at(problem, site)
    at_once = max(lanes, solves_at_once(problem, site))
    enough = enough_chance(problem, site)

    def step(given: tuple[Local, Options], now: _Progress) -> tuple[_Progress, Tensor]:
        local, options = given
        numbers = now.starts[:, None] + torch.arange(lanes)
        most = torch.where(
            is_solved(now.best.merit) | (now.starts == 0), options.most, options.most_unsolved
        )
        wanted = torch.maximum(
            2 * now.starts, options.least.maximum((options.prior / enough).sqrt())
        )
        active = numbers < wanted.minimum(most)[:, None]
        # Once optima differ, every second start draws part of the best one again.
        drawn = numbers >= options.given[:, None]
        redrawn = drawn & (numbers % 2 == 1) & now.tally.several[:, None]

        def solve(site: Tensor, lane: Tensor) -> Optimum:
            some, own, so_far = rows_of((local, options, now), site)
            return _from_start(
                parts, some, own, so_far, numbers[site, lane], redrawn[site, lane], lanes, at_once
            )

        found, merits = in_lanes(active, solve, now.best, at_once)
        # A start that ended roughly must not take the place of its own, finished optimum.
        rough = now.best.converged & ~found.converged & (found.merit < _record(local, now.best))
        best = select((found.merit >= now.best.merit) & ~rough, found, now.best)
        same = _SAME * ROUGH * local.size(best.merit)
        tally = now.tally.after(merits, (drawn & ~redrawn).double(), same)
        starts = now.starts + active.double().sum(-1)
        first = torch.where(merits >= (best.merit - same)[:, None], numbers + 1, torch.inf)
        gained = best.merit > now.best.merit + same
        last_gain = torch.where(gained, first.amin(-1), now.last_gain)
        most = torch.where(is_solved(best.merit), options.most, options.most_unsolved)
        over = (starts >= most) | (
            (starts >= options.least) & (parts.chance(tally, starts, options.prior) <= enough)
        )
        for logits in best.logits.values():
            over = over | (logits[..., None].flatten(1).abs() >= ENDLESS).any(-1)
        return _Progress(best, tally, starts, last_gain), ~over

    first, zero = space.split(options.logits[:, 0]), torch.zeros_like(local.scale)
    real = {v.name: first[v.name] for v in local.subproblem.space.variables if not v.discrete}
    values = space.decode(options.logits[:, 0]) | {k: v[:, 0] for k, v in options.values.items()}
    none = Optimum(values | keep, real, zero - torch.inf, zero + torch.inf)
    begun = _Progress(none, Tally.empty(count(site)), zero, zero)
    end = iterate(step, (local, options), begun, zero == 0, _MOST_PASSES)
    values = end.best.values
    if margins := local.subproblem.margins:
        values = anchored(problem, margins, margins.check(values), keep).values
    converged = end.best.converged & (not rounded_names(problem, site, keep))
    return values, Record(end.best.merit, converged, end.tally.several, end.starts, end.last_gain)


def _record(local: Local, best: Optimum) -> Tensor:
    """The merit beyond which a start is clearly the best so far."""
    clear = best.merit + _CLEAR * ROUGH * local.size(best.merit)
    return torch.where(is_solved(best.merit), clear, -torch.inf)


def _from_start(
    parts: Parts,
    local: Local,
    options: Options,
    now: _Progress,
    number: Tensor,
    redrawn: Tensor,
    lanes: int,
    at_once: int,
) -> Optimum:
    """The local optimum that the start of this number leads to."""
    rows, best, each = local.subproblem, now.best, torch.arange(len(number))
    space = space_at(rows.problem, rows.site)
    discrete = [v.name for v in rows.space.variables if v.discrete]
    given, first = number < options.given, entry_of({"logits": options.logits}, each, number)
    flat = only_where(
        ~given, lambda own, _: parts.start(*own), (local, best, number, redrawn), first["logits"]
    )
    goal = Goal(_record(local, best), options.tolerance)
    floor = torch.where(redrawn, now.tally.merits[:, 0], now.tally.merits[:, -1])
    floor = torch.where(is_solved(floor), floor, -torch.inf)
    steers = options.steers | (number > 0)
    approach = Approach(steers, ~given & ~redrawn, ~given | options.cold)
    rule = local.termination(options.steps, torch.full_like(floor, ROUGH), floor)
    if not discrete:
        return local.solve(space.split(flat), LOOSEN, rule, goal, approach)

    def relaxed(given: tuple[Local, Termination], logits: Batch) -> Batch:
        return logits | given[0].relaxed(logits, LOOSEN, given[1])

    # Relaxed solves tend to share one optimum, so every second random start is rounded as it is.
    # Counts always need one, as they would otherwise move in steps of one.
    counts = any(v.counts for v in rows.space.variables)
    relax = (given & options.relax) | (~given & ((~redrawn & (number % 4 < 2)) | counts))
    rough = rule._replace(floor=torch.full_like(floor, -torch.inf))
    logits = only_where(relax, relaxed, (local, rough), space.split(flat))
    values = space.decode(space.join(logits)) | rows.fixed
    chosen = {name: values[name] for name in discrete}
    stated = entry_of({name: options.values[name] for name in discrete}, each, number)
    chosen = select(given & ~relax, stated, chosen)
    start = Optimum(values | chosen, {name: logits[name] for name in best.logits}, floor, floor)
    return parts.moves(local, start, rule, goal, approach, now.tally.merits, lanes, at_once)
