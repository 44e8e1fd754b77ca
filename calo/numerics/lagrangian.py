"""The method of multipliers: a local maximum under constraints, at the cost of gradients alone.

Each stage climbs an augmented Lagrangian, and then updates its multipliers. A min or max counts as
its epigraph with an exponential penalty: it is blurred, and the multipliers weigh its pieces. With
neither, one stage is all.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.core.loops import iterate, select
from calo.numerics.curvature import Curvature, Full, Limited, dot
from calo.numerics.quasi_newton import Stop, quasi_newton

_MOST_STAGES = 40
# Up to so many coordinates a full matrix repays its cost: without and with ridges to follow.
_FULL_UP_TO, _FULL_UP_TO_ON_RIDGES = 24, 128
_FIRST_PENALTY, _MOST_PENALTY = 10.0, 1e9
_FIRST_BLUR, _LEAST_BLUR = 0.2, 1e-5
_FASTEST_FALL, _LEAST_LOG_WEIGHT = 3.0, -16.0  # So that a piece can still come back.
# Where a stage leaves more than this share of an error, its penalty grows or its blur shrinks.
_PROGRESS, _STIFFEN = 0.5, 4.0
# A stage's tolerance is a share of the last one's fall, within these limits. If multipliers were
# updated from a rougher point, they would only wander.
_AHEAD, _FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-3, 1e-4, 1e-14
_LOOSE = 5  # A stage that was solved to more tolerances than this is not the last.
_BEHIND, _LEAST_BLUR_ERROR = 10, 1e-6  # A first-order error may be so many tolerances, or this.
_RESCALE, _LEAST_SCALE = 10.0, 1e-4  # Of the scale: its change in one stage, and in all.
_STALLED = 1e-3  # The last stage ends where a step would gain less than this share.
# No feasible point is near if a breach keeps this share, at a cost of so many scales.
_KEPT, _COST = 0.9, 100


class Blur(NamedTuple):
    """The width of the smoothing at each row, and the weights of each kink's pieces."""

    width: Tensor
    log_weights: dict[Any, Tensor]


class Evaluation(NamedTuple):
    """Margins have the shape (rows, m). They must be at least 0, or 0 where they are `equal`."""

    score: Tensor
    margin: Tensor | None
    exponents: dict[Any, Tensor]


class Program(Protocol):
    @property
    def kinked(self) -> bool: ...
    @property
    def precision(self) -> float: ...  # To which the constraints should hold.
    @property
    def equal(self) -> Tensor | None: ...
    def evaluate(self, point: Tensor, blur: Blur | None = None) -> Evaluation: ...
    def take(self, rows: Tensor) -> Any: ...


class Aim(NamedTuple):
    """How far each row climbs.

    Args:
        steps: the most trials.
        tolerance: the gain, as a share of the score's size, that is too small to go on for.
        floor: a score that the climb must be able to reach.
        spread: of the score at scattered points, around `origin`.
    """

    steps: Tensor
    tolerance: Tensor
    floor: Tensor
    spread: Tensor
    origin: Tensor


def size_of(score: Tensor, spread: Tensor, origin: Tensor) -> Tensor:
    """What gains are shares of. Neither the score's unit nor an added constant matters."""
    size = torch.minimum((score - origin).abs().maximum(spread), score.abs())
    return torch.where(size < torch.inf, size.maximum(_LEAST_SCALE * spread), spread)


class _Lagrangian(NamedTuple):
    """The score times `weight`, less the penalties."""

    program: Program
    weight: Tensor
    multipliers: Tensor
    penalties: Tensor
    blur: Blur

    @property
    def equal(self) -> Tensor:
        assert self.program.equal is not None
        return self.program.equal

    def pull(self, margin: Tensor) -> Tensor:
        """Its slope by each margin, which is the next estimate of that one's multiplier."""
        pull = self.multipliers - self.penalties * margin
        return torch.where((pull > 0) | self.equal, pull, 0)

    @torch.enable_grad()
    def slope(self, point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        score, margin, _ = self.program.evaluate(point, self.blur)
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
    breach: Tensor
    restoring: Tensor  # The last stage drops the score, and only closes the breach.
    blur: Blur
    blur_error: Tensor


def maximise(program: Program, point: Tensor, aim: Aim) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's last point; its steps that are left; and whether it gave up."""
    one, entries = torch.ones_like(aim.spread), 1 if program.equal is None else len(program.equal)
    zeros, ridges = point.new_zeros(len(point), entries), _has_ridges(program)
    full = point.shape[1] <= (_FULL_UP_TO_ON_RIDGES if ridges else _FULL_UP_TO)
    blur = Blur(_FIRST_BLUR * one, {})
    if program.kinked:
        exponents = _blurred(program, point, blur).exponents.items()
        blur.log_weights.update({k: torch.zeros_like(e).log_softmax(-1) for k, e in exponents})
    first = _Stage(
        point=point,
        curvature=(Full if full else Limited).first(point),
        steps=aim.steps,
        hopeless=one < 0,
        scale=aim.spread,
        tolerance=aim.tolerance.clamp(min=_FIRST_TOLERANCE * ridges),
        multipliers=zeros,
        penalties=zeros + _FIRST_PENALTY,
        breach=one * torch.inf,
        restoring=one < 0,
        blur=blur,
        blur_error=one * torch.inf,
    )
    found = iterate(_stage, (program, aim), first, aim.steps > 0, _MOST_STAGES)
    return found.point, found.steps, found.hopeless


def _has_ridges(program: Program) -> bool:
    return program.kinked or program.equal is not None


@torch.enable_grad()
def _blurred(program: Program, point: Tensor, blur: Blur) -> Evaluation:
    """Only what has a gradient is blurred."""
    score, margin, exponents = program.evaluate(point.detach().requires_grad_(), blur)
    return Evaluation(score.detach(), None if margin is None else margin.detach(), exponents)


def _stage(given: tuple[Program, Aim], now: _Stage) -> tuple[_Stage, Tensor]:
    program, aim = given
    zero, weight = torch.zeros_like(now.scale), 1 / now.scale
    # The Lagrangian's maximum lies above the score's, so it too must reach the floor.
    stop = Stop(now.steps, now.tolerance, now.tolerance, aim.origin * weight, aim.floor * weight)
    if program.equal is not None:
        limits = program.precision**2, _STALLED, torch.inf, -torch.inf
        last = Stop(now.steps, *(zero + limit for limit in limits))
        weight, stop = select(now.restoring, (zero, last), (weight, stop))
    lagrangian = _Lagrangian(program, weight, now.multipliers, now.penalties, now.blur)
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
            blurred = _blurred(program, point, now.blur)
            after, fall, going = _reweighted(after, lagrangian, exact, blurred, aim.tolerance)
            margin = blurred.margin
        if margin is not None:
            after, more, unmet, stuck = _updated(after, lagrangian, margin, aim.tolerance)
            fall, going, failed = fall + more, going | unmet, failed | stuck | now.restoring

    scale = size_of(score.double(), aim.spread, aim.origin)
    scale = scale.clamp(now.scale / _RESCALE, now.scale * _RESCALE)
    factor = now.scale / scale
    tolerance = (_AHEAD * fall * factor).clamp(_LEAST_TOLERANCE, _FIRST_TOLERANCE)
    tolerance = torch.where(going, tolerance, aim.tolerance)
    going = going | (now.tolerance * factor > _LOOSE * aim.tolerance)
    restoring = ~going & (after.breach > program.precision) & (program.equal is not None)
    multipliers = after.multipliers * torch.where(restoring, 0, factor)[:, None]
    after = after._replace(
        scale=scale, tolerance=tolerance, multipliers=multipliers, restoring=restoring
    )
    return after, (going | restoring) & ~failed & (after.steps > 0)


def _reweighted(
    now: _Stage, lagrangian: _Lagrangian, exact: Evaluation, blurred: Evaluation, tolerance: Tensor
) -> tuple[_Stage, Tensor, Tensor]:
    """With the kinks' next weights; the Lagrangian's fall; and where the blur still matters."""
    error, weights = (blurred.score - exact.score).abs() / now.scale, dict(now.blur.log_weights)
    if blurred.margin is not None and exact.margin is not None:
        error = error + dot(lagrangian.pull(blurred.margin), blurred.margin - exact.margin).abs()
    for number in (number for number in weights if number in blurred.exponents):
        least = (weights[number] - _FASTEST_FALL).clamp(min=_LEAST_LOG_WEIGHT)
        weights[number] = blurred.exponents[number].nan_to_num(0).log_softmax(-1).maximum(least)
    going = error > (_BEHIND * tolerance).clamp(min=_LEAST_BLUR_ERROR)
    slow, width = going & (error > _PROGRESS * now.blur_error), now.blur.width
    blur = Blur(torch.where(slow, width / _STIFFEN, width).clamp(min=_LEAST_BLUR), weights)
    return now._replace(blur=blur, blur_error=error), error.minimum(error * error / width), going


def _updated(
    now: _Stage, lagrangian: _Lagrangian, margin: Tensor, tolerance: Tensor
) -> tuple[_Stage, Tensor, Tensor, Tensor]:
    """With the next multipliers; the fall; where that is not yet small; and where it is stuck."""
    multipliers = lagrangian.pull(margin)
    breach = (multipliers - now.multipliers).abs() / now.penalties
    worst, fall = breach.amax(-1), dot(breach, breach * now.penalties)
    # Restoration will mend what is broken at no first-order loss, but not take up any slack.
    slack = dot(multipliers * ~lagrangian.equal, margin.clamp(min=0))
    unmet = (fall > tolerance) | (slack > _BEHIND * tolerance)
    slow = unmet[:, None] & (breach > _PROGRESS * now.breach[:, None])
    penalties = torch.where(slow, _STIFFEN * now.penalties, now.penalties).clamp(max=_MOST_PENALTY)
    stuck = (worst > _KEPT * now.breach) & (dot(multipliers.abs(), margin.abs()) > _COST)
    return (
        now._replace(multipliers=multipliers, penalties=penalties, breach=worst),
        fall,
        unmet,
        stuck,
    )
