"""Trials: rows that each hold a site, values for some variables, and logits for the others."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from calo.core.batch import Batch, take
from calo.core.constraint import Margins
from calo.core.kinks import Blurred
from calo.core.problem import Problem, space_at
from calo.core.ranking import merit, score, without_nan_gradients
from calo.core.space import Space


@dataclass
class Trials:
    """The variables that are not `fixed` are free, and relaxed if they are discrete."""

    problem: Problem
    site: Batch
    fixed: Batch
    kinked: bool = False  # Whether the objective has a min or max to round off.
    margins: Margins | None = None

    @cached_property
    def space(self) -> Space:
        return space_at(self.problem, self.site, self.fixed)

    def take(self, rows: Tensor) -> "Trials":
        margins = self.margins and self.margins.take(rows)
        site = margins.site if margins else take(self.site, rows)
        return replace(self, site=site, fixed=take(self.fixed, rows), margins=margins)

    def point(self, logits: Batch, loosen: float = 0.0) -> Tensor:
        return self.space.join(
            {v.name: v.to_point(logits[v.name], loosen) for v in self.space.variables}
        )

    def logits(self, point: Tensor) -> Batch:
        groups = self.space.split(point)
        return {v.name: v.to_logits(groups[v.name]) for v in self.space.variables}

    def values(self, logits: Batch) -> Batch:
        limits = self.space.limits
        return self.fixed | {
            v.name: v.decode(limits[v.name], logits[v.name]) for v in self.space.variables
        }

    def score(self, values: Batch) -> Tensor:
        scores = _or_worst(score(self.problem, self.site, values))
        return merit(scores, self.margins.violation(values)) if self.margins else scores

    def _relaxed_at(self, point: Tensor) -> Batch:
        groups, limits = self.space.split(point), self.space.limits
        free = {v.name: v.relaxed_at(limits[v.name], groups[v.name]) for v in self.space.variables}
        return self.fixed | without_nan_gradients(free) if self.fixed else free

    def margin(self, point: Tensor, blur: float) -> Tensor:
        assert self.margins is not None
        # Only what has a gradient is blurred.
        with torch.set_grad_enabled(self.kinked or point.requires_grad):
            values = self._relaxed_at(point.clone().requires_grad_() if self.kinked else point)
            with Blurred(blur) if self.kinked else nullcontext():
                return self.margins(values)

    def slope(self, point: Tensor, blur: Tensor | float) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            values = self._relaxed_at(point)
            with Blurred(blur) if self.kinked else nullcontext():
                found = score(self.problem, self.site, values)
            gradient = (
                torch.autograd.grad(found.sum(), point)[0] if found.requires_grad else 0 * point
            )
        return _or_worst(found), gradient.detach().nan_to_num(0, 0, 0)


def _or_worst(scores: Tensor) -> Tensor:
    return scores.detach().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
