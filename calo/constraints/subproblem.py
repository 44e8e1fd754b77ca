"""A problem at many rows, each with a site and with values for the variables that stay fixed."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from calo.core.batch import Batch, repeat, take
from calo.core.gradients import gradients, jacobian
from calo.core.kinks import Blurred
from calo.core.margins import Margins
from calo.core.problem import Problem, space_at
from calo.core.ranking import merit, score
from calo.core.space import Space


@dataclass
class Subproblem:
    """The variables that are not `fixed` are free, and relaxed if they are discrete.

    Newton's method moves their logits. The search moves a point, whose coordinates are each kind's
    own, in multiples of `unit` if there is one.
    """

    problem: Problem
    site: Batch
    fixed: Batch
    kinked: bool = False  # Whether a function has a min or max to round off.
    margins: Margins | None = None
    unit: Tensor | None = None

    @cached_property
    def space(self) -> Space:
        return space_at(self.problem, self.site, self.fixed)

    @property
    def equal(self) -> Tensor:
        assert self.margins is not None
        return self.margins.equal

    def take(self, rows: Tensor) -> "Subproblem":
        margins = self.margins and self.margins.take(rows)
        site = margins.site if margins else take(self.site, rows)
        unit = None if self.unit is None else self.unit[rows]
        return replace(self, site=site, fixed=take(self.fixed, rows), margins=margins, unit=unit)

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

    def margin_by_logits(self, logits: Tensor) -> Tensor:
        assert self.margins is not None
        return self.margins(self.values(self.space.split(logits)))

    def jacobian_by_logits(self, logits: Tensor) -> Tensor:
        assert self.margins is not None
        entries = self.margins.equal.shape[0]
        margins, fixed = self.margins.repeat(entries), repeat(self.fixed, entries)
        copies = Subproblem(self.problem, margins.site, fixed, margins=margins)
        return jacobian(copies.margin_by_logits, logits, entries)

    def _relaxed_at(self, point: Tensor) -> Batch:
        groups = self.space.split(point if self.unit is None else point * self.unit)
        limits, free = self.space.limits, self.space.variables
        return self.fixed | {v.name: v.relaxed_at(limits[v.name], groups[v.name]) for v in free}

    def _blurred(self, blur: Tensor | float) -> AbstractContextManager:
        return Blurred(blur) if self.kinked else nullcontext()

    def margin(self, point: Tensor, blur: float) -> Tensor:
        assert self.margins is not None
        # Only what has a gradient is blurred.
        with torch.set_grad_enabled(self.kinked or point.requires_grad):
            values = self._relaxed_at(point.clone().requires_grad_() if self.kinked else point)
            with self._blurred(blur):
                return self.margins(values)

    def slope(self, point: Tensor, blur: Tensor | float) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            values = self._relaxed_at(point)
            with self._blurred(blur):
                found = score(self.problem, self.site, values)
            return _or_worst(found), gradients(found.sum(), [point])[0]


def _or_worst(scores: Tensor) -> Tensor:
    return scores.detach().double().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
