"""The search under hidden parameters: from many starts on few draws, then on more and more.

Python and the exported C both run this. The ordinary search does all of the solving.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.loops import iterate, only_where, select
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved, score
from calo.hidden.conditions import (
    CALIBRATING_SETS,
    calibrated_offsets,
    no_offsets,
)
from calo.hidden.draws import Purpose, first_set
from calo.hidden.reduction import Reduction
from calo.hidden.statistics import side_by_side
from calo.solvers.engine import Run
from calo.solvers.options import ROUGH, WHOLE_PATH, Options, Record
from calo.solvers.search import going_on, search_options
from calo.solvers.spread import gap_unit
from calo.solvers.starts import random_logits

_ROUNDS = 5  # Of calibrating and solving.
_SETTLED = 0.15  # Of its safety margin. If no offset moves more, the answer stays.
# More draws follow while the last ones changed the objective by this share. Eight times as many
# leave about an eighth of that.
_WORTH_MORE = 0.004
_FAIR_COST = 0.025  # Of the objective. If a safety margin costs more, more sets narrow it.
_TOLERANCE = 1e-6  # Of a local solve. The draws' own error is far greater.
_SAME = 1e-3  # The share within which two starts have ended at one optimum.
_STARTS = 16  # With variables that adapt. No two of them end quite alike, so none shows enough.


class Found(NamedTuple):
    """The variables that stay, and how the search went.

    Args:
        change: the share by which the last level changed their objective.
        cost: the share of the objective that the safety margins of outages and means have cost.
    """

    values: Batch
    record: Record
    change: Tensor
    cost: Tensor

    @property
    def solved(self) -> Tensor:
        return is_solved(self.record.merit)


class Effort(NamedTuple):
    """The limits of `solve`. A `thorough` search, as a reference is, takes every level."""

    steps: int | None = None
    restarts: int | None = None
    thorough: bool = False


def search_levels(
    reduction: Reduction,
    run: Run,
    site: Batch,
    keep: Batch,
    effort: Effort,
    start: Batch | None = None,
    starts: Tensor | None = None,
) -> Found:
    """The answers at prepared sites. Where `starts` is not 0, the first of so many is `start`."""
    first, *later = reduction.levels(site)
    space, yes = space_at(reduction.reported, site), torch.ones(count(site), dtype=torch.bool)
    known = start or space.decode(torch.zeros(count(site), space.width, dtype=torch.float64))

    def from_centre(given: tuple[Batch, Batch], now: tuple[Batch, Tensor]) -> tuple[Batch, Tensor]:
        """The answer for the central draw alone. It is cheap, and often in the best basin."""
        problem, (site, keep) = reduction.whole, given
        centre = reduction.centre(site)
        values, record = run(problem, centre, keep, _options(problem, centre, effort.steps, 1))
        starts = torch.where(is_solved(record.merit), torch.inf, now[1])
        return {name: values[name] for name in now[0]}, starts

    def searched(given: tuple[Batch, Batch, Tensor], now: Found) -> Found:
        site, keep, starts = given
        drawn = reduction.for_conditions(site, Purpose.CHOOSING, first_set(site), first)
        if reduction.adapting:
            most = torch.full_like(starts, effort.restarts or _STARTS if reduction.slow else 1)
            most = torch.where(starts > 0, starts.minimum(most), most)
            return _in_turn(reduction, run, effort, (site, drawn, keep, most), now)
        options = _options(reduction.sampled, drawn, effort.steps, effort.restarts)
        if start or first > 1:
            again = going_on(options, space_at(reduction.sampled, drawn), now.values, 1)
            most = starts.minimum(options.most)
            path = torch.where(starts > 1, WHOLE_PATH, again.path)
            again = again._replace(least=options.least.minimum(most), most=most, path=path)
            options = select(starts > 0, again, options)
        values, record = run(reduction.sampled, drawn, keep, options)
        return _found(now, values, record)

    starts = 0 * yes.double() if starts is None else starts
    if first > 1:
        known, starts = only_where(starts == 0, from_centre, (site, keep), (known | keep, starts))
    found = only_where(
        yes,
        searched,
        (site, keep, starts),
        Found(known | keep, Record.empty(count(site)), 0 * yes.double(), 0 * yes.double()),
        partial(reduction.sites_at_once, site, first),
    )

    def refined(mask: Tensor, draws: int, sets: Tensor, found: Found) -> Found:
        change = partial(_refined, reduction, run, draws, effort)
        at_once = partial(reduction.sites_at_once, site, draws)
        return only_where(mask, change, (site, keep, sets), found, at_once)

    # The first calibration changes the objective by itself. Only a further level shows what more
    # draws gain.
    levels = [first, *later] if reduction.conditions and len(later) < 2 else later
    going, sets = yes, CALIBRATING_SETS * yes.double()
    for draws in levels:
        found = refined(going, draws, sets, found)
        going = going & found.solved & ((found.change > _WORTH_MORE) | effort.thorough)
    if reduction.checked:
        # A margin shrinks with the root of the number of sets.
        sets = sets * (found.cost / _FAIR_COST).square()
        narrowed = refined(found.cost > _FAIR_COST, levels[-1], 1.5 * sets, found)
        found = narrowed._replace(change=torch.where(found.solved, found.change, 0))
    return found


class _Turn(NamedTuple):
    """The best answer and its merit, and the starts so far."""

    found: Found
    merit: Tensor
    starts: Tensor


def _in_turn(reduction: Reduction, run: Run, effort: Effort, given: tuple, first: Found) -> Found:
    """The best of so many starts, in each of which the variables that adapt begin at their best.

    Random values of those would end at poor optima in many draws, and hide a better basin.
    """
    problem = reduction.sampled

    def step(given: tuple, now: _Turn) -> tuple[_Turn, Tensor]:
        (site, drawn, keep, most), slow = given, now.found.values
        if slow:
            scattered = partial(_scattered, reduction, run)
            slow = only_where(now.starts > 0, scattered, (site, keep, now.starts), slow)
        start = with_adapting(reduction, run, drawn, slow | keep)
        options = _options(problem, drawn, effort.steps, 1)
        options = going_on(options, space_at(problem, drawn), start, 1)
        values, record = run(problem, drawn, keep, options.with_all(tolerance=ROUGH))
        better = (record.merit > now.merit) | (now.starts == 0)
        tried = _found(now.found, values, record)
        found, merit = select(better, (tried, record.merit), now[:2])
        same = (record.merit - now.merit).abs() <= _SAME * merit.abs()
        counted = found.record._replace(
            starts=now.starts + 1,
            starts_at_best=torch.where(better & ~same, 1, now.found.record.starts_at_best + same),
            iterations=tried.record.iterations,
            cut_short=tried.record.cut_short,
        )
        found = found._replace(record=counted)
        return _Turn(found, merit, now.starts + 1), now.starts + 1 < most

    zero = torch.zeros_like(first.change)
    begun = _Turn(first, zero - torch.inf, zero)
    return iterate(step, given, begun, zero == 0, effort.restarts or _STARTS).found


def _scattered(
    reduction: Reduction, run: Run, given: tuple[Batch, Batch, Tensor], slow: Batch
) -> Batch:
    """The start of this number: at random, and two times in three then solved for the central draw.

    Over many draws, most random starts would end in the widest basin, which need not be the best.
    """
    (site, keep, number), problem = given, reduction.whole
    site = reduction.centre(site)
    space = space_at(problem, site)
    values = space.decode(random_logits(number, space)) | keep
    found, record = run(
        problem, site, keep, going_on(_options(problem, site, None, 1), space, values, 1)
    )
    values = select(
        is_solved(record.merit) & (number % 3 > 0), {k: found[k] for k in values}, values
    )
    return {name: values[name] for name in slow}


def _options(problem: Problem, site: Batch, steps: int | None, restarts: int | None) -> Options:
    options = search_options(problem, site, space_at(problem, site), steps, restarts)
    return options._replace(tolerance=options.tolerance.clamp(min=_TOLERANCE))


def _found(before: Found, values: Batch, record: Record) -> Found:
    own = {name: values[name] for name in before.values}
    return before._replace(values=own, record=before.record.followed_by(record))


def adapted(reduction: Reduction, run: Run, drawn: Batch, slow: Batch) -> tuple[Batch, Tensor]:
    """The best values of the variables that adapt, and a mask (sites, draws) of the feasible."""
    if (problem := reduction.coupled) is None:
        return adapted_in_each_draw(reduction, run, drawn, slow)
    values, record = run(problem, drawn, slow, _options(problem, drawn, None, 1))
    return values, is_solved(record.merit)[:, None].expand(-1, reduction.on_draws.draws(drawn))


def adapted_in_each_draw(
    reduction: Reduction, run: Run, drawn: Batch, slow: Batch
) -> tuple[Batch, Tensor]:
    """The same with each draw on its own, and so without any constraint on a mean."""
    on_draws, draws = reduction.on_draws, reduction.on_draws.draws(drawn)
    rows, problem = on_draws.rows(drawn), reduction.revealed
    options = _options(problem, rows, None, None)
    options = options._replace(most=options.least, most_unsolved=options.most.clamp(max=_STARTS))
    values, record = run(problem, rows, on_draws.value_rows(drawn, slow), options)
    own = {v.name: values[v.name].unflatten(0, (-1, draws)) for v in reduction.adapting}
    return slow | own, is_solved(record.merit).unflatten(0, (-1, draws))


def with_adapting(reduction: Reduction, run: Run, drawn: Batch, slow: Batch) -> Batch:
    values = adapted(reduction, run, drawn, slow)[0] if reduction.adapting else slow
    return {variable.name: values[variable.name] for variable in reduction.declared.variables}


class _Round(NamedTuple):
    values: Batch
    found: Found
    offsets: Batch
    safety: Batch
    number: Tensor


def _refined(
    reduction: Reduction,
    run: Run,
    draws: int,
    effort: Effort,
    given: tuple[Batch, Batch, Tensor],
    before: Found,
) -> Found:
    """The answer after local solves on so many draws, each with the bounds calibrated again.

    Args:
        given: the sites, the variables to keep, and how many sets each calibration takes.
    """
    (site, keep, sets), problem = given, reduction.sampled
    drawn = reduction.for_conditions(site, Purpose.CHOOSING, first_set(site), draws)
    start = with_adapting(reduction, run, drawn, before.values)

    def solved(given: tuple[Batch, Batch], now: _Round) -> _Round:
        own = given[0] | now.offsets
        options = _options(problem, own, effort.steps, 1)
        options = going_on(options, space_at(problem, own), now.values, 1)
        values, record = run(problem, own, given[1], options)
        values = {name: values[name] for name in now.values}
        return now._replace(values=values, found=_found(now.found, values, record))

    def calibrated(given: tuple[Batch, Batch, Batch, Tensor], now: _Round) -> tuple[_Round, Tensor]:
        site, drawn, keep, sets = given
        offsets, safety = calibrated_offsets(reduction, site, drawn, now.values, sets)
        moves = [(offsets[k] - v).abs() > _SETTLED * safety[k] for k, v in now.offsets.items()]
        moved = side_by_side(moves).any(1) | (now.number == 0)
        now = only_where(moved, solved, (drawn, keep), now._replace(offsets=offsets, safety=safety))
        return now._replace(number=now.number + 1), moved & now.found.solved

    def share_between(first: Batch, last: Batch) -> Tensor:
        before, after = score(problem, drawn, first), score(problem, drawn, last)
        return ((after - before).abs() / gap_unit(problem, drawn, after)).double()

    zero, unmoved = torch.zeros_like(before.change), no_offsets(reduction, drawn, start)
    now = _Round(start, before, unmoved, unmoved, zero)
    if not reduction.checked:
        now = solved((drawn, keep), now)
        return now.found._replace(change=share_between(start, now.values))
    now = iterate(calibrated, (site, drawn, keep, sets), now, zero == 0, _ROUNDS)
    unsafe = {name: offset - now.safety[name] for name, offset in now.offsets.items()}
    bold = solved((drawn, keep), now._replace(offsets=unsafe))
    cost = torch.where(now.found.solved, share_between(now.values, bold.values), 1)
    return now.found._replace(
        change=share_between(start, now.values), cost=torch.where(bold.found.solved, cost, 0)
    )
