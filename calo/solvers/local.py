"""From a start to the local optimum beside it, with discrete variables fixed or relaxed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.beams.known import layouts_at
from calo.beams.layout import BeamLayout
from calo.constraints.restoration import restore
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch, as_rows, count
from calo.core.chart import Need
from calo.core.loops import iterate, only_where, select
from calo.core.margins import Margins
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import is_solved, score_each
from calo.core.state import seeded_logits
from calo.numerics.lagrangian import has_ridges, maximise
from calo.numerics.program import LocalMethod, Outcome
from calo.numerics.termination import Goal, Termination, size_of
from calo.solvers.coordinates import Coordinates
from calo.solvers.plateaus import off_plateaus
from calo.solvers.steered import Steered

_PROBES = 4  # Scattered allocations. Their scores give a scale, which need only be rough.
_ABOUT_ZERO = 1e-3  # Of the spread.
_NO_SHARE, _NO_VALUE = 1e-20, 1e-25  # Of a variable's greatest entry; and a chart's least value.
_MOST_HALVINGS = 64  # Of any number of steps.
_NEWTON_UP_TO = 32  # Constraint entries. Its matrices grow with their square.


class Optimum(NamedTuple):
    """Rows of allocations, with the logits of their real variables to go on from.

    Each has passed the test of optimality if its merit is at least `enough`.
    """

    values: Batch
    logits: Batch
    merit: Tensor
    enough: Tensor

    @property
    def converged(self) -> Tensor:
        return self.merit >= self.enough


class Approach(NamedTuple):
    """What kind of start each row has.

    Args:
        steers: whether any beams first move in the coordinates that steer them.
        drawn: whether their logits are mere draws.
        cold: whether it may be far from an optimum, and so first keeps off singular bounds.
    """

    steers: Tensor
    drawn: Tensor
    cold: Tensor


@dataclass
class Local:
    """Local search at given sites.

    Args:
        scale: each site's measure for tolerances.
        origin: its mean score at scattered allocations.
    """

    coordinates: Coordinates
    scale: Tensor
    origin: Tensor
    method: LocalMethod

    @classmethod
    def at(
        cls, problem: Problem, site: Batch, keep: Batch, method: LocalMethod = maximise
    ) -> "Local":
        space, found = space_at(problem, site), structure(problem, site)
        logits = seeded_logits(_PROBES, 1, space.width, seed=1).expand(-1, count(site), -1)
        probes = space.decode(logits, relaxed=True)
        scores = score_each(problem, site, probes).nan_to_num(0, 0, 0).double()
        # The objective's spread or its size: neither its unit nor an added constant matters.
        scale = torch.minimum(scores.amax(0) - scores.amin(0), scores.abs().amax(0))
        margins = margins_at(problem, site, space) if problem.constraints else None
        curved = [one for one, facts in found.constraints.items() if not facts.linear]
        ratios = _ratios(margins, curved, probes) if margins else None
        rows = Subproblem(problem, site, keep, margins)
        needs = {
            v.name: Need.ROOTS if v.name in found.steep else Need.PLAIN for v in space.variables
        }
        coordinates = Coordinates(rows, found.kinked, needs, ratios, found.clamped)
        return cls(coordinates, torch.where(scale > 0, scale, 1), scores.mean(0), method)

    @property
    def subproblem(self) -> Subproblem:
        return self.coordinates.rows

    def take(self, rows: Tensor) -> "Local":
        return Local(self.coordinates.take(rows), self.scale[rows], self.origin[rows], self.method)

    def fixing(self, values: Batch) -> "Local":
        rows = replace(self.subproblem, fixed=self.subproblem.fixed | values)
        return replace(self, coordinates=replace(self.coordinates, rows=rows))

    def termination(self, steps: Tensor, tolerance: Tensor, floor: Tensor) -> Termination:
        return Termination(steps, tolerance, floor, self.scale, self.origin)

    def size(self, merit: Tensor) -> Tensor:
        return size_of(merit, self.scale, self.origin)

    def relaxed(self, logits: Batch, loosen: float, rule: Termination) -> Batch:
        """The logits of a local optimum, at which any constraints only nearly hold."""
        point = self.coordinates.point(logits, loosen)
        never = Goal(torch.full_like(self.scale, torch.inf), rule.tolerance)
        return self.coordinates.logits(
            self.method(self.coordinates, point, rule, never, self.scale > 0).point
        )

    def solve(
        self,
        logits: Batch,
        loosen: float,
        rule: Termination,
        goal: Goal,
        approach: Approach,
        monotone: bool = True,
    ) -> Optimum:
        """The local optimum for fixed discrete variables. Where it gives up, the merit is -inf.

        Args:
            monotone: whether more steps must never give a worse answer. That can double the work.
        """
        rows, worst = self.subproblem, torch.full_like(self.scale, -torch.inf)
        if not rows.space.variables:
            return Optimum(rows.fixed, {}, rows.score(rows.fixed), worst)
        logits = {v.name: logits[v.name] for v in rows.space.variables}
        best = Optimum(rows.values(logits), logits, worst, -worst)
        attempt, given = partial(_attempt, loosen), (self, logits, goal, approach)
        if not (monotone and has_ridges(self.coordinates)):
            return attempt(given, (best, rule))[0][0]
        # A solve that is cut short may be worse than it was earlier. So its steps are a power of
        # two, and the best of all such counts. Then more steps never give a worse answer.
        rule = rule._replace(steps=(2 ** (rule.steps + 0.5).log2().floor()).floor())
        return iterate(attempt, given, (best, rule), worst < 0, _MOST_HALVINGS)[0]


def _attempt(
    loosen: float, given: tuple[Local, Batch, Goal, Approach], state: tuple[Optimum, Termination]
) -> tuple[tuple[Optimum, Termination], Tensor]:
    """One local solve. If it was cut short, another with half of the steps is to follow."""
    (local, logits, goal, approach), (best, rule) = given, state
    rows, cold = local.subproblem, approach.cold
    now = Outcome(local.coordinates.point(logits, loosen), rule.steps, rule.steps < 0, best.enough)
    if layouts := [one for one in layouts_at(rows.problem, rows.space.sizes) if one.name in logits]:
        steer = partial(_steer, layouts, loosen)
        now = only_where(approach.steers, steer, (local, rule, goal, logits, approach), now)
        cold = cold & ~approach.steers
    going = ~now.hopeless
    if local.coordinates.clamped:
        now, finished = off_plateaus(local.coordinates, local.method, rule, goal, now)
        going = going & ~finished

    def solved(given: tuple[Local, Termination, Goal, Tensor], now: Outcome) -> Outcome:
        local, rule, goal, cold = given
        return local.method(
            local.coordinates, now.point, rule._replace(steps=now.steps), goal, cold
        )

    def kept(given: tuple[Local, Outcome], best: Optimum) -> Optimum:
        found = restored(*given)
        return select(found.merit >= best.merit, found, best)

    now = only_where(going, solved, (local, rule, goal, cold), now)
    best = only_where(~now.hopeless, kept, (local, now), best)
    after = rule._replace(steps=(rule.steps / 2).floor())
    return (best, after), (now.steps <= 0) & (rule.steps > 0) & ~best.converged


@torch.no_grad()
def gap_unit(problem: Problem, site: Batch, best: Tensor) -> Tensor:
    """What gaps are shares of: the best score or, where that is about 0, the objective's spread."""
    spread = Local.at(problem, site, {}).scale
    return torch.where(is_solved(best) & (best.abs() > _ABOUT_ZERO * spread), best.abs(), spread)


def _ratios(margins: Margins, curved: list, probes: Batch) -> Tensor | None:
    lower = [side.kind == "at_least" and side.constraint in curved for side in margins.sides]
    if not any(lower):
        return None
    least = margins.repeat(_PROBES).values(as_rows(probes)).unflatten(0, (_PROBES, -1)).amin(0)
    positive = margins.by_side((least > 0) & (margins.bound > 0))
    return torch.cat([mask & is_lower for mask, is_lower in zip(positive, lower, strict=True)], 1)


def _steer(
    layouts: list[BeamLayout],
    loosen: float,
    given: tuple[Local, Termination, Goal, Batch, Approach],
    _: Outcome,
) -> Outcome:
    """A first local solve, in the coordinates that steer the beams. Those may stall."""
    local, rule, goal, logits, approach = given
    steered, point = Steered.near(local.coordinates, layouts, logits, loosen, approach.drawn)
    found = local.method(steered, point, rule, goal, approach.cold)
    return found._replace(point=steered.raw_point(found.point))


def restored(local: Local, found: Outcome) -> Optimum:
    """The answer at the end of a local solve. Newton's method mends what that left broken."""
    rows, coordinates = local.subproblem, local.coordinates
    values = coordinates.values(found.point)
    best = Optimum(values, coordinates.logits(found.point), rows.score(values), found.enough)

    if rows.margins is None:
        return best
    best = only_where(~is_solved(best.merit), _with_exact_zeros, rows, best)
    if len(rows.margins.equal) > _NEWTON_UP_TO:
        return best
    return only_where(~is_solved(best.merit), _mended, rows, best)


def _with_exact_zeros(rows: Subproblem, now: Optimum) -> Optimum:
    """Charts stop just short of a bound of 0, but p ≤ on · P leaves a link that is off nothing."""
    values = dict(now.values)
    for name in now.logits:
        size = values[name].abs()
        least = _NO_SHARE * size[..., None].flatten(1).amax(1) + _NO_VALUE
        values[name] = torch.where(
            size < least.reshape(-1, *[1] * (size.ndim - 1)), 0, values[name]
        )
    after = now._replace(values=values, merit=rows.score(values))
    return select(is_solved(after.merit) & rows.space.feasible(values), after, now)


def _mended(rows: Subproblem, now: Optimum) -> Optimum:
    flat, (values, _, _) = restore(rows, rows.space.join(now.logits))
    after = Optimum(values, rows.space.split(flat), rows.score(values), now.enough)
    return select(after.merit > now.merit, after, now)
