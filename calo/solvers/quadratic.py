"""Climbing under constraints, by sequential quadratic programming on many rows at once."""

import math
from functools import partial

import torch
from torch import Tensor

from calo.constraints.subproblem import Subproblem
from calo.core.batch import slices
from calo.core.gradients import jacobian
from calo.numerics.qp import multipliers_of
from calo.solvers.descent import Effort

_VALUES_AT_ONCE = 1_000_000
_MOST_STEPS = 200
_LONGEST_STEP = 1.0
_BACKTRACKS = 8
_PATIENCE = 6


def climb_within(subproblem: Subproblem, point: Tensor, scale: Tensor, effort: Effort) -> Tensor:
    """For each row a local maximum at which the constraints nearly hold, or the nearest to that."""
    assert subproblem.margins is not None
    first, last = effort.blurs if subproblem.kinked else (1, 1)
    stages = 1 + math.ceil(math.log10(first / last) - 0.01)
    each = (point.shape[1] + len(subproblem.margins.equal)) ** 2
    point = point.clone()
    for rows in slices(len(point), max(8, _VALUES_AT_ONCE // each)):
        some = subproblem.take(torch.arange(len(point))[rows])
        for blur in torch.logspace(math.log10(first), math.log10(last), stages).tolist():
            point[rows] = _Climbs(some, point[rows], scale[rows], blur).run(effort)
    return point


class _Climbs:
    """Scores are in units of their site's scale. `inverse` is BFGS's for the Lagrangian."""

    def __init__(self, subproblem: Subproblem, point: Tensor, scale: Tensor, blur: float) -> None:
        assert subproblem.margins is not None
        self.subproblem, self.point, self.scale, self.blur = subproblem, point.clone(), scale, blur
        self.equal, self.shortfall = subproblem.margins.equal, subproblem.margins.shortfall
        self.place = torch.arange(len(point))
        self.score, self.gradient, self.margin = self._at(subproblem, point, scale)
        self.slopes = self._slopes()
        first = 0.2 / self.gradient.square().mean(-1).sqrt().clamp(min=1e-2)
        self.inverse = torch.eye(point.shape[1], dtype=torch.float64) * first[:, None, None]
        self.multipliers, self.weights = (
            torch.zeros_like(self.margin),
            torch.zeros_like(self.margin),
        )
        self.hope, self.stalls = torch.zeros_like(scale), torch.zeros_like(scale)

    def _at(
        self, subproblem: Subproblem, point: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        score, gradient = subproblem.slope(point, self.blur)
        return (
            score / scale,
            gradient / scale[:, None],
            subproblem.margin(point, self.blur).detach(),
        )

    def _slopes(self) -> Tensor:
        entries = len(self.equal)
        copies = self.subproblem.take(torch.arange(len(self.point)).repeat(entries))
        return jacobian(partial(copies.margin, blur=self.blur), self.point, entries).contiguous()

    def run(self, effort: Effort) -> Tensor:
        points = self.point.clone()
        for _ in range(min(effort.steps, _MOST_STEPS)):
            self._step()
            points[self.place] = self.point
            going = (self.hope > effort.tolerance) & (self.stalls < _PATIENCE)
            if not going.any():
                break
            if not going.all():
                self.subproblem = self.subproblem.take(going.nonzero()[:, 0])
                for name, state in vars(self).items():
                    if isinstance(state, Tensor) and name != "equal":
                        setattr(self, name, state[going])
        return points

    def _direction(self) -> Tensor:
        """The best step for the linearised constraints, which also sets the multipliers."""
        free, bent = _times(self.inverse, self.gradient), self.slopes @ self.inverse
        gram = bent @ self.slopes.mT
        unit = gram.diagonal(0, 1, 2).clamp(min=0).sqrt() + 1e-150
        # A constraint that is far off is mended only in part.
        reach = _LONGEST_STEP * self.slopes.abs().sum(-1)
        need = -torch.maximum(self.margin, -reach)
        need = torch.where(self.equal, torch.maximum(need, -reach), need)
        need = ((need - _times(self.slopes, free)) / unit).clamp(-1e30, 1e30)
        far = (self.shortfall(self.margin) / (reach + 1e-150)).clamp(max=1).amax(-1)
        guess = torch.where(self.multipliers.any(-1, keepdim=True), self.multipliers > 0, need > 0)
        normalised = gram / unit[:, None] / unit[..., None]
        multipliers = (
            multipliers_of(normalised, need, self.equal, 1e-10 + 1e-3 * far**2, guess) / unit
        )
        self.multipliers = torch.where(self.equal, multipliers, multipliers.clamp(min=0))
        return (free + _times(bent.mT, multipliers)).nan_to_num(0, 0, 0)

    def _step(self) -> None:
        step, size = self._direction(), self.multipliers.abs()
        self.weights = torch.maximum(1.5 * size, (self.weights + size) / 2)
        before = self.shortfall(self.margin)
        promised = (step * self.gradient).sum(-1).abs() + (size * before).sum(-1)
        self.hope = torch.maximum(promised + before.amax(-1) ** 2, 0.05 * self.hope)
        step = step * (_LONGEST_STEP / step.abs().amax(-1, keepdim=True)).clamp(max=1)

        earlier = self.gradient + _times(self.slopes.mT, self.multipliers)
        held = self.score - (self.weights * before).sum(-1)
        rows = torch.arange(len(step))
        for _ in range(_BACKTRACKS):
            subproblem = self.subproblem if len(rows) == len(step) else self.subproblem.take(rows)
            score, gradient, margin = self._at(
                subproblem, self.point[rows] + step[rows], self.scale[rows]
            )
            good = score - (self.weights[rows] * self.shortfall(margin)).sum(-1) > held[rows]
            moved, rows = rows[good], rows[~good]
            self.score[moved], self.gradient[moved] = score[good], gradient[good]
            self.margin[moved] = margin[good]
            step[rows] *= 0.3
            if len(rows) == 0:
                break
        step[rows] = 0
        self.point += step
        self.slopes = self._slopes()
        self._learn(step, earlier - self.gradient - _times(self.slopes.mT, self.multipliers))

        # Where the multipliers soar and the breach stays, no feasible point is near.
        after, before = self.shortfall(self.margin).amax(-1), before.amax(-1)
        stuck = (after > 1e-4) & (after > 0.97 * before) & ((size * after[:, None]).amax(-1) > 10)
        self.stalls += stuck
        self.stalls[rows] += _PATIENCE / 2
        self.inverse[rows] = torch.diag_embed(self.inverse[rows].diagonal(0, 1, 2)) / 10

    def _learn(self, step: Tensor, change: Tensor) -> None:
        """With Powell's damping, which keeps the inverse positive definite."""
        image = _times(self.inverse, change)
        curved, along = (
            (change * image).sum(-1, keepdim=True),
            (change * step).sum(-1, keepdim=True),
        )
        share = torch.where(along < 0.2 * curved, 0.8 * curved / (curved - along), 1)
        step = share * step + (1 - share) * image
        along = (change * step).sum(-1, keepdim=True)
        weight = torch.where(along > 1e-200, 1 / along, 0).nan_to_num(0, 0, 0)
        half = (weight * ((1 + weight * curved) / 2 * step - image)).nan_to_num(0, 0, 0)
        step = step.nan_to_num(0, 0, 0)
        self.inverse.baddbmm_(torch.stack([half, step], -1), torch.stack([step, half], 1))


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]
