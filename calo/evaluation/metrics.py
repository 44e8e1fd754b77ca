"""Gaps to the best that is known, and the time that a solver takes."""

import time
from collections.abc import Callable, Iterable
from statistics import median
from typing import TypeVar

import torch
from torch import Tensor

from calo.core.batch import Batch
from calo.core.problem import Problem
from calo.core.ranking import reported_score, sign
from calo.core.solution import Solution

Result = TypeVar("Result")
PROVEN, BEST_KNOWN = "proven optimum", "best known"
_PROOF_TOLERANCE = 1e-5


def score(problem: Problem, site: Batch, solution: Solution) -> Tensor:
    """The objective, signed so that higher is better."""
    return sign(problem) * problem.evaluate(site, solution.allocation)


def best_score(problem: Problem, site: Batch, solutions: Iterable[Solution]) -> tuple[Tensor, str]:
    """Each site's best feasible score, and whether bounds prove all of them optimal."""
    scores, bounds = [], []
    for solution in solutions:
        scores.append(reported_score(problem, site, solution.allocation))
        if solution.bound is not None:
            bounds.append(sign(problem) * solution.bound)
    best = torch.stack(scores).amax(0)
    # A bound that some allocation passes is wrong, and proves nothing.
    size = best.abs().mean().item()  # In a tiny unit, any bound would be within 1e-5.
    tolerance = min(max(_PROOF_TOLERANCE, 1e-7 * size), 1e-4 * size)
    proven = bounds and ((torch.stack(bounds).amin(0) - best).abs() <= tolerance).all()
    return best, PROVEN if proven else BEST_KNOWN


def quality(problem: Problem, site: Batch, solution: Solution, best: Tensor) -> dict[str, float]:
    return figures(
        problem, problem.feasible(site, solution.allocation), score(problem, site, solution), best
    )


def figures(problem: Problem, feasible: Tensor, value: Tensor, best: Tensor) -> dict[str, float]:
    gap = best - value
    return {
        "feasible_fraction": feasible.double().mean().item(),
        "mean_objective": sign(problem) * value.mean().item(),
        "mean_gap": gap.mean().item(),
        "p99_gap": gap.quantile(0.99).item(),
        "worst_gap": gap.max().item(),
    }


def timed(function: Callable[[], Result], budget_s: float = 0.2) -> tuple[Result, float]:
    """The result, and the median seconds of a call. Quick calls repeat for `budget_s`."""
    times_s: list[float] = []
    while not times_s or sum(times_s) < budget_s:
        start_s = time.perf_counter()
        result = function()
        times_s.append(time.perf_counter() - start_s)
    return result, median(times_s)
