"""From any start to a local optimum: climb with discrete variables relaxed, round, then move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.constraints.restoration import restore
from calo.constraints.subproblem import Subproblem
from calo.core.batch import Batch, concat, count, put, take
from calo.core.margins import RESCALE
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import is_solved, score, score_each, winners
from calo.core.state import seeded_logits
from calo.numerics.quasi_newton import Effort, quasi_newton
from calo.numerics.sqp import sqp
from calo.solvers.moves import AFTER_A_MOVE, promising_moves

# The share by which real variables leave their bounds before a climb that starts near its end. On
# a bound itself, a coordinate has no slope.
NEAR_AN_OPTIMUM = 1e-3
# A move must gain more than this share of the last blur, or of a violation.
_BLUR_NOISE, _LESS_VIOLATION = 0.03, 0.01
_MOST_ZOOMS = 6  # Further climbs, each in the scales of the last one's answer.
_FAR = 10.0  # A point that has grown by this factor may have run out of steps on its way.


@dataclass
class Optima:
    """Rows of local optima, with the logits of their real variables to go on from."""

    values: Batch
    logits: Batch
    scores: Tensor

    def take(self, rows: Tensor) -> "Optima":
        return Optima(take(self.values, rows), take(self.logits, rows), self.scores[rows])

    def put(self, rows: Tensor, other: "Optima") -> "Optima":
        """With `other` in the place of these rows."""
        values, logits = put(self.values, rows, other.values), put(self.logits, rows, other.logits)
        return Optima(values, logits, self.scores.index_put((rows,), other.scores))

    def best(self, sites: int) -> "Optima":
        """Of rows that run over starts and then sites."""
        return self.take(winners(self.scores.view(-1, sites)) * sites + torch.arange(sites))

    @staticmethod
    def joined(parts: Sequence["Optima"]) -> "Optima":
        values, logits = concat([p.values for p in parts]), concat([p.logits for p in parts])
        return Optima(values, logits, torch.cat([p.scores for p in parts]))


@dataclass
class Local:
    """Local search at given sites.

    Args:
        subproblem: a row for each site, with the variables to keep as its fixed ones.
        scale: each site's measure for tolerances.
    """

    subproblem: Subproblem
    scale: Tensor

    @classmethod
    def at(cls, problem: Problem, site: Batch, keep: Batch) -> "Local":
        space = space_at(problem, site)
        logits = seeded_logits(4, 1, space.width, seed=1).expand(-1, count(site), -1)
        scores = score_each(problem, site, space.decode(logits, relaxed=True)).nan_to_num(0, 0, 0)
        # The objective's spread or its size: neither its unit nor an added constant matters.
        scale = torch.minimum(scores.amax(0) - scores.amin(0), scores.abs().amax(0)).double()
        margins = margins_at(problem, site, space) if problem.constraints else None
        subproblem = Subproblem(problem, site, keep, structure(problem, site).kinked, margins)
        return cls(subproblem, torch.where(scale > 0, scale, 1))

    def take(self, rows: Tensor) -> "Local":
        return Local(self.subproblem.take(rows), self.scale[rows])

    def scale_near(self, scores: Tensor) -> Tensor:
        """The scale, or less where a score is tiny beside it, as a least power of 1e-10 W is."""
        near = RESCALE * scores.abs()
        return torch.where((near > 0) & (near < self.scale), near, self.scale)

    def explore(
        self, logits: Tensor, effort: Effort, loosen: float = 0.0, relax: bool = True
    ) -> Optima:
        """An optimum from each of the logits, of shape (starts, sites, logits)."""
        many = self.take(torch.arange(len(self.scale)).repeat(len(logits)))
        groups = space_at(self.subproblem.problem, self.subproblem.site).split(
            logits.double().flatten(0, 1)
        )
        if not self._discrete:
            return many._climb(groups, loosen, effort)
        if relax:
            groups, loosen = many._climb(groups, loosen, effort).logits, AFTER_A_MOVE
        return many.refine(
            Optima(many.subproblem.values(groups), groups, many.scale), effort, loosen
        )

    def go_on(self, start: Batch, effort: Effort) -> Optima:
        """From a feasible allocation."""
        logits = space_at(self.subproblem.problem, self.subproblem.site).encode(start)
        return self.refine(Optima(start, logits, self.scale), effort, NEAR_AN_OPTIMUM)

    def refine(self, start: Optima, effort: Effort, loosen: float = 0.0) -> Optima:
        """Solve the real variables, then take the best discrete move while that helps."""
        found = self._fixing(start.values)._climb(start.logits, loosen, effort)
        counts = [v.name for v in self.subproblem.space.variables if v.counts]
        if counts and self.subproblem.margins:  # Steps of one would each cost a constrained climb.
            found = Optima.joined([found, self._recounted(found, counts, effort)])
            found = found.best(len(self.scale))
        active = torch.arange(len(self.scale))
        for _ in range(effort.moves if self._discrete else 0):
            current = found.take(active)
            some = self.take(active)._fixing(current.values)
            rows, moved = promising_moves(some.subproblem, self._discrete, current.logits)
            if len(rows) == 0:
                break
            tried = (
                some.take(rows)
                ._fixing(moved)
                ._climb(take(current.logits, rows), AFTER_A_MOVE, effort, (rows, current.scores))
            )
            best = _best_of_groups(tried.scores, rows)
            held, scale = current.scores[rows[best]], some.scale_near(current.scores)[rows[best]]
            least = effort.tolerance * scale
            if self.subproblem.margins and self.subproblem.kinked:
                least = least + _BLUR_NOISE * effort.blurs[1] * held.abs().nan_to_num(0, 0, 0)
            least = torch.where(is_solved(held) | held.isinf(), least, -_LESS_VIOLATION * held)
            best = best[tried.scores[best] - held > least]
            active = active[rows[best]]
            found = found.put(active, tried.take(best))
            if len(active) == 0:
                break
        return found

    def _recounted(self, start: Optima, counts: list[str], effort: Effort) -> Optima:
        """With the counts relaxed, solved for and rounded again."""
        fixed = self._fixing(start.values).subproblem.fixed
        held = {name: value for name, value in fixed.items() if name not in counts}
        logits = space_at(self.subproblem.problem, self.subproblem.site).encode(start.values)
        relaxed = Local(replace(self.subproblem, fixed=held), self.scale)._climb(
            logits, NEAR_AN_OPTIMUM, effort
        )
        return self._fixing(relaxed.values)._climb(relaxed.logits, NEAR_AN_OPTIMUM, effort)

    @property
    def _discrete(self) -> list[str]:
        return [
            v.name
            for v in self.subproblem.problem.variables
            if v.discrete and v.name not in self.subproblem.fixed
        ]

    def _fixing(self, values: Batch) -> "Local":
        names = [v.name for v in self.subproblem.problem.variables if v.discrete]
        fixed = self.subproblem.fixed | {name: values[name] for name in names}
        return Local(replace(self.subproblem, fixed=fixed), self.scale)

    def _climb(
        self,
        logits: Batch,
        loosen: float,
        effort: Effort,
        rivals: tuple[Tensor, Tensor] | None = None,
    ) -> Optima:
        subproblem = self.subproblem
        if not subproblem.space.variables:
            return Optima(subproblem.fixed, {}, subproblem.score(subproblem.fixed))
        found = self._descend(subproblem.point(logits, loosen), effort, rivals)
        active, local, now = torch.arange(len(self.scale)), self, found
        for _ in range(_MOST_ZOOMS if effort.steps else 0):
            local, point, rows = local._zoomed(now)
            if len(rows) == 0:
                break
            active, local = active[rows], local.take(rows)
            now = local._descend(point[rows], effort, judge=subproblem.take(active))
            better = now.scores >= found.scores[active]
            found = found.put(active[better], now.take(better))
        return found

    def _zoomed(self, found: Optima) -> tuple["Local", Tensor, Tensor]:
        """In the scales of what was found; its point in those; and the rows where they are new."""
        subproblem, point = self.subproblem, self.subproblem.point(found.logits)
        value = score(subproblem.problem, subproblem.site, found.values).double().abs()
        unit = torch.where(point != 0, point.abs(), 1)
        grown = unit > _FAR * (1 if subproblem.unit is None else subproblem.unit.clamp(min=1))
        sizes = [found.values[name].abs().reshape(len(unit), -1) for name in found.logits]
        far = grown.any(-1) & (torch.cat(sizes, -1) > _FAR).any(-1)
        small = (value > 0) & (RESCALE**2 * value < self.scale)
        changed, margins = far | small, subproblem.margins
        if margins is not None:
            margins, rescaled = margins.rescaled(found.values)
            changed |= rescaled.any(-1)
        scale = torch.where(
            ((value < self.scale) | far) & (value > 0) & value.isfinite(), value, self.scale
        )
        zoomed = Local(replace(subproblem, margins=margins, unit=unit), scale)
        return zoomed, point / unit, changed.nonzero()[:, 0]

    def _descend(
        self,
        point: Tensor,
        effort: Effort,
        rivals: tuple[Tensor, Tensor] | None = None,
        judge: Subproblem | None = None,
    ) -> Optima:
        """`judge` scores the result, so that misses compare whatever weights led to them."""
        rows = self.subproblem
        unit = 1 if rows.unit is None else rows.unit
        if rows.margins is None:
            point, scores = quasi_newton(rows, point, self.scale, effort, rivals)
            logits = rows.logits(point * unit)
            return Optima(rows.values(logits), logits, scores)
        logits = rows.logits(sqp(rows, point, self.scale, effort) * unit)
        if self._discrete:
            values = rows.values(logits)
        else:
            flat, (values, _, _) = restore(rows, rows.space.join(logits))
            logits = rows.space.split(flat)
        return Optima(values, logits, (judge or rows).score(values))


def _best_of_groups(scores: Tensor, groups: Tensor) -> Tensor:
    """The row of each group's highest score."""
    order = scores.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    return order[groups[order].diff(prepend=torch.tensor([-1])) != 0]
