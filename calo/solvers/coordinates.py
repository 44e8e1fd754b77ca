"""A subproblem as a nonlinear program, in the charts of its variables."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from calo.analysis.functions import function_of, smoothly, unclamped_graph
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch
from calo.core.chart import Chart, Need
from calo.core.constraint import Constraint
from calo.core.margins import AIM
from calo.core.problem import sizes_at
from calo.core.smoothing import Smoothing
from calo.core.variable import chart_of
from calo.numerics.program import Evaluation
from calo.numerics.termination import Bounds

_LEAST_RATIO = 1e-12  # It keeps the logarithm finite where the function is 0.


@dataclass
class Coordinates:
    """A point holds each free variable's coordinates in turn. Discrete variables are relaxed.

    Args:
        kinked: whether a function has a min or max to smooth.
        needs: what each variable's chart must suit.
        ratios: a mask of the margins of positive functions with a lower bound. Those count by their
            logarithms, which keep their gradient as the function sinks to 0.
        clamped: the numbers of the functions that a clamp may leave flat.
        unclamped: whether those are taken without their clamps.
    """

    rows: Subproblem
    kinked: bool
    needs: dict[str, Need]
    ratios: Tensor | None
    clamped: tuple[int, ...] = ()
    unclamped: bool = False
    precision: float = AIM

    @cached_property
    def charts(self) -> dict[str, Chart]:
        space = self.rows.space
        return {
            v.name: chart_of(v, space.limits[v.name], space.sizes, self.needs[v.name])
            for v in space.variables
        }

    @property
    def widths(self) -> list[int]:
        return [chart.width for chart in self.charts.values()]

    @property
    def roots(self) -> list[bool]:
        return [chart.roots for chart in self.charts.values()]

    @cached_property
    def equal(self) -> Tensor | None:
        parts = [self.rows.margins.equal] if self.rows.margins else []
        parts += [chart.equal for chart in self.charts.values() if chart.equal is not None]
        return _joined(parts)

    def take(self, rows: Tensor) -> "Coordinates":
        ratios = None if self.ratios is None else self.ratios[rows]
        return replace(self, rows=self.rows.take(rows), ratios=ratios)

    def bounds(self) -> Bounds:
        return side_by_side([(c.bounds(), c.width) for c in self.charts.values()], self.rows)

    def point(self, logits: Batch, loosen: float = 0.0) -> Tensor:
        return torch.cat([chart.point(logits[k], loosen) for k, chart in self.charts.items()], 1)

    def split(self, point: Tensor) -> Batch:
        parts = point.split(self.widths, 1) if len(self.charts) > 1 else [point]
        return dict(zip(self.charts, parts, strict=False))

    def retracted(self, point: Tensor) -> Tensor:
        parts = self.split(point)
        moved = [self.charts[name].retracted(part) for name, part in parts.items()]
        return point if all(map(operator.is_, moved, parts.values())) else torch.cat(moved, 1)

    def logits(self, point: Tensor) -> Batch:
        return {k: self.charts[k].logits(part) for k, part in self.split(point).items()}

    def relaxed(self, point: Tensor) -> Batch:
        free = {k: self.charts[k].relaxed(part) for k, part in self.split(point).items()}
        return self.rows.fixed | free

    def values(self, point: Tensor) -> Batch:
        free = {k: self.charts[k].value(part) for k, part in self.split(point).items()}
        return self.rows.fixed | free

    def evaluate(self, point: Tensor, smoothing: Smoothing | None = None) -> Evaluation:
        return self.evaluated(self.relaxed(point), self.own_margins(point), smoothing)

    def own_margins(self, point: Tensor) -> list[Tensor]:
        """The margins of the limits that the charts do not keep."""
        pairs = ((self.charts[name], part) for name, part in self.split(point).items())
        return [chart.margin(part) for chart, part in pairs if chart.equal is not None]

    def evaluated(
        self, values: Batch, own: list[Tensor], smoothing: Smoothing | None
    ) -> Evaluation:
        rows = self.rows
        problem = rows.problem
        smoothing = smoothing._replace(exponents={}) if smoothing and self.kinked else None

        def function(constraint: Constraint | None, site: Batch, values: Batch) -> Tensor:
            number = 0 if constraint is None else 1 + problem.constraints.index(constraint)
            if self.unclamped and number in self.clamped:
                graph = unclamped_graph(problem, number, sizes_at(problem, site))
                assert graph is not None
                return graph.at([graph.result], site, values, smoothing)[0]
            if smoothing is None:
                return function_of(problem, number)(site, values)
            return smoothly(problem, number, site, values, smoothing)

        found = function(None, rows.site, values)
        margins = [rows.margins(values, function)] if rows.margins else []
        if self.ratios is not None:
            (margin,) = margins
            logarithm = (margin.clamp(min=-1) + (1 + _LEAST_RATIO)).log()
            margins = [torch.where(self.ratios, logarithm + (margin + 1).clamp(max=0), margin)]
        return Evaluation(found, _joined(margins + own), smoothing.exponents if smoothing else {})


def side_by_side(boxes: list[tuple[Bounds | None, int]], rows: Subproblem) -> Bounds:
    """One box of several, each with its width."""
    if not any(box for box, _ in boxes):
        return ()
    sites, endless = rows.space.sites, torch.full((1, 1), torch.inf, dtype=torch.float64)
    parts = [[end.expand(sites, n) for end in box or (-endless, endless)] for box, n in boxes]
    low, high = (torch.cat(ends, 1) for ends in zip(*parts, strict=True))
    return low, high


def _joined(parts: list[Tensor]) -> Tensor | None:
    return torch.cat(parts, -1) if len(parts) > 1 else next(iter(parts), None)
