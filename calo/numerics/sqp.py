"""Climbing under constraints, by sequential quadratic programming on many rows at once."""

import math
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from calo.core.batch import slices
from calo.core.gradients import jacobian
from calo.numerics.newton import shortfall
from calo.numerics.qp import multipliers_of
from calo.numerics.quasi_newton import Effort, Objective

_VALUES_AT_ONCE = 1_000_000
_MOST_STEPS = 200
_LONGEST_STEP = 1.0
_BACKTRACKS = 8
_SHORTER = 0.3  # At each backtrack.
_PATIENCE = 6
_FIRST_STEP, _LEAST_SLOPE = 0.2, 1e-2
_DAMPING = 1e-10, 1e-3  # Against dependent constraints; and more, the further off they are.
_PENALTY = 1.5  # Times the multipliers: enough for the merit function to be exact.
_FADE = 0.05  # One small step must not end a climb, so a predicted gain falls no faster than this.
_POWELL = 0.2  # The least share of its curvature that an update keeps.
# A climb is stuck if a breach above the first keeps this share, and costs this many scales.
_BREACH, _KEPT, _COST = 1e-4, 0.97, 10
_RESET = 10  # After a failed line search, steps are so many times shorter.
_TINY, _VAST = 1e-150, 1e30


class Program(Objective, Protocol):
    """With margins of shape (rows, m), which must be at least 0, or 0 where they are `equal`."""

    @property
    def equal(self) -> Tensor: ...
    def margin(self, point: Tensor, blur: float) -> Tensor: ...


def sqp(program: Program, point: Tensor, scale: Tensor, effort: Effort) -> Tensor:
    """For each row a local maximum at which the constraints nearly hold, or the nearest to that."""
    first, last = effort.blurs if program.kinked else (1, 1)
    stages = 1 + math.ceil(round(math.log10(first / last), 2))
    each = (point.shape[1] + len(program.equal)) ** 2
    point = point.clone()
    for rows in slices(len(point), max(8, _VALUES_AT_ONCE // each)):
        some = program.take(torch.arange(len(point))[rows])
        for blur in torch.logspace(math.log10(first), math.log10(last), stages).tolist():
            point[rows] = _Sqp(some, point[rows], scale[rows], blur).run(effort)
    return point


class _Sqp:
    """Scores are in units of their site's scale. `inverse` is BFGS's for the Lagrangian."""

    def __init__(self, program: Program, point: Tensor, scale: Tensor, blur: float) -> None:
        self.program, self.point, self.scale, self.blur = program, point.clone(), scale, blur
        self.equal, self.shortfall = program.equal, partial(shortfall, equal=program.equal)
        self.place = torch.arange(len(point))
        self.score, self.gradient, self.margin = self._at(program, point, scale)
        self.slopes = self._slopes()
        first = _FIRST_STEP / self.gradient.square().mean(-1).sqrt().clamp(min=_LEAST_SLOPE)
        self.inverse = torch.eye(point.shape[1], dtype=torch.float64) * first[:, None, None]
        self.multipliers, self.weights = (
            torch.zeros_like(self.margin),
            torch.zeros_like(self.margin),
        )
        self.predicted, self.stalls = torch.zeros_like(scale), torch.zeros_like(scale)

    def _at(self, program: Program, point: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        score, gradient = program.slope(point, self.blur)
        return (
            score / scale,
            gradient / scale[:, None],
            program.margin(point, self.blur).detach(),
        )

    def _slopes(self) -> Tensor:
        entries = len(self.equal)
        copies = self.program.take(torch.arange(len(self.point)).repeat(entries))
        return jacobian(partial(copies.margin, blur=self.blur), self.point, entries).contiguous()

    def run(self, effort: Effort) -> Tensor:
        points = self.point.clone()
        for _ in range(min(effort.steps, _MOST_STEPS)):
            self._step()
            points[self.place] = self.point
            going = (self.predicted > effort.tolerance) & (self.stalls < _PATIENCE)
            if not going.any():
                break
            if not going.all():
                self.program = self.program.take(going.nonzero()[:, 0])
                for name, state in vars(self).items():
                    if isinstance(state, Tensor) and name != "equal":
                        setattr(self, name, state[going])
        return points

    def _direction(self) -> Tensor:
        """The best step for the linearised constraints, which also sets the multipliers."""
        free, bent = _times(self.inverse, self.gradient), self.slopes @ self.inverse
        gram = bent @ self.slopes.mT
        unit = gram.diagonal(0, 1, 2).clamp(min=0).sqrt() + _TINY
        # A constraint that is far off is mended only in part.
        reach = _LONGEST_STEP * self.slopes.abs().sum(-1)
        need = -torch.maximum(self.margin, -reach)
        need = torch.where(self.equal, torch.maximum(need, -reach), need)
        need = ((need - _times(self.slopes, free)) / unit).clamp(-_VAST, _VAST)
        far = (self.shortfall(self.margin) / (reach + _TINY)).clamp(max=1).amax(-1)
        guess = torch.where(self.multipliers.any(-1, keepdim=True), self.multipliers > 0, need > 0)
        normalised = gram / unit[:, None] / unit[..., None]
        multipliers = (
            multipliers_of(normalised, need, self.equal, _DAMPING[0] + _DAMPING[1] * far**2, guess)
            / unit
        )
        self.multipliers = torch.where(self.equal, multipliers, multipliers.clamp(min=0))
        return (free + _times(bent.mT, multipliers)).nan_to_num(0, 0, 0)

    def _step(self) -> None:
        step, size = self._direction(), self.multipliers.abs()
        self.weights = torch.maximum(_PENALTY * size, (self.weights + size) / 2)
        before = self.shortfall(self.margin)
        promised = (step * self.gradient).sum(-1).abs() + (size * before).sum(-1)
        self.predicted = torch.maximum(promised + before.amax(-1) ** 2, _FADE * self.predicted)
        step = step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)

        earlier = self.gradient + _times(self.slopes.mT, self.multipliers)
        held = self.score - (self.weights * before).sum(-1)
        rows = torch.arange(len(step))
        for _ in range(_BACKTRACKS):
            program = self.program if len(rows) == len(step) else self.program.take(rows)
            score, gradient, margin = self._at(
                program, self.point[rows] + step[rows], self.scale[rows]
            )
            good = score - (self.weights[rows] * self.shortfall(margin)).sum(-1) > held[rows]
            moved, rows = rows[good], rows[~good]
            self.score[moved], self.gradient[moved] = score[good], gradient[good]
            self.margin[moved] = margin[good]
            step[rows] *= _SHORTER
            if len(rows) == 0:
                break
        step[rows] = 0
        self.point += step
        self.slopes = self._slopes()
        self._learn(step, earlier - self.gradient - _times(self.slopes.mT, self.multipliers))

        # Where the multipliers soar and the breach stays, no feasible point is near.
        after, before = self.shortfall(self.margin).amax(-1), before.amax(-1)
        stuck = (
            (after > _BREACH)
            & (after > _KEPT * before)
            & ((size * after[:, None]).amax(-1) > _COST)
        )
        self.stalls += stuck
        self.stalls[rows] += _PATIENCE / 2
        self.inverse[rows] = torch.diag_embed(self.inverse[rows].diagonal(0, 1, 2)) / _RESET

    def _learn(self, step: Tensor, change: Tensor) -> None:
        """With Powell's damping, which keeps the inverse positive definite."""
        image = _times(self.inverse, change)
        curved, along = (
            (change * image).sum(-1, keepdim=True),
            (change * step).sum(-1, keepdim=True),
        )
        share = torch.where(along < _POWELL * curved, (1 - _POWELL) * curved / (curved - along), 1)
        step = share * step + (1 - share) * image
        along = (change * step).sum(-1, keepdim=True)
        weight = torch.where(along > _TINY, 1 / along, 0).nan_to_num(0, 0, 0)
        half = (weight * ((1 + weight * curved) / 2 * step - image)).nan_to_num(0, 0, 0)
        step = step.nan_to_num(0, 0, 0)
        self.inverse.baddbmm_(torch.stack([half, step], -1), torch.stack([step, half], 1))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]
