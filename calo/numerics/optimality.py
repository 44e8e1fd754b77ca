"""The test of whether a point is a local optimum. It has no units.

At a point with multipliers, the Lagrangian's value and its `linear_gain` add up to a bound on what
any answer nearby can score, to first order. That holds stationarity and complementarity in one
number. An answer passes if its own score is within a small share of the bound.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.numerics.curvature import dot
from calo.numerics.termination import Bounds

LEAST_TOLERANCE = 1e-17  # A method that stops even here has stalled on rounding.
# These shares of the score end a solve, and pass at its end. The third passes where it was cut
# short, since the optimum may then lie many radii away.
_AIM, _PASS, _PASS_EARLY = 2e-3, 5e-3, 1e-4
_ROUNDING = 1e-6  # Of the spread. A stalled method's score counts as no smaller.
_TIGHTER = 1e-4, 0.1  # The limits of the factor on the tolerance, for a point that fails.


class Verdict(NamedTuple):
    """How far an answer may lie under the bound; and whether to go on, to this tolerance."""

    allowed: Tensor
    again: Tensor
    tolerance: Tensor


def linear_gain(point: Tensor, gradient: Tensor, radius: Tensor, bounds: Bounds) -> Tensor:
    """What the best step of this radius within the box gains, were the function linear.

    It is 0 only where the point is stationary. No step within that radius gains more than this
    on a concave function.
    """
    if bounds:
        radius = radius.minimum(torch.where(gradient > 0, bounds[1] - point, point - bounds[0]))
    return dot(gradient.abs(), radius)


def verdict(
    gain: Tensor, size: Tensor, spread: Tensor, early: Tensor, final: Tensor, tolerance: Tensor
) -> Verdict:
    """The verdict on a linear gain, at a score of this size.

    Args:
        early: whether the method would go on anyway.
        final: whether the point is to be an answer, and so must pass.
        tolerance: at which the method stopped.
    """
    steep = final & ~early & (gain > _AIM * size)
    stalled = steep & (tolerance <= LEAST_TOLERANCE)
    allowed = torch.where(early, _PASS_EARLY, _PASS) * size
    allowed = torch.where(stalled, allowed.maximum(_PASS * _ROUNDING * spread), allowed)
    # What is left to gain goes with the square of the gradient.
    tighter = tolerance * (0.1 * _AIM * size / gain).square().clamp(*_TIGHTER)
    return Verdict(allowed, steep & ~stalled, tighter)
