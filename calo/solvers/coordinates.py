"""A subproblem as a function of the point that a local solve moves."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from calo.analysis.functions import function_of, smoothly
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch
from calo.core.constraint import Constraint
from calo.core.margins import AIM
from calo.core.smoothing import Smoothing
from calo.core.variable import Variable
from calo.numerics.lagrangian import Evaluation

_LEAST_RATIO = 1e-12  # It keeps the logarithm finite where the function is 0.


@dataclass
class Coordinates:
    """The coordinates are each kind's own, in multiples of `unit`. Discrete variables are relaxed.

    Args:
        kinked: whether a function has a min or max to smooth.
        ratios: a mask of the margins of positive functions with a lower bound. Those count by their
            logarithms, which keep their gradient as the function sinks to 0.
    """

    rows: Subproblem
    kinked: bool
    ratios: Tensor | None
    unit: Tensor | None = None
    precision: float = AIM

    @property
    def equal(self) -> Tensor | None:
        return self.rows.margins.equal if self.rows.margins else None

    def take(self, rows: Tensor) -> "Coordinates":
        ratios, unit = (None if one is None else one[rows] for one in (self.ratios, self.unit))
        return replace(self, rows=self.rows.take(rows), ratios=ratios, unit=unit)

    def point(self, logits: Batch, loosen: float = 0.0) -> Tensor:
        free = self.rows.space.variables
        return self.joined({v.name: v.to_point(logits[v.name], loosen) for v in free})

    def joined(self, groups: Batch) -> Tensor:
        """Real parts lie apart from imaginary ones, so that each fills whole vectors."""
        parts = [
            groups[v.name].movedim(-1, 1) if self._paired(v) else groups[v.name]
            for v in self.rows.space.variables
        ]
        return torch.cat([part[..., None].flatten(1) for part in parts], 1)

    def _paired(self, variable: Variable) -> bool:
        return variable.complex and variable.logit_shape(self.rows.space.sizes)[-1:] == (2,)

    def groups(self, point: Tensor) -> Batch:
        space, groups = self.rows.space, {}
        point = point if self.unit is None else point * self.unit
        parts = point.split(space.widths, 1) if len(space.widths) > 1 else [point]
        for v, part in zip(space.variables, parts, strict=True):
            shape = v.logit_shape(space.sizes)
            pairs = self._paired(v)
            part = part.reshape(-1, 2, *shape[:-1]) if pairs else part.reshape(-1, *shape)
            groups[v.name] = part.movedim(1, -1) if pairs else part
        return groups

    def logits(self, point: Tensor) -> Batch:
        groups = self.groups(point)
        return {v.name: v.to_logits(groups[v.name].contiguous()) for v in self.rows.space.variables}

    def values(self, groups: Batch) -> Batch:
        limits, free = self.rows.space.limits, self.rows.space.variables
        return self.rows.fixed | {
            v.name: v.relaxed_at(limits[v.name], groups[v.name]) for v in free if v.name in groups
        }

    def evaluate(self, point: Tensor, smoothing: Smoothing | None = None) -> Evaluation:
        return self.evaluated(self.values(self.groups(point)), smoothing)

    def evaluated(self, values: Batch, smoothing: Smoothing | None) -> Evaluation:
        rows = self.rows
        problem = rows.problem
        smoothing = smoothing._replace(exponents={}) if smoothing and self.kinked else None

        def function(constraint: Constraint | None, site: Batch, values: Batch) -> Tensor:
            number = 0 if constraint is None else 1 + problem.constraints.index(constraint)
            if smoothing is None:
                return function_of(problem, number)(site, values)
            return smoothly(problem, number, site, values, smoothing)

        found = function(None, rows.site, values)
        margin = rows.margins(values, function) if rows.margins else None
        if margin is not None and self.ratios is not None:
            logarithm = (margin.clamp(min=-1) + (1 + _LEAST_RATIO)).log() + (margin + 1).clamp(
                max=0
            )
            margin = torch.where(self.ratios, logarithm, margin)
        return Evaluation(found, margin, smoothing.exponents if smoothing else {})
