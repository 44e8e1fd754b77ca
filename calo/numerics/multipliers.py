"""The multipliers of margins and of kinks, and how each stage of a local solve updates them.

All amounts are shares of the score's scale.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.smoothing import Smoothing
from calo.numerics.curvature import dot

# A penalty's curvature, beside that of a score which changes by its size over the units. The first
# keeps a start near the constraints. Beyond the second, rounding hides the score.
_FIRST_STIFFNESS, _MOST_STIFFNESS = 100.0, 1e10
# The first gives most pieces of a kink a gradient. Under the second, it is as sharp as ever.
FIRST_SMOOTHING, _LEAST_SMOOTHING = 0.2, 1e-5
_FASTEST_FALL, _LEAST_LOG_WEIGHT = 3.0, -16.0  # So that a piece can still come back.
# Where a stage leaves more than this share of an error, penalties grow or the smoothing shrinks.
_PROGRESS, _STIFFEN = 0.5, 4.0
_BEHIND = 10  # A first-order error may be so many tolerances,
_LEAST_SMOOTHING_ERROR = 1e-6  # or this.
_OVERSHOOT = 0.1  # About the share of a violation by which restoration ends inside.
_FAR = 1e-3  # In units. A margin that is further off is not left to restoration.
_KEPT, _COST = 0.9, 100  # No feasible point is near if a violation keeps this share, at this cost.


class Update(NamedTuple):
    """How far an update lowers the Lagrangian, and whether another stage must follow."""

    fall: Tensor
    unmet: Tensor


class Penalties(NamedTuple):
    """The margins' multipliers; their stiffness; and the worst one's distance from its bound."""

    multipliers: Tensor
    stiffness: Tensor
    distance: Tensor

    @classmethod
    def first(cls, zeros: Tensor) -> "Penalties":
        return cls(zeros, zeros[:, 0] + _FIRST_STIFFNESS, zeros[:, 0] + torch.inf)

    def factors(self, slopes: Tensor, coordinates: int) -> Tensor:
        """Each margin's penalty. Its slope turns the margin into a distance."""
        return (self.stiffness / coordinates)[:, None] / (slopes * slopes)

    def updated(
        self,
        pull: Tensor,
        margin: Tensor,
        factors: Tensor,
        slopes: Tensor,
        tolerance: Tensor,
        solved: Tensor,
    ) -> tuple["Penalties", Update, Tensor]:
        """The penalties with the multipliers `pull`, and a mask of where they are stuck.

        All margins stiffen together. Otherwise a violation only passes to a softer neighbour.
        They stiffen only after a stage that was `solved`, as that would make another harder still.
        """
        violation = (pull - self.multipliers).abs() / factors
        fall, distance = dot(violation, violation * factors), (violation / slopes).amax(-1)
        # Restoration takes up no slack, and overshoots by a share of what it mends.
        slack = dot(pull.abs(), margin.maximum(-_OVERSHOOT * margin))
        unmet = (fall > tolerance) | (slack > _BEHIND * tolerance) | (distance > _FAR)
        slow = solved & unmet & (distance > _PROGRESS * self.distance)
        stiffness = torch.where(slow, _STIFFEN * self.stiffness, self.stiffness)
        stuck = (distance > _KEPT * self.distance) & (dot(pull.abs(), margin.abs()) > _COST)
        stuck = stuck & solved
        after = Penalties(pull, stiffness.clamp(max=_MOST_STIFFNESS), distance)
        return after, Update(fall, unmet), stuck


class Kinks(NamedTuple):
    """The smoothing, whose weights are the multipliers of the epigraphs, and its last error."""

    smoothing: Smoothing
    error: Tensor

    def updated(
        self, exponents: dict, error: Tensor, tolerance: Tensor, other_fall: Tensor
    ) -> tuple["Kinks", Update]:
        weights, width = dict(self.smoothing.log_weights), self.smoothing.width
        for name in (name for name in weights if name in exponents):
            least = (weights[name] - _FASTEST_FALL).clamp(min=_LEAST_LOG_WEIGHT)
            weights[name] = exponents[name].nan_to_num(0).log_softmax(-1).maximum(least)
        unmet = error > (_BEHIND * tolerance).clamp(min=_LEAST_SMOOTHING_ERROR)
        fall = error * error / width
        # While the margins' multipliers still move more, the weights only follow them.
        slow = unmet & (error > _PROGRESS * self.error) & (fall > other_fall)
        width = torch.where(slow, width / _STIFFEN, width).clamp(min=_LEAST_SMOOTHING)
        return Kinks(Smoothing(width, weights, {}), error), Update(error.minimum(fall), unmet)
