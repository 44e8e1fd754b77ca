"""A quasi-Newton method for many small problems at once. Each stops on its own.

It is in NumPy, whose calls cost less than torch's, with the climbs along the last axis.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from calo.numerics.curvature import dot, new_curvature

_FIRST_STEP = 0.2
_ALMOST = 1.01  # A factor that counts as 1.
_LONGEST_STEP = 1.0
_FLATTER = 0.9  # A step must bring the slope down to this share.
_SHARPEN = 0.1  # From one blur to the next.
_SUFFICIENT = 1e-4  # Armijo's share of the promised gain.
_LEAST_SLOPE = 1e-3  # Keeps the first step finite on a plateau.
_SHORTER, _LONGER = (0.1, 0.5), 3  # The line search's factors.
_FADE = 0.2  # One small step must not end a climb, so a predicted gain falls no faster than this.
_OPTIMISM = 4  # A climb is hopeless if so many times its predicted gain would not catch up.
_COMPACT_BELOW = 0.8  # Copying pays only once many have stopped.
_STAGE = 0.001  # Of the blur: what is too little to go on for.


@dataclass(frozen=True)
class Effort:
    """How far to go from one start.

    Args:
        steps: the most trials in one descent.
        tolerance: the gain, as a share of a site's scale, that is too small to go on for.
        moves: the most discrete moves.
        blurs: the first and the last rounding of a min or max in the objective.
    """

    steps: int = 1000
    tolerance: float = 1e-8
    moves: int = 1000
    blurs: tuple[float, float] = (0.05, 1e-4)

    def limited(self, steps: int | None) -> "Effort":
        return self if steps is None else replace(self, steps=steps, moves=steps)


class Objective(Protocol):
    """Scores to maximise, of points of shape (rows, n)."""

    kinked: bool  # Whether the blur makes a difference.

    def slope(self, point: Tensor, blur: Any) -> tuple[Tensor, Tensor]: ...
    def take(self, rows: Tensor) -> Any: ...


class _QuasiNewton:
    """The state of those that go on. Scores are in units of their site's scale."""

    def __init__(
        self, objective: Objective, point: np.ndarray, scale: np.ndarray, blur: float
    ) -> None:
        self.objective, self.point, self.scale = objective, point, scale
        self.place, self.going = np.arange(len(scale)), np.ones(len(scale), bool)
        self.blur, self.earlier = np.full(len(scale), blur), np.full_like(point, np.nan)
        self.score, self.gradient = self.slope(point)
        first = _FIRST_STEP / np.sqrt((self.gradient**2).mean(0)).clip(_LEAST_SLOPE)
        self.curvature, self.direction = (
            new_curvature(first, len(point)),
            _capped(first * self.gradient),
        )
        # The line search: the next multiple of the direction, and the bracket around it.
        self.length, self.low, self.high = np.outer([1, 0, np.inf], np.ones(len(scale)))
        self.predicted = np.zeros(len(scale))  # The gain that further steps promise.
        self.sharpened = ~self.going

    def slope(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score, gradient = self.objective.slope(
            torch.from_numpy(point).T, torch.from_numpy(self.blur)
        )
        return score.numpy() / self.scale, np.divide(gradient.numpy().T, self.scale, order="C")

    def step(self) -> None:
        """One trial of a line search for the weak Wolfe conditions."""
        step = self.length * self.direction
        score, gradient = self.slope(self.point + step)
        promised, left, gain = dot(step, self.gradient), dot(step, gradient), score - self.score
        too_far = ~(gain > _SUFFICIENT * promised)
        too_near = ~too_far & (left > _FLATTER * promised)
        longest = abs(step).max(0) > _LONGEST_STEP / _ALMOST
        moved = self.going & (self.sharpened | ~too_far & (~too_near | longest))
        informative = moved & ~self.sharpened & ~too_near & (promised > 0)
        self.curvature.learn(
            step, self.gradient - gradient, np.where(informative, 1 / (promised - left), 0)
        )
        self.point = np.where(moved, self.point + step, self.point)
        self.gradient, self.score = (
            np.where(moved, gradient, self.gradient),
            np.where(moved, score, self.score),
        )
        self.direction = np.where(
            moved, _capped(self.curvature.times(self.gradient)), self.direction
        )

        low, high = (
            np.where(too_near, self.length, self.low),
            np.where(too_far, self.length, self.high),
        )
        parabola = np.fmin(np.fmax(promised / (2 * (promised - gain)), _SHORTER[0]), _SHORTER[1])
        shorter = np.where(low > 0, (low + high) / 2, self.length * parabola)
        self.length = np.where(moved, 1, np.where(high < np.inf, shorter, _LONGER * self.length))
        self.low, self.high = np.where(moved, 0, low), np.where(moved, np.inf, high)
        reach = np.where(self.high < np.inf, self.high - self.low, self.length)
        self.predicted = np.maximum(
            reach * dot(self.direction, self.gradient), _FADE * self.predicted
        )

    def settle(self, effort: Effort) -> None:
        """Those with little left to gain stop, or go on with less blur."""
        settled = self.going & ~(
            self.predicted > np.maximum(_STAGE * self.blur * abs(self.score), effort.tolerance)
        )
        again = self.sharpened = settled & (self.blur > _ALMOST * effort.blurs[1])
        self.going &= ~settled | again
        if again.any():
            # The optimum moves in proportion to the blur, and the ridge narrows.
            factor = np.where(again, np.maximum(_SHARPEN, effort.blurs[1] / self.blur), 1)
            ahead = np.nan_to_num(
                (self.point - self.earlier) * _SHARPEN * (1 - factor) / (1 - _SHARPEN)
            )
            self.direction, self.length = (
                np.where(again, ahead, self.direction),
                np.where(again, 1, self.length),
            )
            self.blur, self.earlier = self.blur * factor, np.where(again, self.point, self.earlier)
            self.curvature.scale_by(np.sqrt(factor))

    def keep(self, climbs: np.ndarray) -> None:
        self.objective = self.objective.take(torch.from_numpy(climbs))
        self.curvature.keep(climbs)
        for name, state in vars(self).items():
            if isinstance(state, np.ndarray):
                setattr(self, name, state.take(climbs, -1))


@np.errstate(all="ignore")
def quasi_newton(
    objective: Objective,
    point: Tensor,
    scale: Tensor,
    effort: Effort,
    rivals: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """For each trial a local maximum, or where its steps ran out, and its score at the last blur.

    Args:
        rivals: each trial's group, and each group's score to beat. Objective that fall hopelessly
            behind their group stop early.
    """
    points, scores = point.numpy().T.copy(), np.empty(len(point))
    climbs = _QuasiNewton(
        objective, points.copy(), scale.numpy(), effort.blurs[0] * objective.kinked
    )
    groups, to_beat = (t.numpy().copy() for t in rivals) if rivals else (None, None)
    for number in range(effort.steps):
        climbs.step()
        climbs.settle(effort)
        if groups is not None and to_beat is not None and number >= 2:
            group, doubt = groups[climbs.place], 2 * climbs.blur * abs(climbs.score)
            np.maximum.at(to_beat, group, (climbs.score - doubt) * climbs.scale)
            climbs.going &= (
                climbs.score + _OPTIMISM * climbs.predicted + doubt
            ) * climbs.scale >= to_beat[group]
        if not climbs.going.any():
            break
        if climbs.going.mean() <= _COMPACT_BELOW:
            points[:, climbs.place], scores[climbs.place] = climbs.point, climbs.score
            climbs.keep(np.flatnonzero(climbs.going))
    points[:, climbs.place], scores[climbs.place] = climbs.point, climbs.score
    return torch.from_numpy(points).T, torch.from_numpy(scores) * scale


def _capped(step: np.ndarray) -> np.ndarray:
    return step * np.minimum(_LONGEST_STEP / abs(step).max(0), 1)
