"""The one table of (site, method, objective, status, seconds), from which every gap is read."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, count, take
from calo.core.deadline import is_limited, is_overdue, seconds_left
from calo.core.problem import Problem, Solver, violation
from calo.core.ranking import is_solved, merit, reported_score, sign
from calo.core.solution import Solution
from calo.evaluation.timing import timed
from calo.hidden.reduction import as_learned, as_reported, prepared, reduction_of
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate
from calo.solvers.engine import is_built
from calo.solvers.reports import hidden_scores
from calo.solvers.spread import gap_unit

PROVEN, BOUND, BEST_KNOWN = "proven optimum", "proven bound", "best known"
_PROOF_TOLERANCE = 1e-5
_FIRST_SITES = 16, 2  # Of a first round: in torch, whose calls cost the same for few; and in C.
_GROWTH, _SAFELY = 8, 0.8  # A round has at most so many times the last, and this share of the time.


class Rows(NamedTuple):
    """One method's rows of the table, with an entry for each site.

    Args:
        score: the objective, signed so that higher is better.
        counts: whether it enters means. Under constraints, only feasible answers do.
        merit: the score by which answers rank, with the feasible ones first.
        error: the score's standard error, where it is a mean over hidden parameters.
        unresolved: whether such a mean rests on draws that are rarer than those taken.
        bound: on the score, or inf where the method proves none.
    """

    solutions: list[Solution]
    seconds: float
    score: Tensor
    feasible: Tensor
    counts: Tensor
    violation: Tensor
    merit: Tensor
    error: Tensor
    unresolved: Tensor
    bound: Tensor

    @property
    def us_per_site(self) -> float:
        return 1e6 * self.seconds / len(self.score)


class Table(dict[str, Rows]):
    """Methods by their labels, on the same sites. Those come in groups of equal sizes.

    Args:
        brief: whether few draws of any hidden parameters will do. They are enough for gaps, since
            all methods share them.
    """

    def __init__(
        self,
        problem: Problem,
        groups: list[Batch],
        policy: Policy | None = None,
        brief: bool = False,
    ) -> None:
        super().__init__()
        self.problem, self.groups, self.policy = as_reported(problem), groups, policy
        self.brief = brief
        self.cut_short: set[str] = set()  # The methods that a time limit stopped.

    def run(
        self, label: str, solver: str | Solver | None = None, budget_s: float = 0.0, **options: Any
    ) -> Rows:
        """Adds a solver's rows. By default the label names it. It repeats for `budget_s`."""
        options = {"policy": self.policy} | options
        solutions, seconds = timed(
            lambda: [allocate(self.problem, solver or label, s, **options) for s in self.groups],
            budget_s,
        )
        self.cut_short |= {label} if is_overdue() else set()
        return self.add(label, solutions, seconds)

    def add(self, label: str, solutions: Sequence[Solution], seconds: float = math.nan) -> Rows:
        """Adds the rows of answers that were found elsewhere, with one solution for each group."""
        problem, way, parts = self.problem, sign(self.problem), []
        for site, solution in zip(self.groups, solutions, strict=True):
            score, feasible, *others = self._judged(site, solution.allocation)
            limited = bool(problem.constraints)
            bound = (
                torch.full_like(score, math.inf) if solution.bound is None else way * solution.bound
            )
            parts.append((score, feasible, feasible | (not limited), *others, bound))
        self[label] = Rows([*solutions], seconds, *map(torch.cat, zip(*parts, strict=True)))
        return self[label]

    def _judged(self, site: Batch, values: Batch) -> tuple[Tensor, ...]:
        """The answers' scores, feasibility, violations, merits, errors and `unresolved`."""
        problem, way = self.problem, sign(self.problem)
        if reduction := reduction_of(problem):
            found = hidden_scores(reduction, site, values, None, self.brief)
            score, broken = way * found.objective, found.violation
            sound = score.isfinite() & (found.feasible | (broken > 0))
            merits = torch.where(sound, merit(score, broken), -math.inf)
            return score, found.feasible, broken, merits, found.error, found.unresolved
        score, feasible = way * problem.evaluate(site, values), problem.feasible(site, values)
        zero = torch.zeros_like(score)
        broken = violation(problem, site, values) if problem.constraints else zero
        return score, feasible, broken, reported_score(problem, site, values), zero, zero > 0

    def extend(self, other: "Table") -> None:
        """Adds the rows of the same methods at further sites."""
        self.groups = [*self.groups, *other.groups]
        for label, (solutions, seconds, *columns) in other.items():
            own = self[label]
            joined = (torch.cat(pair) for pair in zip(own[2:], columns, strict=True))
            self[label] = Rows(own.solutions + solutions, own.seconds + seconds, *joined)

    def best(self, to_bound: bool = False) -> tuple[Tensor, str]:
        """Each site's best feasible score or else -inf, and whether bounds prove them all optimal.

        Args:
            to_bound: whether to give the bounds instead, if they lie further off but all hold.
        """
        best = torch.stack([rows.merit for rows in self.values()]).amax(0)
        bound, solved = torch.stack([rows.bound for rows in self.values()]).amin(0), is_solved(best)
        room, size = (bound - best)[solved], best[solved].abs().mean().item()
        # In a tiny unit any bound would be near. SCIP's allow 1e-5 of the score, and stay bounds.
        tolerance = min(max(_PROOF_TOLERANCE, 1e-7 * size), (5e-6 if to_bound else 1e-4) * size)
        kind = PROVEN if solved.any() and (room.abs() <= tolerance).all() else BEST_KNOWN
        if to_bound and kind != PROVEN and solved.any() and (room.isfinite() & (room >= 0)).all():
            best, kind = bound, BOUND
        return torch.where(solved, best, -torch.inf), kind

    def figures(self, label: str, best: Tensor) -> dict[str, Any]:
        """A method's means and gaps, in the objective's unit; None where no answer counts."""
        rows = self[label]
        value, gap = rows.score[rows.counts], (best - rows.score)[rows.counts]
        figures: dict[str, Any] = {"feasible_fraction": rows.feasible.double().mean().item()}
        if self.problem.constraints:
            figures["solvable_fraction"] = best.isfinite().double().mean().item()
            figures["worst_violation"] = rows.violation.max().item()
        if len(value) == 0:
            return figures | dict.fromkeys(["mean_objective", "mean_gap", "p99_gap", "worst_gap"])
        return figures | {
            "mean_objective": sign(self.problem) * value.mean().item(),
            "mean_gap": gap.mean().item(),
            "p99_gap": gap.quantile(0.99).item(),
            "worst_gap": gap.max().item(),
        }

    def relative_gaps(self, labels: Collection[str], best: Tensor) -> dict[str, Tensor]:
        """Gaps as shares of the best, at the sites that were solved. To miss one is a gap of 1."""
        parts = zip(self.groups, best.split([count(site) for site in self.groups]), strict=True)
        learned = as_learned(self.problem)
        unit = torch.cat([gap_unit(learned, prepared(learned, site), own) for site, own in parts])
        solved = is_solved(best) | ~is_solved(best).any()
        merits = {label: self[label].merit for label in labels}
        return {
            k: torch.where(is_solved(m), (best - m) / unit, 1)[solved] for k, m in merits.items()
        }

    def paired(self, first: str, second: str) -> tuple[np.ndarray, np.ndarray]:
        """Two methods' scores, at the sites where both count."""
        both = self[first].counts & self[second].counts
        return self[first].score[both].numpy(), self[second].score[both].numpy()


def in_rounds(problem: Problem, groups: list[Batch], run: Callable[[list[Batch]], Table]) -> Table:
    """The table of as many of each group's first sites as any time limit allows.

    A round that runs out of time is dropped, unless it is the first.
    """
    if not is_limited():
        return run(groups)
    table, done, most = None, 0, max(map(count, groups))
    sites = _FIRST_SITES[is_built(problem)]
    while sites > 0 and done < most:
        left_s = seconds_left()
        found = run(
            [take(site, slice(done, done + sites)) for site in groups if count(site) > done]
        )
        if is_overdue():
            return table or found
        if table is None:
            table = found
        else:
            table.extend(found)
        done += sites
        affordable = _SAFELY * sites * seconds_left() / max(left_s - seconds_left(), 1e-3)
        sites = int(min(_GROWTH * sites, affordable))
    assert table is not None
    return table


def shown(value: float | None, style: str) -> str:
    return "–" if value is None or math.isnan(value) else format(value, style)
