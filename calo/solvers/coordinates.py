"""The coordinates in which a local solve moves a problem's free variables: their charts in turn."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch
from calo.core.chart import Bounds, Chart, Need
from calo.core.problem import Problem
from calo.core.variable import chart_of


def needs_of(problem: Problem, site: Batch) -> dict[str, Need]:
    """What each variable's chart must suit."""
    steep = structure(problem, site).steep
    return {v.name: Need.ROOTS if v.name in steep else Need.PLAIN for v in problem.variables}


@dataclass
class Coordinates:
    """A point holds each free variable's coordinates in turn. Discrete variables are relaxed."""

    rows: Subproblem
    needs: dict[str, Need]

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
    def parts(self) -> list[int]:
        return [power for chart in self.charts.values() for power in chart.parts()]

    @property
    def free_names(self) -> set[str]:
        return set(self.charts)

    @property
    def own_equal(self) -> list[bool]:
        """For each of its `own_margins`, whether it must be 0."""
        masks = (chart.equal for chart in self.charts.values() if chart.equal is not None)
        return [equal for mask in masks for equal in mask.tolist()]

    def side_by_side(self, parts: list[Tensor]) -> Tensor:
        """Parts that broadcast to (sites, any length), as one tensor. There may be none."""
        sites = self.rows.space.sites
        every = [part.expand(sites, -1) for part in parts]
        return torch.cat(every, 1) if every else torch.zeros(sites, 0, dtype=torch.float64)

    def bounds(self) -> Bounds:
        """The corners of the box, which are infinite where a chart has none."""
        boxes = [chart.bounds() or endless(chart.width) for chart in self.charts.values()]
        return self.side_by_side([box[0] for box in boxes]), self.side_by_side(
            [box[1] for box in boxes]
        )

    def closed_low(self) -> Tensor:
        """The lower corner of the box, where it reaches the bounds that it stops just short of."""
        lows = [chart.closed_low() for chart in self.charts.values()]
        return self.side_by_side(
            [
                endless(n)[0] if low is None else low
                for low, n in zip(lows, self.widths, strict=True)
            ]
        )

    def point(self, logits: Batch, loosen: float = 0.0) -> Tensor:
        """The point of these logits, moved the share `loosen` away from any bound."""
        return self.side_by_side(
            [chart.point(logits[k], loosen) for k, chart in self.charts.items()]
        )

    def split(self, point: Tensor) -> Batch:
        parts = point.split(self.widths, 1) if len(self.charts) > 1 else [point]
        return dict(zip(self.charts, parts, strict=False))

    def logits(self, point: Tensor) -> Batch:
        return {k: self.charts[k].logits(part) for k, part in self.split(point).items()}

    def relaxed(self, point: Tensor) -> Batch:
        """The allocation at a point, with its gradient."""
        free = {k: self.charts[k].relaxed(part) for k, part in self.split(point).items()}
        return self.rows.fixed | free

    def values(self, point: Tensor) -> Batch:
        """The allocation at a point, within all limits of its kinds."""
        free = {k: self.charts[k].value(part) for k, part in self.split(point).items()}
        return self.rows.fixed | free

    def own_margins(self, point: Tensor) -> list[Tensor]:
        """The margins of the limits that the charts do not keep."""
        pairs = ((self.charts[name], part) for name, part in self.split(point).items())
        return [chart.margin(part) for chart, part in pairs if chart.equal is not None]


def endless(width: int) -> Bounds:
    """A box with no bounds."""
    high = torch.full((1, width), torch.inf, dtype=torch.float64)
    return -high, high
