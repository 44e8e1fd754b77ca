"""From a network's logits to candidates that meet the constraints.

Beside its proposals a network gives a centre, which it learns to keep well inside. Constant linear
equalities on unbounded variables are removed by a projection, and each proposal then retreats
toward the centre. With any other equality, Newton's method moves each proposal instead.
"""

import torch
from torch import Tensor

from calo.constraints.anchor import anchored
from calo.constraints.newton import AIM, restore, restore_smoothly
from calo.constraints.plane import Plane
from calo.constraints.proof import declared_impossible
from calo.constraints.retreat import Line, switches
from calo.constraints.rows import Rows
from calo.core.batch import Batch, as_candidates, as_rows, concat, repeat, take
from calo.core.constraint import Checked, Margins
from calo.core.problem import Problem, space_at
from calo.core.space import Space

_FREE_RETREAT = 0.05  # A proposal that retreats further is drawn in, or it would drift away.


def crowding(margins: Margins, allocation: Batch) -> Tensor:
    """Least where the tightest inequality has most room, up to about its own scale."""
    margin = torch.where(margins.equal, 1e3, margins.tamed(allocation))
    return (-10 * torch.cat([margin, torch.ones_like(margin[:, :1])], 1)).logsumexp(-1) / 10


class Repair:
    """For training it is `relaxed`: counts are then left unrounded."""

    def __init__(
        self,
        problem: Problem,
        site: Batch,
        space: Space,
        plane: Plane | None,
        relaxed: bool = False,
    ) -> None:
        self.problem, self.site, self.space, self.plane = problem, site, space, plane
        # On the plane, only the inequalities need watching. That halves the work.
        others = [one for one in problem.constraints if one.equals is None]
        self.lean = bool(plane and others) and not torch.compiler.is_exporting()
        self.margins = Margins.of(others if self.lean else problem.constraints, space, site)
        self.curved = self.margins.has_equalities and plane is None
        self.discrete = [variable.name for variable in problem.variables if variable.discrete]
        self.switches, self.relaxed = switches(problem), relaxed

    def candidates(self, logits: Tensor) -> tuple[Batch, Tensor]:
        """Values of shape (candidates, sites, ...) with their violations. The centre comes last."""
        values, violations = self._candidates(logits)
        if self.lean and self.plane is not None:
            rows = (~self.plane.holds(self.problem, self.site, values)).nonzero()[:, 0]
            if len(rows):
                some = take(self.site, rows)
                general = Repair(self.problem, some, space_at(self.problem, some), None)
                found, violations[:, rows] = general.candidates(logits[:, rows])
                for name, value in values.items():
                    value[:, rows] = found[name]
        return values, violations

    def _candidates(self, logits: Tensor) -> tuple[Batch, Tensor]:
        proposals, middle = self._split(logits)
        times = len(proposals)
        centre = anchored(self.problem, self.margins, self._checked(self.margins, middle))
        centre = self._restored(self.margins, middle, centre)
        margins = self.margins.repeat(times)
        if self.curved:
            found = self._restored(margins, proposals, self._checked(margins, proposals))
        else:
            found = self._line(margins, centre.values, proposals).furthest(
                _tiled(centre.margin, times)
            )[0]
            # The centre may not suit a proposal's discrete values, and the plane not this site.
            if self.switches or margins.has_equalities:
                found = self._restored(margins, proposals, found)
        violations = torch.cat([margins.worst(found.margin), margins.worst(centre.margin)])
        values = as_candidates(concat([found.values, centre.values]), times + 1)
        return values, violations.view(times + 1, -1)

    def for_training(self, logits: Tensor, blur: float) -> tuple[Batch, Tensor, Tensor]:
        """The proposals as repaired, with gradients; their shortfalls; and a loss for each site."""
        proposals, middle = self._split(logits)
        times, centre = len(proposals), self._decode(middle)
        # A hard switch can make a function exactly 0, where the slope of its logarithm would
        # swamp every other gradient.
        smooth = as_rows(self.space.decode(middle, relaxed=True)) if self.switches else centre
        margins, own = self.margins.repeat(times), crowding(self.margins, smooth)
        # Where there is room to spare, nothing else would keep the centre from drifting.
        own = own + (-own.detach()).clamp(0, 1) ** 2 * middle[0].square().mean(-1)
        rows, flat = self._rows(margins, proposals)
        if self.curved and rows is not None:
            found = restore_smoothly(rows, flat)
            values, detour = rows.values(found), (flat - found.detach()).square().mean(-1)
        else:
            with torch.no_grad():
                fixed = {name: value.detach() for name, value in centre.items()}
                known = anchored(self.problem, self.margins, self.margins.check(fixed))
            line = self._line(margins, known.values, proposals)
            share = line.smoothly(line.furthest(_tiled(known.margin, times))[1], blur)
            values, detour = line.at(share), (-share.log() - _FREE_RETREAT).relu().square()
        values = values | {v.name: values[v.name].detach() for v in self.switches}
        shortfall = margins.shortfall(margins.tamed(values))
        shortfall = torch.where(shortfall > 1e-6, shortfall, 0).sum(-1).view(times, -1)
        return as_candidates(values, times), shortfall, own + detour.view(times, -1).mean(0)

    def _split(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        if self.plane is not None:
            logits = self.plane.project(self.problem, self.site, self.space, logits)
        # A network that was trained without constraints has no centre of its own.
        return logits[: max(1, len(logits) - 1)], logits[-1:]

    def _decode(self, logits: Tensor) -> Batch:
        groups, limits = self.space.split(logits), self.space.limits
        return as_rows(
            {
                v.name: v.decode(limits[v.name], groups[v.name], self.relaxed and v.counts)
                for v in self.problem.variables
            }
        )

    def _checked(self, margins: Margins, logits: Tensor) -> Checked:
        return margins.check(self._decode(logits))

    def _line(self, margins: Margins, centre: Batch, proposals: Tensor) -> Line:
        ends = repeat(centre, len(proposals)), self._decode(proposals)
        return Line(self.problem, margins, *ends, self.relaxed)

    def _rows(self, margins: Margins, logits: Tensor) -> tuple[Rows | None, Tensor]:
        """With the discrete variables decoded and fixed, and the logits of the others."""
        if len(self.discrete) == len(self.problem.variables):
            return None, logits.flatten(0, 1)
        values = self._decode(logits) if self.discrete else {}
        rows = Rows(self.problem, margins, {name: values[name] for name in self.discrete})
        return rows, rows.space.join(as_rows(self.space.split(logits)))

    def _restored(self, margins: Margins, logits: Tensor, known: Checked) -> Checked:
        """What is known where that holds, and elsewhere the logits after Newton's method."""
        worst, exporting = margins.worst(known.margin), torch.compiler.is_exporting()
        # An export runs every step at every site, so it does without where there is other help.
        needed = self.curved or (self.problem.anchor is None and self.plane is None)
        if not (needed if exporting else (worst > AIM).any()):
            return known
        rows, flat = self._rows(margins, logits)
        if rows is None:
            return known
        if exporting:
            found = margins.check(rows.values(restore(rows, flat)))
            return known.unless((worst > AIM) & (margins.worst(found.margin) < worst), found)
        broken = (worst > AIM).nonzero()[:, 0]
        broken = broken[~declared_impossible(self.problem, take(margins.site, broken))]
        if len(broken) == 0:
            return known
        some = rows.take(broken)
        found = some.margins.check(some.values(restore(some, flat[broken])))
        better = margins.worst(found.margin) < worst[broken]
        return known.put(broken[better], found.take(better))


def _tiled(margin: Tensor, times: int) -> Tensor:
    return margin if times == 1 else margin.repeat(times, 1)
