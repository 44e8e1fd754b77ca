"""From any start to a local optimum: climb with discrete variables relaxed, round, then move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from calo.constraints.newton import restore
from calo.constraints.rows import Rows
from calo.core.batch import Batch, concat, count, put, take
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import has_kinks, is_solved, score_each, winners
from calo.core.state import seeded_logits
from calo.solvers.descent import Effort, climb
from calo.solvers.moves import LOOSEN, promising_moves
from calo.solvers.quadratic import climb_within
from calo.solvers.trials import Trials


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
        trials: a row for each site, with the variables to keep as its fixed ones.
        scale: each site's measure for tolerances.
    """

    trials: Trials
    scale: Tensor

    @classmethod
    def at(cls, problem: Problem, site: Batch, keep: Batch) -> "Local":
        space = space_at(problem, site)
        logits = seeded_logits(4, 1, space.width, seed=1).expand(-1, count(site), -1)
        scores = score_each(problem, site, space.decode(logits, relaxed=True)).nan_to_num(0, 0, 0)
        # The objective's spread or its size: neither its unit nor an added constant matters.
        scale = torch.minimum(scores.amax(0) - scores.amin(0), scores.abs().amax(0)).double()
        margins = margins_at(problem, site, space) if problem.constraints else None
        trials = Trials(problem, site, keep, has_kinks(problem, site), margins)
        return cls(trials, torch.where(scale > 0, scale, 1))

    def take(self, rows: Tensor) -> "Local":
        return Local(self.trials.take(rows), self.scale[rows])

    def explore(
        self, logits: Tensor, effort: Effort, loosen: float = 0.0, relax: bool = True
    ) -> Optima:
        """An optimum from each of the logits, of shape (starts, sites, logits)."""
        many = self.take(torch.arange(len(self.scale)).repeat(len(logits)))
        groups = space_at(self.trials.problem, self.trials.site).split(
            logits.double().flatten(0, 1)
        )
        if not self._discrete:
            return many._climb(groups, loosen, effort)
        if relax:
            groups, loosen = many._climb(groups, loosen, effort).logits, LOOSEN
        return many.refine(Optima(many.trials.values(groups), groups, many.scale), effort, loosen)

    def go_on(self, start: Batch, effort: Effort) -> Optima:
        """From a feasible allocation."""
        logits = space_at(self.trials.problem, self.trials.site).encode(start)
        return self.refine(Optima(start, logits, self.scale), effort, 1e-3)

    def refine(self, start: Optima, effort: Effort, loosen: float = 0.0) -> Optima:
        """Solve the real variables, then take the best discrete move while that helps."""
        found = self._fixing(start.values)._climb(start.logits, loosen, effort)
        counts = [v.name for v in self.trials.space.variables if v.counts]
        if counts and self.trials.margins:  # Steps of one would each cost a constrained climb.
            found = Optima.joined([found, self._recounted(found, counts, effort)])
            found = found.best(len(self.scale))
        active = torch.arange(len(self.scale))
        for _ in range(effort.moves if self._discrete else 0):
            current = found.take(active)
            some = self.take(active)._fixing(current.values)
            rows, moved = promising_moves(some.trials, self._discrete, current.logits)
            if len(rows) == 0:
                break
            tried = (
                some.take(rows)
                ._fixing(moved)
                ._climb(take(current.logits, rows), LOOSEN, effort, (rows, current.scores))
            )
            best = _best_of_groups(tried.scores, rows)
            held, scale = current.scores[rows[best]], some.scale[rows[best]]
            least = effort.tolerance * scale
            if self.trials.margins and self.trials.kinked:  # Scores are only as good as the blur.
                least = least + 0.03 * effort.blurs[1] * held.abs().nan_to_num(0, 0, 0)
            least = torch.where(is_solved(held) | held.isinf(), least, -0.01 * held)
            best = best[tried.scores[best] - held > least]
            active = active[rows[best]]
            found = found.put(active, tried.take(best))
            if len(active) == 0:
                break
        return found

    def _recounted(self, start: Optima, counts: list[str], effort: Effort) -> Optima:
        """With the counts relaxed, solved for and rounded again."""
        fixed = self._fixing(start.values).trials.fixed
        held = {name: value for name, value in fixed.items() if name not in counts}
        logits = space_at(self.trials.problem, self.trials.site).encode(start.values)
        relaxed = Local(replace(self.trials, fixed=held), self.scale)._climb(logits, 1e-3, effort)
        return self._fixing(relaxed.values)._climb(relaxed.logits, 1e-3, effort)

    @property
    def _discrete(self) -> list[str]:
        return [
            v.name
            for v in self.trials.problem.variables
            if v.discrete and v.name not in self.trials.fixed
        ]

    def _fixing(self, values: Batch) -> "Local":
        names = [v.name for v in self.trials.problem.variables if v.discrete]
        fixed = self.trials.fixed | {name: values[name] for name in names}
        return Local(replace(self.trials, fixed=fixed), self.scale)

    def _climb(
        self,
        logits: Batch,
        loosen: float,
        effort: Effort,
        rivals: tuple[Tensor, Tensor] | None = None,
    ) -> Optima:
        trials = self.trials
        if not trials.space.variables:
            return Optima(trials.fixed, {}, trials.score(trials.fixed))
        point = trials.point(logits, loosen)
        if trials.margins is None:
            point, scores = climb(trials, point, self.scale, effort, rivals)
            logits = trials.logits(point)
            return Optima(trials.values(logits), logits, scores)
        logits = trials.logits(climb_within(trials, point, self.scale, effort))
        if not self._discrete:
            rows = Rows(trials.problem, trials.margins, trials.fixed)
            logits = trials.space.split(restore(rows, trials.space.join(logits)))
        values = trials.values(logits)
        return Optima(values, logits, trials.score(values))


def _best_of_groups(scores: Tensor, groups: Tensor) -> Tensor:
    """The row of each group's highest score."""
    order = scores.argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    return order[groups[order].diff(prepend=torch.tensor([-1])) != 0]
