"""The method of multipliers: a local maximum under constraints, at the cost of gradients alone.

Each stage maximises an augmented Lagrangian, and then updates its multipliers. A min or max counts
as its epigraph with an exponential penalty: it is smoothed, and the multipliers weigh its pieces.
With neither, one stage is all.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.core.loops import iterate, select
from calo.core.smoothing import Smoothing
from calo.numerics.curvature import Curvature, Full, Limited, dot
from calo.numerics.quasi_newton import Termination, quasi_newton

_MOST_STAGES = 40  # Only a safeguard, since each row's steps end it sooner.
# Up to so many coordinates a full matrix repays its cost: without and with ridges to follow.
_FULL_UP_TO, _FULL_UP_TO_ON_RIDGES = 24, 128
# The first keeps a start near the constraints. Beyond the second, rounding hides the score.
_FIRST_PENALTY, _MOST_PENALTY = 10.0, 1e9
# The first gives most pieces of a kink a gradient. Under the second, it is as sharp as ever.
_FIRST_SMOOTHING, _LEAST_SMOOTHING = 0.2, 1e-5
_FASTEST_FALL, _LEAST_LOG_WEIGHT = 3.0, -16.0  # So that a piece can still come back.
# Where a stage leaves more than this share of an error, its penalty grows or its smoothing shrinks.
_PROGRESS, _STIFFEN = 0.5, 4.0
# A stage's tolerance is a share of the last one's fall, within these limits. If multipliers were
# updated from a rougher point, they would only wander.
_AHEAD, _FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-3, 1e-4, 1e-14
_LOOSE = 5  # A stage that was solved to more tolerances than this is not the last.
_BEHIND, _LEAST_SMOOTHING_ERROR = (
    10,
    1e-6,
)  # A first-order error may be so many tolerances, or this.
_RESCALE, _LEAST_SCALE = 10.0, 1e-4  # Of the scale: its change in one stage, and in all.
_STALLED = 1e-3  # The last stage ends where a step would gain less than this share.
# No feasible point is near if a violation keeps this share, at a cost of so many scales.
_KEPT, _COST = 0.9, 100


class Evaluation(NamedTuple):
    """Margins have the shape (rows, m). They must be at least 0, or 0 where they are `equal`."""

    score: Tensor
    margin: Tensor | None
    exponents: dict[Any, Tensor]


class NonlinearProgram(Protocol):
    @property
    def kinked(self) -> bool: ...
    @property
    def precision(self) -> float: ...  # To which the constraints should hold.
    @property
    def equal(self) -> Tensor | None: ...
    def evaluate(self, point: Tensor, smoothing: Smoothing | None = None) -> Evaluation: ...
    def take(self, rows: Tensor) -> Any: ...


def size_of(score: Tensor, spread: Tensor, origin: Tensor) -> Tensor:
    """What gains are shares of. Neither the score's unit nor an added constant matters."""
    size = torch.minimum((score - origin).abs().maximum(spread), score.abs())
    return torch.where(size < torch.inf, size.maximum(_LEAST_SCALE * spread), spread)


class _Lagrangian(NamedTuple):
    """The score times `weight`, less the penalties."""

    program: NonlinearProgram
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

    @torch.enable_grad()
    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        score, margin, _ = self.program.evaluate(point, self.smoothing)
        value = followed = score.double() * self.weight
        if margin is not None:
            pull, held = self.pull(margin.detach()), self.multipliers
            followed = value + dot(pull, margin)
            value = value - dot(pull - held, (pull + held) * (0.5 / self.penalties))
        value = torch.where(value.abs() < torch.inf, value.detach(), -torch.inf)
        return value, row_gradients(followed, point)


class _Stage(NamedTuple):
    """Multipliers, penalties and errors are in units of `scale`."""

    point: Tensor
    curvature: Curvature
    steps: Tensor  # That are left.
    hopeless: Tensor
    scale: Tensor
    tolerance: Tensor
    multipliers: Tensor
    penalties: Tensor
    violation: Tensor
    restoring: Tensor  # The last stage drops the score, and only closes the violation.
    smoothing: Smoothing
    smoothing_error: Tensor


def maximise(
    program: NonlinearProgram, point: Tensor, rule: Termination
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's last point; its steps that are left; and whether it gave up."""
    one, entries = torch.ones_like(rule.scale), 1 if program.equal is None else len(program.equal)
    zeros, ridges = point.new_zeros(len(point), entries), _has_ridges(program)
    full = point.shape[1] <= (_FULL_UP_TO_ON_RIDGES if ridges else _FULL_UP_TO)
    smoothing = Smoothing(_FIRST_SMOOTHING * one, {}, {})
    if program.kinked:
        exponents = _smoothed(program, point, smoothing).exponents.items()
        smoothing.log_weights.update({k: torch.zeros_like(e).log_softmax(-1) for k, e in exponents})
    first = _Stage(
        point=point,
        curvature=(Full if full else Limited).first(point),
        steps=rule.steps,
        hopeless=one < 0,
        scale=rule.scale,
        tolerance=rule.tolerance.clamp(min=_FIRST_TOLERANCE * ridges),
        multipliers=zeros,
        penalties=zeros + _FIRST_PENALTY,
        violation=one * torch.inf,
        restoring=one < 0,
        smoothing=smoothing,
        smoothing_error=one * torch.inf,
    )
    found = iterate(_stage, (program, rule), first, rule.steps > 0, _MOST_STAGES)
    return found.point, found.steps, found.hopeless


def _has_ridges(program: NonlinearProgram) -> bool:
    return program.kinked or program.equal is not None


@torch.enable_grad()
def _smoothed(program: NonlinearProgram, point: Tensor, smoothing: Smoothing) -> Evaluation:
    """The program with its kinks smoothed, which happens only to what has a gradient."""
    score, margin, exponents = program.evaluate(point.detach().requires_grad_(), smoothing)
    return Evaluation(score.detach(), None if margin is None else margin.detach(), exponents)


def _stage(given: tuple[NonlinearProgram, Termination], now: _Stage) -> tuple[_Stage, Tensor]:
    program, rule = given
    zero, weight = torch.zeros_like(now.scale), 1 / now.scale
    # The Lagrangian's maximum lies above the score's, so it too must reach the floor.
    stop = Termination(
        now.steps, now.tolerance, rule.floor * weight, zero + 1, rule.origin * weight
    )
    if program.equal is not None:
        limits = _STALLED, -torch.inf, program.precision**2 / _STALLED, torch.inf
        last = Termination(now.steps, *(zero + limit for limit in limits))
        weight, stop = select(now.restoring, (zero, last), (weight, stop))
    lagrangian = _Lagrangian(program, weight, now.multipliers, now.penalties, now.smoothing)
    point, value, curvature, steps, hopeless = quasi_newton(
        lagrangian, now.point, now.curvature, stop
    )
    after = now._replace(
        point=point, curvature=curvature, steps=now.steps - steps, hopeless=hopeless
    )

    # `fall` is how far the multipliers' update lowers the Lagrangian.
    score, fall, going, failed = value * now.scale, zero, zero > 0, hopeless
    if _has_ridges(program):
        score, margin, _ = exact = program.evaluate(point)
        if program.kinked:
            smoothed = _smoothed(program, point, now.smoothing)
            after, fall, going = _reweighted(after, lagrangian, exact, smoothed, rule.tolerance)
            margin = smoothed.margin
        if margin is not None:
            after, more, unmet, stuck = _updated(after, lagrangian, margin, rule.tolerance)
            fall, going, failed = fall + more, going | unmet, failed | stuck | now.restoring

    scale = size_of(score.double(), rule.scale, rule.origin)
    scale = scale.clamp(now.scale / _RESCALE, now.scale * _RESCALE)
    factor = now.scale / scale
    tolerance = (_AHEAD * fall * factor).clamp(_LEAST_TOLERANCE, _FIRST_TOLERANCE)
    tolerance = torch.where(going, tolerance, rule.tolerance)
    going = going | (now.tolerance * factor > _LOOSE * rule.tolerance)
    restoring = ~going & (after.violation > program.precision) & (program.equal is not None)
    multipliers = after.multipliers * torch.where(restoring, 0, factor)[:, None]
    after = after._replace(
        scale=scale, tolerance=tolerance, multipliers=multipliers, restoring=restoring
    )
    return after, (going | restoring) & ~failed & (after.steps > 0)


def _reweighted(
    now: _Stage, lagrangian: _Lagrangian, exact: Evaluation, smoothed: Evaluation, tolerance: Tensor
) -> tuple[_Stage, Tensor, Tensor]:
    """The stage with the kinks' next weights, the Lagrangian's fall, and where to go on."""
    error, weights = (
        (smoothed.score - exact.score).abs() / now.scale,
        dict(now.smoothing.log_weights),
    )
    if smoothed.margin is not None and exact.margin is not None:
        error = error + dot(lagrangian.pull(smoothed.margin), smoothed.margin - exact.margin).abs()
    for number in (number for number in weights if number in smoothed.exponents):
        least = (weights[number] - _FASTEST_FALL).clamp(min=_LEAST_LOG_WEIGHT)
        weights[number] = smoothed.exponents[number].nan_to_num(0).log_softmax(-1).maximum(least)
    going = error > (_BEHIND * tolerance).clamp(min=_LEAST_SMOOTHING_ERROR)
    slow, width = going & (error > _PROGRESS * now.smoothing_error), now.smoothing.width
    smoothing = Smoothing(
        torch.where(slow, width / _STIFFEN, width).clamp(min=_LEAST_SMOOTHING), weights, {}
    )
    return (
        now._replace(smoothing=smoothing, smoothing_error=error),
        error.minimum(error * error / width),
        going,
    )


def _updated(
    now: _Stage, lagrangian: _Lagrangian, margin: Tensor, tolerance: Tensor
) -> tuple[_Stage, Tensor, Tensor, Tensor]:
    """The stage with its next multipliers, the fall, where to go on, and where it is stuck."""
    multipliers = lagrangian.pull(margin)
    violation = (multipliers - now.multipliers).abs() / now.penalties
    worst, fall = violation.amax(-1), dot(violation, violation * now.penalties)
    # Restoration will mend what is broken at no first-order loss, but not take up any slack.
    slack = dot(multipliers * ~lagrangian.equal, margin.clamp(min=0))
    unmet = (fall > tolerance) | (slack > _BEHIND * tolerance)
    slow = unmet[:, None] & (violation > _PROGRESS * now.violation[:, None])
    penalties = torch.where(slow, _STIFFEN * now.penalties, now.penalties).clamp(max=_MOST_PENALTY)
    stuck = (worst > _KEPT * now.violation) & (dot(multipliers.abs(), margin.abs()) > _COST)
    return (
        now._replace(multipliers=multipliers, penalties=penalties, violation=worst),
        fall,
        unmet,
        stuck,
    )
