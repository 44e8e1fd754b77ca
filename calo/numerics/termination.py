"""When a local solve ends, and the box that it stays in."""

from typing import NamedTuple

import torch
from torch import Tensor

Bounds = tuple[Tensor, Tensor] | tuple[()]  # The corners of a box, or none.


class Termination(NamedTuple):
    """The rule by which each row of a local method stops.

    Args:
        steps: the most trials.
        tolerance: a gain is too small to go on for if it is under this share of the objective's
            size: of `scale`, or of its distance from 0 or from `origin`, whichever is nearer.
        floor: a value that the method must be able to reach, or it gives up.
        scale, origin: the objective's spread at scattered points, and its mean there.
    """

    steps: Tensor
    tolerance: Tensor
    floor: Tensor
    scale: Tensor
    origin: Tensor


def size_of(score: Tensor, spread: Tensor, origin: Tensor, least: float = 1e-4) -> Tensor:
    """What gains are shares of. Neither the score's unit nor an added constant matters."""
    size = torch.minimum((score - origin).abs().maximum(spread), score.abs())
    return torch.where(size < torch.inf, size.maximum(least * spread), spread)


def within(point: Tensor, bounds: Bounds) -> Tensor:
    """The nearest point of the box."""
    if not bounds:
        return point
    low, high = bounds  # C compilers do not vectorise a min of a max that passes NaN on.
    return torch.where(point < low, low, torch.where(point > high, high, point))


class Goal(NamedTuple):
    """A local solve whose score passes the `record` goes on to a finer `tolerance`.

    Starts need only be compared roughly, but one that becomes the answer must go all the way.
    """

    record: Tensor
    tolerance: Tensor

    def at(self, score: Tensor, rule: Termination) -> Tensor:
        return torch.where(score < self.record, rule.tolerance, self.tolerance)
