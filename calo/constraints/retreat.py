"""From a feasible centre toward a proposal, as far as the constraints allow."""

import torch
from torch import Tensor

from calo.constraints.newton import AIM
from calo.core.batch import Batch, take
from calo.core.constraint import Checked, Margins
from calo.core.problem import Problem, space_at
from calo.core.variable import Variable

_TRIES, _EXPORTED_TRIES = 12, 8
_NEAR_ENOUGH = 1e-5
_NUDGE = 1e-6


def switches(problem: Problem) -> list[Variable]:
    """The variables that have nothing between one value and another."""
    return [variable for variable in problem.variables if variable.discrete and not variable.counts]


class Line:
    """Switches are the proposal's all the way. Counts are rounded, unless `relaxed`."""

    def __init__(
        self, problem: Problem, margins: Margins, centre: Batch, proposal: Batch, relaxed: bool
    ) -> None:
        self.problem, self.margins, self.centre, self.proposal = problem, margins, centre, proposal
        self.limits, self.relaxed = space_at(problem, margins.site).limits, relaxed

    def take(self, rows: Tensor) -> "Line":
        ends = take(self.centre, rows), take(self.proposal, rows)
        return Line(self.problem, self.margins.take(rows), *ends, self.relaxed)

    def at(self, share: Tensor) -> Batch:
        return self.proposal | {
            v.name: v.between(
                self.limits[v.name],
                self.centre[v.name],
                self.proposal[v.name],
                share.reshape(-1, *[1] * len(v.shape)),
                self.relaxed,
            )
            for v in self.problem.variables
            if v.counts or not v.discrete
        }

    @torch.no_grad()
    def furthest(self, inner: Tensor) -> tuple[Checked, Tensor]:
        """The furthest point that was checked to hold, or else the proposal; and its share.

        `inner` is the centre's margin.
        """
        end = self.margins.check(self.proposal)
        share, start = torch.ones_like(inner[:, 0]), Checked(self.centre, inner)
        if switches(self.problem):
            start = self.margins.check(self.at(0 * share))
        stops = (self.margins.worst(start.margin) <= AIM) & (self.margins.worst(end.margin) > AIM)
        if torch.compiler.is_exporting():
            found, reached = self._search(start, end.margin)
            return end.unless(stops, found), torch.where(stops, reached, share)
        if stops.all():
            return self._search(start, end.margin)
        if len(rows := stops.nonzero()[:, 0]) == 0:
            return end, share
        found, share[rows] = self.take(rows)._search(start.take(rows), end.margin[rows])
        return end.put(rows, found), share

    def _search(self, found: Checked, outer: Tensor) -> tuple[Checked, Tensor]:
        """The Illinois method on all margins at once, so that one try settles linear ones."""
        equalities, exporting = self.margins.equalities, torch.compiler.is_exporting()
        inner, outer = found.margin[:, equalities:], outer[:, equalities:]
        low = last = torch.zeros_like(found.margin[:, 0])
        high = low + 1
        for number in range((_EXPORTED_TRIES if exporting else _TRIES) * (inner.shape[1] != 0)):
            # Up to the margin that is used up soonest. The offset spares one that stays about 0.
            room = inner.clamp(min=0) + AIM / 1000
            ahead = (high - low) / (1 - ((outer + AIM / 2) / room).amin(-1).clamp(max=0))
            if number and not exporting and not (ahead > _NEAR_ENOUGH).any():
                break
            share = low + ahead - 1e-10 * ahead
            tried = self.margins.check(self.at(share))
            holds = self.margins.worst(tried.margin) <= AIM
            margin, way = tried.margin[:, equalities:], 2 * holds.double() - 1
            # An end that stays twice counts half, which draws the next try toward it.
            fade = (1 - (way == last).double() / 2)[:, None]
            if not exporting and holds.all():
                found, inner, outer, low, last = tried, margin, outer * fade, share, way
                continue
            inner = torch.where(holds[:, None], margin, inner * fade)
            outer = torch.where(holds[:, None], outer * fade, margin)
            low, high = torch.where(holds, share, low), torch.where(holds, high, share)
            found, last = found.unless(holds, tried), way
        return found, low

    def smoothly(self, share: Tensor, blur: float) -> Tensor:
        """The share with its gradient. With blur, bounds that are nearly reached count too."""
        margin = self.margins(self.at(share))
        with torch.no_grad():
            slope = (self.margins(self.at(share - _NUDGE)) - margin) / _NUDGE
            nearing, holds = (
                (slope > 1e-7) & ~self.margins.equal,
                self.margins.worst(margin) <= 2 * AIM,
            )
        reach = share[:, None] + margin / torch.where(nearing, slope, 1)
        reach = torch.where(nearing, reach, 1e6).clamp(1e-6, 1e6)
        soft = (-blur * (-reach.log() / blur).logsumexp(-1)).exp().clamp(max=1)
        return torch.where(holds, soft, 1)
