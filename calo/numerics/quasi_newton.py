"""A projected quasi-Newton method that finds a local maximum in each row's box.

It follows Bertsekas's two-metric projection (1982). A coordinate that its gradient holds to a bound
stays, the others follow the estimated curvature, and each trial is projected on the box.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from calo.core.loops import iterate, select
from calo.numerics.curvature import Curvature, dot
from calo.numerics.termination import Bounds, Termination, within

_MOST_STEPS = 1_000_000  # A loop needs a limit. Each row has its own, lower one.
_FIRST_STEP = 0.2  # Coordinates are of about size 1, so this stays near the start.
_LEAST_SLOPE = 1e-3  # Keeps the first step finite on a plateau.
_LONGEST_STEP = 1.0  # In any coordinate, or this share of their mean size where that is more:
_LONGEST_SHARE = 0.5
ENDLESS = 1e20  # A coordinate that has grown so far has no optimum to find.
_ROUNDING = 1e-15  # Of the longest step. A shorter one only meets rounding errors.
_ALMOST = 0.99  # A factor that counts as 1.
_NARROW = 0.9  # A bracket whose ends are in this ratio is closed.
_SUFFICIENT = 1e-4  # Armijo's share of the promised gain.
_FLATTER = 0.9  # A step must bring the slope down to this share.
_SHORTER, _LONGER = (0.1, 0.5), 3  # The line search's factors.
_FADE = 0.2  # One small step must not end a solve, so a predicted gain falls no faster than this.
# A row gives up if, after some steps, so many times its predicted and its recent gains would not
# reach its floor. Those fade by this factor at each step.
_OPTIMISM, _GRACE, _RECENT = 50, 3, 0.7
_BRISK = 10  # Steps. A solve that needs n times as many has n times its predicted gain to come.
_CURVED = 0.002  # Of the promised gain. A step along which the slope falls less teaches nothing.


class Objective(Protocol):
    """A tuple of what it needs of each row, as `iterate` takes it."""

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Values to maximise, never NaN, and their gradients, at points of shape (rows, n)."""

    def retracted(self, point: Tensor) -> Tensor:
        """A point of the box with the same value, to go on from."""


class Ascent(NamedTuple):
    point: Tensor
    value: Tensor
    gradient: Tensor
    curvature: Curvature
    steps: Tensor
    hopeless: Tensor
    sound: Tensor  # False where rounding has ruined the curvature, which then must not serve again.


class _Line(NamedTuple):
    """A line search: the next multiple of the direction, the bracket around it, and its limit."""

    direction: Tensor
    length: Tensor
    low: Tensor
    high: Tensor
    longest: Tensor
    predicted: Tensor  # The gain that further steps promise.
    recent: Tensor  # What the last steps gained.


def quasi_newton(
    objective: Objective, point: Tensor, bounds: Bounds, curvature: Curvature, stop: Termination
) -> Ascent:
    zero, still = torch.zeros_like(point[:, 0]), torch.zeros_like(point)
    # The first trial stays at the point, and does not count.
    first = (
        Ascent(point, zero, still, curvature, zero - 1, zero > 0, zero == 0),
        _Line(still, *[zero] * 6),
    )
    return iterate(_trial, (objective, bounds, stop), first, zero == 0, _MOST_STEPS)[0]


def _trial(
    given: tuple[Objective, Bounds, Termination], state: tuple[Ascent, _Line]
) -> tuple[tuple, Tensor]:
    """One trial of a line search for the weak Wolfe conditions."""
    (objective, bounds, stop), (now, line) = given, state
    step = line.length[:, None] * line.direction
    projected = within(straight := now.point + step, bounds)
    point = objective.retracted(projected)
    step = step if point is straight else point - now.point
    value, gradient = objective.value_and_gradient(point)
    promised, left = dot(step, now.gradient), dot(step, gradient)
    gain, first = value - now.value, now.steps < 0
    too_far = ~(gain > _SUFFICIENT * promised.clamp(min=0))
    too_near = ~too_far & (left > _FLATTER * promised)
    # Before a cliff, as of a logarithm at 0, no trial flattens the slope, but one may gain much.
    stopped = line.length > (_ALMOST * line.longest).minimum(_NARROW * line.high)
    stopped = stopped | (projected != straight).any(-1) if bounds else stopped
    moved = first | (~too_far & (~too_near | stopped))
    point, value, gradient = select(moved, (point, value, gradient), now[:3])

    fall, free, curvature = now.gradient - gradient, gradient, now.curvature
    if bounds:
        held = point == torch.where(gradient > 0, bounds[1], bounds[0])
        free = torch.where(held, 0, gradient)
        # Only what moves freely says something about the curvature within the box's face.
        on_face = (step != 0) & ~held
        step, fall = torch.where(on_face, step, 0), torch.where(on_face, fall, 0)
    steepness = _mean_size(free).clamp(min=_LEAST_SLOPE)
    scale = torch.where(first & ~curvature.learned, _FIRST_STEP / steepness, curvature.scale)
    curved = dot(step, fall)
    learns = moved & ~first & (curved > _CURVED * dot(step, now.gradient).abs())
    curvature = curvature._replace(scale=scale).updated(
        step, fall, torch.where(learns, 1 / curved, 0)
    )
    direction = moving = curvature.times(free)
    if bounds:
        moving = torch.where(held, 0, within(point + direction, bounds) - point)
        direction = torch.where(moving == 0, 0, direction)
    # The 8-norm is near the greatest entry, and quicker.
    reach = (_LONGEST_SHARE * _mean_size(point)).clamp(min=_LONGEST_STEP)
    longest = reach / moving.square().square().square().sum(-1).sqrt().sqrt().sqrt()
    slope = dot(direction, gradient)

    low = torch.where(moved, 0, torch.where(too_near, line.length, line.low))
    high = torch.where(moved, torch.inf, torch.where(too_far, line.length, line.high))
    parabola = (promised / (2 * (promised - gain))).nan_to_num(0).clamp(*_SHORTER)
    shorter = torch.where(low > 0, (low + high) / 2, line.length * parabola)
    # On a straight slope there is no curvature to learn, but steps may be longer.
    longer = torch.where(moved & (first | ~too_near), 1, _LONGER * line.length)
    length = torch.where(high < torch.inf, shorter, torch.minimum(longer, longest))
    open_gain = slope * torch.where(high < torch.inf, high - low, length)
    predicted = torch.maximum(open_gain, _FADE * line.predicted)
    predicted = torch.where(slope > 0, predicted, 0)  # At a corner, nothing is left to try.

    steps, size = now.steps + 1, torch.minimum(value.abs(), (value - stop.origin).abs())
    recent = _RECENT * line.recent + torch.where(moved & ~first, gain, 0)
    hopeless = (steps >= _GRACE) & (value + _OPTIMISM * (predicted + recent) < stop.floor)
    worthwhile = predicted * (steps * (1 / _BRISK)).clamp(min=1) > torch.maximum(
        stop.tolerance * stop.scale, stop.tolerance * size
    )
    sound = (slope >= 0) & (slope < torch.inf)
    after = _Line(direction, length, low, high, longest, predicted, recent)
    worthwhile = worthwhile & (length > _ROUNDING * longest)
    going = worthwhile & ~hopeless & (steps < stop.steps) & (reach < ENDLESS)
    return (Ascent(point, value, gradient, curvature, steps, hopeless, sound), after), going


def _mean_size(vectors: Tensor) -> Tensor:
    return (dot(vectors, vectors) * (1 / vectors.shape[1])).sqrt()
