"""A near point at which margins are at least 0, from gradients alone, for many margins."""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.gradients import row_gradients
from calo.numerics.curvature import Limited, dot
from calo.numerics.newton import System
from calo.numerics.quasi_newton import quasi_newton
from calo.numerics.termination import Termination

_MOST_STEPS = 1000  # Only a safeguard, since a stall ends it sooner.
_STALLED = 1e-4  # A step that would gain less than this share of the squares is the last.


def least_squares(system: System, point: Tensor, equal: Tensor, aim: float) -> Tensor:
    """The points that `newton` gives, by least squares on the violations and with no matrix."""

    class Squares(NamedTuple):
        system: System

        @torch.enable_grad()
        def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            margin = self.system.margin(point)
            short = torch.where(equal | (margin < 0), margin.detach(), 0)
            return -dot(short, short) / 2, row_gradients(-dot(short, margin), point)

    one = torch.ones_like(point[:, 0])
    limits = _MOST_STEPS, _STALLED, -torch.inf, aim * aim / 10 / _STALLED, torch.inf
    stop = Termination(*(limit * one for limit in limits))
    return quasi_newton(Squares(system), point, (), Limited.first(point), stop).point
