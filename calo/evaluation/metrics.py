"""Gaps to the best that is known, and the time that a solver takes."""

import math
from collections.abc import Callable, Collection, Iterable
from statistics import median
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.problem import Problem, violation
from calo.core.ranking import is_solved, reported_score, sign
from calo.core.solution import Solution
from calo.solvers.engine import solving_clock_s

Result = TypeVar("Result")
PROVEN, BOUND, BEST_KNOWN = "proven optimum", "proven bound", "best known"
_PROOF_TOLERANCE = 1e-5


def score(problem: Problem, site: Batch, solution: Solution) -> Tensor:
    """The objective, signed so that higher is better."""
    return sign(problem) * problem.evaluate(site, solution.allocation)


def best_score(
    problem: Problem, site: Batch, solutions: Iterable[Solution], to_bound: bool = False
) -> tuple[Tensor, str]:
    """Each site's best feasible score or else -inf, and whether bounds prove them all optimal.

    Args:
        to_bound: whether to give the bounds instead, if they lie further off but hold everywhere.
    """
    scores, bounds = [], []
    for solution in solutions:
        scores.append(reported_score(problem, site, solution.allocation))
        if solution.bound is not None:
            bounds.append(sign(problem) * solution.bound)
    best = torch.stack(scores).amax(0)
    solved = is_solved(best)
    # A bound that some allocation passes is wrong, and proves nothing.
    size = best[solved].abs().mean().item()  # In a tiny unit, any bound would be within 1e-5.
    tolerance = min(max(_PROOF_TOLERANCE, 1e-7 * size), 1e-4 * size)
    if to_bound:  # SCIP's bounds allow 1e-5 of the objective for its tolerances. They stay bounds.
        tolerance = min(tolerance, 5e-6 * size)
    room = (torch.stack(bounds).amin(0) - best if bounds else best + torch.inf)[solved]
    kind = PROVEN if solved.any() and (room.abs() <= tolerance).all() else BEST_KNOWN
    if to_bound and kind != PROVEN and solved.any() and (room.isfinite() & (room >= 0)).all():
        best, kind = torch.stack(bounds).amin(0), BOUND
    return torch.where(solved, best, -torch.inf), kind


def weakest(kinds: Collection[str]) -> str:
    return next(kind for kind in (BEST_KNOWN, BOUND, PROVEN) if kind in kinds)


class Outcome(NamedTuple):
    """A solver's answers, site by site. Under constraints, only the feasible ones count."""

    score: Tensor
    feasible: Tensor
    counts: Tensor
    violation: Tensor

    @classmethod
    def of(cls, problem: Problem, sites: list[Batch], solutions: list[Solution]) -> "Outcome":
        parts = []
        for site, solution in zip(sites, solutions, strict=True):
            value = score(problem, site, solution)
            feasible = problem.feasible(site, solution.allocation)
            if problem.constraints:
                rest = feasible, violation(problem, site, solution.allocation)
            else:
                rest = torch.ones_like(feasible), torch.zeros_like(value)
            parts.append((value, feasible, *rest))
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def paired(self, other: "Outcome") -> tuple[np.ndarray, np.ndarray]:
        """Both scores, at the sites where both count."""
        both = self.counts & other.counts
        return self.score[both].numpy(), other.score[both].numpy()

    def figures(self, problem: Problem, best: Tensor) -> dict[str, Any]:
        """Those that need a feasible answer are None if there is none."""
        value, gap = self.score[self.counts], (best - self.score)[self.counts]
        figures: dict[str, Any] = {"feasible_fraction": self.feasible.double().mean().item()}
        if problem.constraints:
            figures["solvable_fraction"] = best.isfinite().double().mean().item()
            figures["worst_violation"] = self.violation.max().item()
        if len(value) == 0:
            return figures | dict.fromkeys(["mean_objective", "mean_gap", "p99_gap", "worst_gap"])
        return figures | {
            "mean_objective": sign(problem) * value.mean().item(),
            "mean_gap": gap.mean().item(),
            "p99_gap": gap.quantile(0.99).item(),
            "worst_gap": gap.max().item(),
        }


def shown(value: float | None, style: str) -> str:
    return "–" if value is None or math.isnan(value) else format(value, style)


def timed(function: Callable[[], Result], budget_s: float = 0.2) -> tuple[Result, float]:
    """The result, and the median seconds of a call. Quick calls repeat for `budget_s`."""
    times_s: list[float] = []
    while not times_s or sum(times_s) < budget_s:
        start_s = solving_clock_s()
        result = function()
        times_s.append(solving_clock_s() - start_s)
    return result, median(times_s)
