"""The method of multipliers: a local maximum in a box and under margins, from gradients alone.

Each stage maximises an augmented Lagrangian within the box, and then updates its multipliers. A min
or max counts as its epigraph with an exponential penalty: it is smoothed, and the multipliers weigh
its pieces. A stage that follows a long move first finds the scales again. The stages end once the
test of optimality is passed. A last one then drops the score, and closes what is left broken.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.core.loops import each_leaf, iterate, only_where, select
from calo.core.smoothing import Smoothing
from calo.numerics.curvature import Curvature, Full, Limited, dot
from calo.numerics.multipliers import FIRST_SMOOTHING, Kinks, Penalties, Update
from calo.numerics.optimality import LEAST_TOLERANCE, linear_gain, verdict
from calo.numerics.program import Evaluation, NonlinearProgram, Outcome
from calo.numerics.quasi_newton import quasi_newton
from calo.numerics.scaling import Scales, first_units, scales_at, sizes
from calo.numerics.termination import Bounds, Goal, Termination, size_of, within

_MOST_STAGES = 100  # Only a safeguard, since each row's steps end it sooner.
# Up to so many coordinates a full matrix repays its cost: without and with ridges to follow.
_FULL_UP_TO, _FULL_UP_TO_ON_RIDGES = 24, 128
# A stage's tolerance is a share of the last one's fall, up to this. If multipliers were updated
# from a rougher point, they would only wander.
_AHEAD, _FIRST_TOLERANCE = 1e-3, 1e-4
_LOOSE = 5  # A stage that was solved to more tolerances than this is not the last.
# Under margins a stage takes so many steps, or this share of all before it. Early scales are poor.
_STAGE_STEPS, _STAGE_SHARE = 50, 0.5
_RESCALE = 10.0  # The most that the score's scale changes between two stages under margins.
_ABOUT_ZERO = 1e-60  # Of the spread. The scale follows a score down so far.
_LONG_MOVE = 0.5  # In units.
_NEW_UNITS = 16  # A change of units by this factor outdates all that was learnt.
_FIRST_CLEARANCE, _LEAST_CLEARANCE = 0.2, 0.02  # From singular bounds, in units. Stages halve it.
_SHORTER_PUSH, _LEAST_PUSH = 0.03, 1e-10  # An entry that falls back was pushed too far.
_STALLED, _RESTORING_STEPS = 1e-3, 2000  # The last stage ends where a step would gain this share.
_VAST = 1e27  # A coordinate that has grown so far has no optimum to find.


class _Lagrangian(NamedTuple):
    """The score times `weight`, less the penalties, at points in multiples of `unit`."""

    program: NonlinearProgram
    unit: Tensor
    weight: Tensor
    multipliers: Tensor
    factors: Tensor
    smoothing: Smoothing

    def pull(self, margin: Tensor) -> Tensor:
        """The next estimate of each multiplier, which is the derivative by its margin."""
        assert self.program.equal is not None
        pull = self.multipliers - self.factors * margin
        return torch.where((pull > 0) | self.program.equal, pull, 0)

    def retracted(self, point: Tensor) -> Tensor:
        raw = point * self.unit
        return point if (found := self.program.retracted(raw)) is raw else found * (1 / self.unit)

    @torch.enable_grad()
    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        score, margin, _ = self.program.evaluate(point * self.unit, self.smoothing)
        value = followed = score.double() * self.weight
        if margin is not None:
            pull, held = self.pull(margin.detach()), self.multipliers
            followed = value + dot(pull, margin)
            value = value - dot(pull - held, (pull + held) * (0.5 / self.factors))
        value = torch.where(value.abs() < torch.inf, value.detach(), -torch.inf)
        return value, row_gradients(followed, point)


class _Stage(NamedTuple):
    """The state between two stages. Multipliers and errors are in units of `scale`."""

    outcome: Outcome
    score: Tensor
    scale: Tensor
    scales: Scales
    stale: Tensor  # Whether to find the scales again.
    curvature: Curvature
    tolerance: Tensor
    penalties: Penalties
    kinks: Kinks
    clearance: Tensor
    restoring: Tensor
    stretched: Tensor  # Whether it was stuck before, perhaps only because some units were short.
    push: Tensor  # In units: how far to move an entry that is trapped on a singular bound.


class _Duals(NamedTuple):
    """What a stage's multipliers say. `value` is the plain Lagrangian's, in the score's unit."""

    value: Tensor
    update: Update
    stuck: Tensor
    broken: Tensor


def maximise(
    program: NonlinearProgram, point: Tensor, rule: Termination, goal: Goal, cold: Tensor
) -> Outcome:
    one, entries = torch.ones_like(rule.scale), 1 if program.equal is None else len(program.equal)
    zeros, ridges, bounds = (
        point.new_zeros(len(point), entries),
        has_ridges(program),
        program.bounds(),
    )
    full = point.shape[1] <= (_FULL_UP_TO_ON_RIDGES if ridges else _FULL_UP_TO)
    smoothing, point = Smoothing(FIRST_SMOOTHING * one, {}, {}), within(point, bounds)
    if program.kinked:
        exponents = _smoothed(program, point, smoothing).exponents.items()
        smoothing.log_weights.update({k: torch.zeros_like(e).log_softmax(-1) for k, e in exponents})
    first = _Stage(
        outcome=Outcome(point, rule.steps, one < 0, one * torch.inf),
        score=one,
        scale=rule.scale,
        scales=Scales(point, first_units(point, bounds), zeros, one),
        stale=one > 0,
        curvature=(Full if full else Limited).first(point),
        tolerance=goal.at(-torch.inf * one, rule).clamp(min=_FIRST_TOLERANCE * ridges),
        penalties=Penalties.first(zeros),
        kinks=Kinks(smoothing, one * torch.inf),
        clearance=one * cold * _FIRST_CLEARANCE * any(program.roots),
        restoring=one < 0,
        stretched=one < 0,
        push=one * _FIRST_CLEARANCE,
    )
    # Even with no steps left, one stage tests the point and restores it.
    return iterate(_stage, (program, rule, goal), first, one > 0, _MOST_STAGES).outcome


def has_ridges(program: NonlinearProgram) -> bool:
    return program.kinked or program.equal is not None


@torch.enable_grad()
def _smoothed(program: NonlinearProgram, point: Tensor, smoothing: Smoothing) -> Evaluation:
    """The program with its kinks smoothed, which happens only to what has a gradient."""
    score, margin, exponents = program.evaluate(point.detach().requires_grad_(), smoothing)
    return Evaluation(score.detach(), None if margin is None else margin.detach(), exponents)


def _rescaled(given: tuple[NonlinearProgram, Termination], now: _Stage) -> _Stage:
    """The stage in the scales at its point. If they are far from the last, it starts afresh."""
    (program, rule), point, before = given, now.outcome.point, now.scales.unit
    scales, size = scales_at(
        program, point, before, partial(_size, rule, now.scale), now.kinks.smoothing, now.stretched
    )
    change = (scales.unit / before).maximum(before / scales.unit).amax(-1)
    most = torch.where(now.stretched, torch.inf, now.scale)
    curvature, penalties, unit, scale = select(
        (change > _NEW_UNITS) | ~now.curvature.learned,
        (
            now.curvature.first(point),
            Penalties.first(torch.zeros_like(now.penalties.multipliers)),
            scales.unit,
            size.maximum(scales.variation.minimum(most)),
        ),
        (now.curvature, now.penalties, before, now.scale),
    )
    ratio = (unit / scales.unit).square().mean(-1, keepdim=True).sqrt()
    return now._replace(
        scales=scales._replace(unit=unit, slopes=scales.slopes * ratio),
        curvature=curvature,
        penalties=penalties,
        scale=scale,
    )


def _size(rule: Termination, otherwise: Tensor, score: Tensor) -> Tensor:
    return torch.where(score == 0, otherwise, size_of(score, rule.scale, rule.origin, _ABOUT_ZERO))


def _stage(given: tuple[NonlinearProgram, Termination, Goal], now: _Stage) -> tuple[_Stage, Tensor]:
    program, rule, goal = given
    now = only_where(now.stale, _rescaled, (program, rule), now)
    unit, bounds = now.scales.unit, program.bounds()
    lagrangian, stop = _subproblem(program, rule, now)
    box = each_leaf(lambda corner: corner / unit, bounds)
    inner = _cleared(program, box, now.clearance)
    found = quasi_newton(lagrangian, now.outcome.point / unit, inner, now.curvature, stop)
    point, solved = (
        found.point * unit,
        (found.steps < stop.steps) & (found.sound | ~found.curvature.learned),
    )
    steps, tolerance = now.outcome.steps - found.steps, goal.at(found.value * now.scale, rule)
    curvature = only_where(~found.sound, lambda at, old: old.first(at), point, found.curvature)
    after = now._replace(score=found.value * now.scale, curvature=curvature)
    after, duals = _with_multipliers(after, lagrangian, point, tolerance, solved)
    after = after._replace(stretched=now.stretched | duals.stuck)
    retry, duals = duals.stuck & ~now.stretched, duals._replace(stuck=duals.stuck & now.stretched)

    scale = size = _size(rule, now.scale, after.score)
    if program.equal is not None:
        # A score may be near 0 only because margins are broken. Their price is then its scale.
        scale = scale.maximum((duals.value - after.score).abs().minimum(now.scale))
        scale = scale.clamp(now.scale / _RESCALE, now.scale * _RESCALE)
    factor, own = now.scale / scale, sizes(point, bounds)
    unmet = duals.update.unmet | ~solved | (now.clearance > 0)
    unmet = unmet | (now.tolerance * factor > _LOOSE * tolerance)
    gain = linear_gain(found.point, found.gradient, (own / unit).clamp(min=1), box) * now.scale
    test = verdict(gain, size, rule.scale, unmet, tolerance < rule.tolerance, now.tolerance)
    fall = duals.update.fall * factor
    ahead = (_AHEAD * fall).maximum(tolerance * ((fall == 0) | ~solved))
    tolerance = torch.where(test.again, test.tolerance, torch.where(unmet, ahead, tolerance))

    failed = found.hopeless | now.restoring | (own.amax(-1) >= _VAST)
    going = (unmet | test.again) & (steps > 0) & ~failed & ~duals.stuck
    restoring = duals.broken & ~going & ~failed
    # Restoration only loses, so an answer that is under the floor already is not worth it.
    hopeless = found.hopeless | (restoring & (after.score < rule.floor))
    # Far from any feasible point, the multipliers bound nothing.
    enough = torch.where(duals.stuck, torch.inf, duals.value + gain - test.allowed)
    outcome = Outcome(point, steps, hopeless, enough)
    moved = ((point - now.scales.at) / unit).abs().amax(-1) > _LONG_MOVE
    multipliers = after.penalties.multipliers * torch.where(restoring, 0, factor)[:, None]
    after = after._replace(
        outcome=select(now.restoring, now.outcome._replace(point=point), outcome),
        # Misses from different starts compare only if each is the nearest by the same measure.
        scales=now.scales._replace(slopes=torch.where(duals.stuck[:, None], 1, now.scales.slopes)),
        stale=going & (moved | (factor > _RESCALE / 2) | test.again | retry),
        scale=scale,
        tolerance=tolerance.clamp(LEAST_TOLERANCE, _FIRST_TOLERANCE),
        penalties=after.penalties._replace(multipliers=multipliers),
        clearance=torch.where(going & (now.clearance > 2 * _LEAST_CLEARANCE), now.clearance / 2, 0),
        restoring=restoring,
    )
    if has_ridges(program) and box and any(program.roots):
        able = ~going & ~failed & ~hopeless & (steps > 0) & (now.push > _LEAST_PUSH)
        after = _freed(program, after, found.gradient * able[:, None])
    return after, going | (restoring & ~hopeless) | (after.push < now.push)


def _freed(program: NonlinearProgram, now: _Stage, gradient: Tensor) -> _Stage:
    """The stage with entries pushed off any singular bound from which their gradient points away.

    In roots, that gradient is next to 0 however much there is to gain.
    """
    bounds, point, yes = program.bounds(), now.outcome.point, now.push > 0
    assert bounds
    trapped = _singular(program) & (point == torch.where(gradient > 0, *bounds)) & (gradient != 0)
    move = torch.where(trapped, now.push[:, None] * now.scales.unit * gradient.sign(), 0)
    outcome = now.outcome._replace(point=within(point + move, bounds))
    after = now._replace(outcome=outcome, stale=yes, restoring=~yes, push=_SHORTER_PUSH * now.push)
    return select(trapped.any(-1), after, now)


def _subproblem(
    program: NonlinearProgram, rule: Termination, now: _Stage
) -> tuple[_Lagrangian, Termination]:
    """What this stage maximises, and when it stops."""
    zero, weight, steps = torch.zeros_like(now.scale), 1 / now.scale, now.outcome.steps
    # The Lagrangian's maximum lies above the score's, so it too must reach the floor.
    stop = Termination(steps, now.tolerance, rule.floor * weight, zero + 1, rule.origin * weight)
    unit, penalties = now.scales.unit, now.penalties
    factors = penalties.factors(now.scales.slopes, unit.shape[1])
    if program.equal is not None:
        most = (_STAGE_SHARE * (rule.steps - steps)).ceil().clamp(min=_STAGE_STEPS)
        least = (factors * _precision(program, now).square()).amin(-1) * (1 / _STALLED)
        limits = _RESTORING_STEPS, _STALLED, -torch.inf, least, torch.inf
        last, stop = (
            Termination(*(zero + n for n in limits)),
            stop._replace(steps=steps.minimum(most)),
        )
        weight, stop = select(now.restoring, (zero, last), (weight, stop))
    return _Lagrangian(
        program, unit, weight, penalties.multipliers, factors, now.kinks.smoothing
    ), stop


def _precision(program: NonlinearProgram, now: _Stage) -> Tensor:
    """To which each margin should hold. Its weight may have come from far larger terms."""
    return program.precision * now.scales.slopes.clamp(max=1)


def _cleared(program: NonlinearProgram, box: Bounds, clearance: Tensor) -> Bounds:
    """The box, kept off its singular bounds. On those, what an entry multiplies has no gradient."""
    if not (box and any(program.roots)):
        return box
    margin = (clearance[:, None] * _singular(program)).minimum((box[1] - box[0]) / 4)
    return box[0] + margin, box[1] - margin


def _singular(program: NonlinearProgram) -> Tensor:
    runs = zip(program.roots, program.widths, strict=True)
    return torch.tensor([roots for roots, width in runs for _ in range(width)])


def _with_multipliers(
    now: _Stage, lagrangian: _Lagrangian, point: Tensor, tolerance: Tensor, solved: Tensor
) -> tuple[_Stage, _Duals]:
    """The stage with its exact score and its next multipliers."""
    program, never = lagrangian.program, now.scale < 0
    duals = _Duals(now.score, Update(torch.zeros_like(now.scale), never), never, never)
    if not has_ridges(program):
        return now, duals
    exact = soft = program.evaluate(point)
    if program.kinked:
        soft = _smoothed(program, point, now.kinks.smoothing)
    now, duals = now._replace(score=exact.score.double()), duals._replace(value=soft.score.double())
    error = (soft.score - exact.score).abs() / now.scale
    if program.equal is not None:
        assert soft.margin is not None and exact.margin is not None
        pull, slopes = lagrangian.pull(soft.margin), now.scales.slopes
        loose = torch.where(program.equal, -soft.margin.abs(), soft.margin)
        penalties, update, stuck = now.penalties.updated(
            pull, loose, lagrangian.factors, slopes, tolerance, solved
        )
        short = torch.where(program.equal, exact.margin.abs(), -exact.margin)
        value = duals.value + dot(pull, soft.margin) * now.scale
        duals = _Duals(value, update, stuck, (short > _precision(program, now)).any(-1))
        now = now._replace(penalties=penalties)
        error = error + dot(pull, soft.margin - exact.margin).abs()
    if program.kinked:
        kinks, own = now.kinks.updated(soft.exponents, error, tolerance, duals.update.fall)
        both = Update(own.fall + duals.update.fall, own.unmet | duals.update.unmet)
        now, duals = now._replace(kinks=kinks), duals._replace(update=both)
    return now, duals
