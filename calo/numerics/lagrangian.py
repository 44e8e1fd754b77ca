"""The method of multipliers: a local maximum in a box and under margins, from gradients alone.

Each stage maximises an augmented Lagrangian within the box, and then updates its multipliers. A min
or max counts as its epigraph with an exponential penalty: it is smoothed, and the multipliers weigh
its pieces. A stage that follows a long move first finds the scales again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.core.loops import each_leaf, iterate, only_where, select
from calo.core.smoothing import Smoothing
from calo.numerics.curvature import Curvature, Full, Limited, dot
from calo.numerics.program import Evaluation, NonlinearProgram, Outcome
from calo.numerics.quasi_newton import quasi_newton
from calo.numerics.scaling import Scales, first_units, scales_at, sizes
from calo.numerics.termination import Bounds, Goal, Termination, linear_gain, size_of, within
from calo.tune import T

_MOST_STAGES = 100  # Only a safeguard, since each row's steps end it sooner.
# Up to so many coordinates a full matrix repays its cost: without and with ridges to follow.
_FULL_UP_TO, _FULL_UP_TO_ON_RIDGES = T("full", 24), T("fullr", 128)
# A penalty's curvature, beside that of a score which changes by its size over the units. The first
# keeps a start near the constraints. Beyond the second, rounding hides the score.
_FIRST_STIFFNESS, _MOST_STIFFNESS = T("k", 100.0), 1e10
# The first gives most pieces of a kink a gradient. Under the second, it is as sharp as ever.
_FIRST_SMOOTHING, _LEAST_SMOOTHING = 0.2, 1e-5
_FASTEST_FALL, _LEAST_LOG_WEIGHT = 3.0, -16.0  # So that a piece can still come back.
# Where a stage leaves more than this share of an error, its penalty grows or its smoothing shrinks.
_PROGRESS, _STIFFEN = T("prog", 0.5), T("stiffen", 4.0)
# A stage's tolerance is a share of the last one's fall, within these limits. If multipliers were
# updated from a rougher point, they would only wander.
_AHEAD, _FIRST_TOLERANCE, _LEAST_TOLERANCE = T("ahead", 1e-3), T("tol0", 1e-4), 1e-17
_LOOSE = 5  # A stage that was solved to more tolerances than this is not the last.
_BEHIND = 10  # A first-order error may be so many tolerances,
_LEAST_SMOOTHING_ERROR = 1e-6  # or this.
_RESCALE = 10.0  # The most that the score's scale changes between two stages under margins.
_ABOUT_ZERO = 1e-60  # Of the spread. The scale follows a score down so far.
_LONG_MOVE, _NEW_UNITS = T("move", 0.5), 16  # In units; and a change that outdates what was learnt.
_STALLED, _RESTORING_STEPS = 1e-3, 2000  # The last stage ends where a step would gain this share.
_KEPT, _COST = 0.9, 100  # No feasible point is near if a violation keeps this share, at such a cost.
_VAST = 1e27  # A coordinate that has grown so far has no optimum to find.
# The test of optimality allows these shares of the score: to end a solve, to pass at its end, and
# to pass where it was cut short.
_AIM, _PASS, _PASS_EARLY = 2e-3, 5e-3, 1e-4
_ROUNDING = 1e-6  # Of the spread. So much passes where the method has stalled at a score near 0.


class _Lagrangian(NamedTuple):
    """The score times `weight`, less the penalties, at points in multiples of `unit`."""

    program: NonlinearProgram
    unit: Tensor
    weight: Tensor
    multipliers: Tensor
    penalties: Tensor
    smoothing: Smoothing

    @property
    def equal(self) -> Tensor:
        assert self.program.equal is not None
        return self.program.equal

    def pull(self, margin: Tensor) -> Tensor:
        """The next estimate of each multiplier, which is the derivative by its margin."""
        pull = self.multipliers - self.penalties * margin
        return torch.where((pull > 0) | self.equal, pull, 0)

    def retracted(self, point: Tensor) -> Tensor:
        raw = point * self.unit
        return point if (found := self.program.retracted(raw)) is raw else found / self.unit

    @torch.enable_grad()
    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        score, margin, _ = self.program.evaluate(point * self.unit, self.smoothing)
        value = followed = score.double() * self.weight
        if margin is not None:
            pull, held = self.pull(margin.detach()), self.multipliers
            followed = value + dot(pull, margin)
            value = value - dot(pull - held, (pull + held) * (0.5 / self.penalties))
        value = torch.where(value.abs() < torch.inf, value.detach(), -torch.inf)
        return value, row_gradients(followed, point)


class _Stage(NamedTuple):
    """Multipliers and errors are in units of `scale`."""

    outcome: Outcome
    score: Tensor
    scales: Scales
    stale: Tensor  # Whether to find the scales again.
    curvature: Curvature
    scale: Tensor
    tolerance: Tensor
    multipliers: Tensor
    stiffness: Tensor
    violation: Tensor
    restoring: Tensor  # The last stage drops the score, and only closes the violation.
    smoothing: Smoothing
    smoothing_error: Tensor
    clearance: Tensor


def maximise(program: NonlinearProgram, point: Tensor, rule: Termination, goal: Goal, cold: Tensor) -> Outcome:
    one, entries = torch.ones_like(rule.scale), 1 if program.equal is None else len(program.equal)
    zeros, ridges = point.new_zeros(len(point), entries), _has_ridges(program)
    full = point.shape[1] <= (_FULL_UP_TO_ON_RIDGES if ridges else _FULL_UP_TO)
    smoothing, point = Smoothing(_FIRST_SMOOTHING * one, {}, {}), within(point, program.bounds())
    score, _, exponents = _smoothed(program, point, smoothing)
    smoothing.log_weights.update(each_leaf(lambda e: torch.zeros_like(e).log_softmax(-1), exponents))
    first = _Stage(
        outcome=Outcome(point, rule.steps, one < 0, one * torch.inf),
        score=score.double(),
        scales=Scales(point, first_units(point, program.bounds()), zeros, one),
        stale=one > 0,
        curvature=(Full if full else Limited).first(point),
        scale=rule.scale,
        tolerance=goal.at(score, rule).clamp(min=_FIRST_TOLERANCE * ridges),
        multipliers=zeros,
        stiffness=zeros + _FIRST_STIFFNESS,
        violation=one * torch.inf,
        restoring=one < 0,
        smoothing=smoothing,
        smoothing_error=one * torch.inf,
        clearance=one * cold * T('clear', 0.2),
    )
    return iterate(_stage, (program, rule, goal), first, rule.steps > 0, _MOST_STAGES).outcome


def _has_ridges(program: NonlinearProgram) -> bool:
    return program.kinked or program.equal is not None


@torch.enable_grad()
def _smoothed(program: NonlinearProgram, point: Tensor, smoothing: Smoothing) -> Evaluation:
    """The program with its kinks smoothed, which happens only to what has a gradient."""
    score, margin, exponents = program.evaluate(point.detach().requires_grad_(), smoothing)
    return Evaluation(score.detach(), None if margin is None else margin.detach(), exponents)


def _rescaled(given: tuple[NonlinearProgram, Termination], now: _Stage) -> _Stage:
    """The stage in the scales at its point. If they are far from the last, it starts afresh."""
    (program, rule), point, before = given, now.outcome.point, now.scales.unit
    size = size_of(now.score, rule.scale, rule.origin, _ABOUT_ZERO)
    size = torch.where(now.score == 0, now.scale, size)
    scales = scales_at(program, point, before, size, now.smoothing)
    change = (scales.unit / before).maximum(before / scales.unit).amax(-1)
    new = (change > _NEW_UNITS) | ~now.curvature.learned
    scale = torch.where(new, size.maximum(scales.variation.minimum(now.scale)), now.scale)
    kept = now.curvature, now.multipliers, now.scales.unit
    curvature, multipliers, unit = select(
        new, (now.curvature.first(point), 0 * now.multipliers, scales.unit), kept
    )
    # Slopes are in the new units. Those that are kept differ from them by little.
    ratio = (unit / scales.unit).square().mean(-1, keepdim=True).sqrt()
    return now._replace(
        scales=scales._replace(unit=unit, slopes=scales.slopes * ratio),
        curvature=curvature,
        multipliers=multipliers,
        scale=scale,
    )


def _stage(given: tuple[NonlinearProgram, Termination, Goal], now: _Stage) -> tuple[_Stage, Tensor]:
    program, rule, goal = given
    now = only_where(now.stale, _rescaled, (program, rule), now)
    zero, weight, unit = torch.zeros_like(now.scale), 1 / now.scale, now.scales.unit
    steps, bounds = now.outcome.steps, program.bounds()
    # The Lagrangian's maximum lies above the score's, so it too must reach the floor.
    stop = Termination(steps, now.tolerance, rule.floor * weight, zero + 1, rule.origin * weight)
    slopes = _usable(now.scales.slopes)
    penalties = now.stiffness / (unit.shape[1] * slopes * slopes)
    if program.equal is not None:
        stop = stop._replace(steps=steps.minimum((T("cap", 0.5) * (rule.steps - steps)).ceil().clamp(min=T("cap0", 50))))
        least = penalties.amin(-1) * (program.precision**2 / _STALLED)
        last = Termination(zero + _RESTORING_STEPS, zero + _STALLED, zero - torch.inf, least, zero + torch.inf)
        weight, stop = select(now.restoring, (zero, last), (weight, stop))
    lagrangian = _Lagrangian(program, unit, weight, now.multipliers, penalties, now.smoothing)
    box = each_leaf(lambda corner: corner / unit, bounds)
    found = quasi_newton(lagrangian, now.outcome.point / unit, _inner(program, box, now.clearance), now.curvature, stop)
    point, steps = found.point * unit, steps - found.steps * ~now.restoring
    after = now._replace(curvature=found.curvature)

    # `fall` is how far the multipliers' update lowers the Lagrangian, and `dual` its value.
    score = dual = found.value * now.scale
    fall, going, failed, broken = zero, zero > 0, found.hopeless, zero > 0
    if _has_ridges(program):
        score, margin, _ = exact = program.evaluate(point)
        score = dual = score.double()
    solved = found.steps < stop.steps
    tolerance = goal.at(found.value * now.scale, rule)
    if program.kinked:
        smoothed = _smoothed(program, point, now.smoothing)
        dual, margin = smoothed.score.double(), smoothed.margin
    if program.equal is not None:
        assert margin is not None and exact.margin is not None
        after, fall, unmet, stuck = _updated(after, lagrangian, margin, slopes, tolerance, solved)
        going, failed = unmet | ~solved, failed | stuck
        dual = dual + dot(after.multipliers, margin) * now.scale
        short = torch.where(program.equal, exact.margin.abs(), -exact.margin)
        broken = short.amax(-1) > program.precision
    if program.kinked:
        after, more, uneven = _reweighted(after, lagrangian, exact, smoothed, tolerance, fall)
        fall, going = fall + more, going | uneven

    size = size_of(score, rule.scale, rule.origin, _ABOUT_ZERO)
    scale = torch.where(score == 0, now.scale, size)
    if program.equal is not None:
        scale = scale.clamp(now.scale / _RESCALE, now.scale * _RESCALE)
    factor, own = now.scale / scale, sizes(point, bounds)
    if any(program.roots):
        going = going | (now.clearance > 0)
        nearer = now.clearance * T('nearer', 0.5)
        after = after._replace(clearance=torch.where((nearer > T('lc', 0.02)) & (steps > 0), nearer, 0))
    going = going | (now.tolerance * factor > _LOOSE * tolerance)
    gain = linear_gain(found.point, found.gradient, (own / unit).clamp(min=1), box) * now.scale
    steep = ~going & (gain > _AIM * size) & (tolerance < rule.tolerance)
    tighter = now.tolerance * (0.1 * _AIM * size / gain).square().clamp(1e-4, 0.1)
    stalled = steep & (now.tolerance <= _LEAST_TOLERANCE)
    ahead = (_AHEAD * fall * factor).maximum(tolerance * ((fall == 0) | ~solved))
    tolerance = torch.where(going, ahead, tolerance)
    tolerance = torch.where(steep, tighter, tolerance).clamp(_LEAST_TOLERANCE, _FIRST_TOLERANCE)
    going = (going | (steep & ~stalled)) & ~failed & (own.amax(-1) < _VAST)
    allowed = torch.where(going | ~solved, _PASS_EARLY, _PASS) * size
    allowed = torch.where(stalled, allowed.maximum(_PASS * _ROUNDING * rule.scale), allowed)
    enough = torch.where(now.restoring, now.outcome.enough, dual + gain - allowed)

    going = going & (steps > 0) & ~now.restoring
    # Restoration only loses, so an answer that is under the floor already is not worth it.
    hopeless = found.hopeless | (~going & broken & ~now.restoring & (score < rule.floor))
    restoring = ~going & broken & ~hopeless & ~now.restoring
    moved = ((point - now.scales.at) / unit).abs().amax(-1) > _LONG_MOVE
    after = after._replace(
        outcome=Outcome(point, steps, hopeless, enough),
        score=score,
        stale=going & (moved | (factor > _RESCALE / 2) | steep),
        scale=scale,
        tolerance=tolerance,
        multipliers=after.multipliers * torch.where(restoring, 0, factor)[:, None],
        restoring=restoring,
    )
    if T("log", 0):
        print(f"steps {found.steps[0]:4.0f} f {score[0]:.8g} viol {after.violation[0]:.1e} k {after.stiffness[0].max():.0e} fall {fall[0]:.0e} tol {now.tolerance[0]:.0e} gain {(gain/size)[0]:.0e} scale {now.scale[0]:.1e} w {now.smoothing.width[0]:.0e} unit {unit[0].min():.0e} {unit[0].max():.0e} slopes {slopes[0].min():.0e} {slopes[0].max():.0e} stale {now.stale[0]:d} restoring {now.restoring[0]:d}")
    return after, going | restoring


def _inner(program: NonlinearProgram, box: Bounds, clearance: Tensor) -> Bounds:
    """The box, kept off its singular bounds. On those, what an entry multiplies has no gradient."""
    if not (box and any(program.roots)):
        return box
    mask = torch.tensor(program.roots).repeat_interleave(torch.tensor(program.widths))
    margin = (clearance[:, None] * mask).minimum((box[1] - box[0]) / 4)
    return box[0] + margin, box[1] - margin


def _usable(slopes: Tensor) -> Tensor:
    """The slopes, where one of 0 shows no scale."""
    return torch.where((slopes > 1e-100) & (slopes < 1e100), slopes, 1)


def _reweighted(
    now: _Stage, lagrangian: _Lagrangian, exact: Evaluation, smoothed: Evaluation, tolerance: Tensor, fall: Tensor
) -> tuple[_Stage, Tensor, Tensor]:
    """The stage with the kinks' next weights, the Lagrangian's fall, and where to go on."""
    error = (smoothed.score - exact.score).abs() / now.scale
    weights = dict(now.smoothing.log_weights)
    if smoothed.margin is not None and exact.margin is not None:
        error = error + dot(lagrangian.pull(smoothed.margin), smoothed.margin - exact.margin).abs()
    for number in (number for number in weights if number in smoothed.exponents):
        least = (weights[number] - _FASTEST_FALL).clamp(min=_LEAST_LOG_WEIGHT)
        weights[number] = smoothed.exponents[number].nan_to_num(0).log_softmax(-1).maximum(least)
    going = error > (_BEHIND * tolerance).clamp(min=_LEAST_SMOOTHING_ERROR)
    # While the margins' multipliers still move much, the weights only follow them.
    slow = going & (error > _PROGRESS * now.smoothing_error) & (error * error > T("sf",1)*fall*now.smoothing.width)
    width = now.smoothing.width
    smoothing = Smoothing(
        torch.where(slow, width / _STIFFEN, width).clamp(min=_LEAST_SMOOTHING), weights, {}
    )
    return (
        now._replace(smoothing=smoothing, smoothing_error=error),
        error.minimum(error * error / width),
        going,
    )


def _updated(
    now: _Stage, lagrangian: _Lagrangian, margin: Tensor, slopes: Tensor, tolerance: Tensor, solved: Tensor
) -> tuple[_Stage, Tensor, Tensor, Tensor]:
    """The stage with its next multipliers, the fall, where to go on, and where it is stuck."""
    multipliers = lagrangian.pull(margin)
    violation = (multipliers - now.multipliers).abs() / lagrangian.penalties
    fall, distance = dot(violation, violation * lagrangian.penalties), violation / slopes
    worst = distance.amax(-1)
    # Restoration will mend what is broken at no first-order loss, but not take up any slack.
    slack = dot(multipliers * ~lagrangian.equal, margin.clamp(min=0))
    unmet = (fall > tolerance) | (slack > _BEHIND * tolerance) | (worst > T("far", 1e-3))
    slow = unmet[:, None] & (distance > _PROGRESS * now.violation[:, None])
    if T("all", 1):
        slow = slow.any(-1, keepdim=True)
    if T("solved", 0):
        slow = slow & solved[:, None]
    stiffness = torch.where(slow, _STIFFEN * now.stiffness, now.stiffness)
    stuck = (worst > _KEPT * now.violation) & (dot(multipliers.abs(), margin.abs()) > _COST)
    stiffness = stiffness.clamp(max=_MOST_STIFFNESS)
    return now._replace(multipliers=multipliers, stiffness=stiffness, violation=worst), fall, unmet, stuck
