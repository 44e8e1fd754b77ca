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
from calo.core.loops import iterate, only_where, select
from calo.core.margins import RESCALE, Margins
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import is_solved, score, score_each
from calo.core.state import seeded_logits
from calo.numerics.lagrangian import maximise, size_of
from calo.numerics.least_squares import least_squares
from calo.numerics.newton import newton
from calo.numerics.quasi_newton import ENDLESS, Termination
from calo.solvers.coordinates import Coordinates
from calo.solvers.steered import Steered

_PROBES = 4  # Scattered allocations. Their scores give a scale, which need only be rough.
_ABOUT_ZERO = 1e-3  # Of the spread.
_MOST_RESCALES = 6  # Further local solves, each in the scales of the last one's answer.
_FAR = 10.0  # A point that has grown by this factor may have run out of steps on its way.
_NEWTON_UP_TO = 32  # Constraint entries. Its matrices grow with their square.


class Optimum(NamedTuple):
    """Rows of allocations, with the logits of their real variables to go on from."""

    values: Batch
    logits: Batch
    merit: Tensor


class Steering(NamedTuple):
    """Whether each row first steers any beams, and whether their logits are mere draws."""

    wanted: Tensor
    fresh: Tensor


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

    @classmethod
    def at(cls, problem: Problem, site: Batch, keep: Batch) -> "Local":
        space, found = space_at(problem, site), structure(problem, site)
        logits = seeded_logits(_PROBES, 1, space.width, seed=1).expand(-1, count(site), -1)
        probes = space.decode(logits, relaxed=True)
        scores = score_each(problem, site, probes).nan_to_num(0, 0, 0).double()
        # The objective's spread or its size: neither its unit nor an added constant matters.
        scale = torch.minimum(scores.amax(0) - scores.amin(0), scores.abs().amax(0))
        margins = margins_at(problem, site, space) if problem.constraints else None
        curved = [one for one, facts in found.constraints.items() if not facts.linear]
        ratios = _ratios(margins, curved, probes) if margins else None
        coordinates = Coordinates(Subproblem(problem, site, keep, margins), found.kinked, ratios)
        return cls(coordinates, torch.where(scale > 0, scale, 1), scores.mean(0))

    @property
    def subproblem(self) -> Subproblem:
        return self.coordinates.rows

    def take(self, rows: Tensor) -> "Local":
        return Local(self.coordinates.take(rows), self.scale[rows], self.origin[rows])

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
        return self.coordinates.logits(maximise(self.coordinates, point, rule)[0])

    def solve(self, logits: Batch, loosen: float, rule: Termination, steering: Steering) -> Optimum:
        """The local optimum for fixed discrete variables. Where it gives up, the merit is -inf."""
        rows = self.subproblem
        if not rows.space.variables:
            return Optimum(rows.fixed, {}, rows.score(rows.fixed))
        point = self.coordinates.point(logits, loosen)
        logits = {v.name: logits[v.name] for v in rows.space.variables}
        none = Optimum(rows.values(logits), logits, torch.full_like(self.scale, -torch.inf))
        weight = rows.margins.weight if rows.margins else ()
        first = _Scaled(none, point, torch.ones_like(point), self.scale, weight, rule.steps)
        going, layouts = self.scale > 0, layouts_at(rows.problem, rows.space.sizes)
        if layouts := [one for one in layouts if one.name in logits]:
            steer, given = partial(_steer, layouts, loosen), (self, rule, logits, steering.fresh)
            first, going = only_where(steering.wanted, steer, given, (first, going))
        return iterate(_solve_scaled, (self, rule, point), first, going, 1 + _MOST_RESCALES).best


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


class _Scaled(NamedTuple):
    """A point in multiples of its unit, with the scale and the margins' weights that suit it."""

    best: Optimum
    point: Tensor
    unit: Tensor
    scale: Tensor
    weight: Tensor | tuple[()]
    steps: Tensor


def _steer(
    layouts: list[BeamLayout],
    loosen: float,
    given: tuple[Local, Termination, Batch, Tensor],
    state: tuple,
) -> tuple[_Scaled, Tensor]:
    """The first local solve, in the steering coordinates. They may stall, so another follows."""
    (local, rule, logits, fresh), now = given, state[0]
    steered, point = Steered.near(local.coordinates, layouts, logits, loosen, fresh)
    point, steps, hopeless = maximise(steered, point, rule)
    now = now._replace(point=steered.raw_point(point), steps=steps)

    def kept(given: tuple[Local, Tensor], _: Optimum) -> Optimum:
        return _restored(given[0], given[0].coordinates, given[1])

    best = only_where(~hopeless, kept, (local, now.point), now.best)
    return now._replace(best=best), ~hopeless & (steps > 0)


def _restored(local: Local, coordinates: Coordinates, point: Tensor) -> Optimum:
    """The point with its constraints restored. The first weights score it, so misses compare."""
    rows, margins, logits = local.subproblem, coordinates.rows.margins, coordinates.logits(point)
    if margins is None:
        values = rows.values(logits)
    else:
        method = newton if len(margins.equal) <= _NEWTON_UP_TO else least_squares
        flat, (values, _, _) = restore(coordinates.rows, rows.space.join(logits), method)
        logits = rows.space.split(flat)
    return Optimum(values, logits, rows.score(values))


def _solve_scaled(given: tuple[Local, Termination, Tensor], now: _Scaled) -> tuple[_Scaled, Tensor]:
    """One local solve. Where its answer is far from its first scales, another follows."""
    local, rule, start = given
    rows, coordinates = local.subproblem, replace(local.coordinates, unit=now.unit)
    if rows.margins is not None and isinstance(now.weight, Tensor):
        coordinates.rows = replace(rows, margins=replace(rows.margins, weight=now.weight))
        if coordinates.ratios is not None:  # A margin is a ratio only by its first weight.
            coordinates.ratios = coordinates.ratios & (now.weight == rows.margins.weight)
    rule = rule._replace(steps=now.steps, scale=now.scale)
    point, steps, hopeless = maximise(coordinates, now.point, rule)
    solved = now._replace(point=point, steps=steps), torch.zeros_like(hopeless)
    return only_where(~hopeless, _finished, (local, coordinates, start), solved)


def _finished(given: tuple[Local, Coordinates, Tensor], state: tuple) -> tuple[_Scaled, Tensor]:
    """The restored answer with its own scales, and where those are new."""
    (local, coordinates, start), now = given, state[0]
    rows, scaled = local.subproblem, coordinates.rows
    values, logits, _ = found = _restored(local, coordinates, now.point)
    point = now.point * now.unit if scaled.margins is None else coordinates.point(logits)
    weight = now.weight

    size, unit = score(rows.problem, rows.site, values).double().abs(), point.abs()
    entries = torch.cat([values[name].abs()[..., None].flatten(1) for name in logits], 1)
    far = (unit > _FAR * now.unit.clamp(min=1)).any(-1) & (entries > _FAR).any(-1)
    changed = far | ((size > 0) & (RESCALE**2 * size < now.scale))
    if scaled.margins is not None:
        margins, rescaled = scaled.margins.rescaled(values)
        weight, changed = margins.weight, changed | rescaled.any(-1)
    usable = ((size < now.scale) | far) & (size > 0) & (size < torch.inf)
    best = select(found.merit >= now.best.merit, found, now.best)
    unit = torch.where(unit > 0, unit, 1)
    after = _Scaled(
        best, point / unit, unit, torch.where(usable, size, now.scale), weight, now.steps
    )
    if scaled.margins is not None:
        # A local solve that ran through constraints that it could not see starts over.
        again = after._replace(point=start, unit=torch.ones_like(unit), scale=local.scale)
        after = select(rescaled.any(-1) & ~is_solved(found.merit), again, after)
    return after, changed & (now.steps > 0) & (unit < ENDLESS).all(-1)
