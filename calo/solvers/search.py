"""The generic solver: batched multi-start descent on the logits, then integer refinement."""

import torch
from torch import Tensor

from calo.core.batch import Batch, chunks, concat, count, repeat, take
from calo.core.problem import Problem
from calo.core.state import seeded_logits
from calo.solvers.policy import best_of, score_each

_STARTS = 16
_STEPS = 200
_POLISH_STEPS = 60
_MOST_MOVES = 200


def search(
    problem: Problem,
    site: Batch,
    keep: Batch | None = None,
    starts: int = _STARTS,
    steps: int = _STEPS,
) -> Batch:
    """The best of several local optima. It proves nothing, but every answer is feasible."""
    sizes = problem._sizes(site)
    width = problem._logit_width(sizes)
    points = 2 * seeded_logits(starts, width)
    for row, start in zip(
        points, [*problem._start_logits(sizes), torch.zeros(width)], strict=False
    ):
        row.copy_(start)
    found = []
    for rows in chunks(site, 2 / starts):
        some = take(site, rows)
        logits = points[:, None].expand(-1, count(some), -1)
        found.append(improve(problem, some, logits, take(keep or {}, rows), steps))
    return concat(found)


@torch.no_grad()
def improve(
    problem: Problem, site: Batch, logits: Tensor, keep: Batch, steps: int = _POLISH_STEPS
) -> Batch:
    """Descend from logits of shape (starts, sites, logits), and return each site's best."""
    integers = [b.name for b in problem.budgets if b.integer and b.name not in keep]
    logits = _descend(problem, site, logits.double(), keep, steps)
    candidates = _decode(problem, site, logits, keep)
    if not integers:
        return best_of(problem, site, candidates)
    winner = score_each(problem, site, candidates).nan_to_num(-torch.inf).argmax(0)
    logits = logits[winner, torch.arange(count(site))][None]
    allocation = _refine(problem, site, take(_decode(problem, site, logits, keep), 0), integers)
    if len(integers) + len(keep) < len(problem.budgets):
        keep = keep | {name: allocation[name] for name in integers}
        logits = _descend(problem, site, logits, keep, _POLISH_STEPS)
        allocation = take(_decode(problem, site, logits, keep), 0)
    return allocation


def _decode(
    problem: Problem, site: Batch, logits: Tensor, keep: Batch, relaxed: bool = False
) -> Batch:
    kept = {name: parts.expand(len(logits), -1, -1) for name, parts in keep.items()}
    return problem.decode(site, logits, relaxed) | kept


def _descend(problem: Problem, site: Batch, logits: Tensor, keep: Batch, steps: int) -> Tensor:
    """Adam with a shrinking step, integers relaxed. Returns the best point that each start saw."""
    if len(keep) == len(problem.budgets):
        return logits
    best, top = logits, torch.full(logits.shape[:2], -torch.inf, dtype=torch.float64)
    momentum, energy = torch.zeros_like(logits), torch.zeros_like(logits)
    for step in range(steps):
        with torch.enable_grad():
            point = logits.detach().requires_grad_()
            score = score_each(problem, site, _decode(problem, site, point, keep, relaxed=True))
            gradient = torch.autograd.grad(score.sum(), point)[0].nan_to_num(0, 0, 0)
        better = score > top
        best, top = torch.where(better[..., None], logits, best), torch.where(better, score, top)
        # A short memory lets a part that heads for its bound keep pace as its gradient fades.
        momentum, energy = momentum.lerp(gradient, 0.3), energy.lerp(gradient**2, 0.2)
        size = 0.5 * (1 - step / steps) ** 2
        logits = logits + size * momentum / (energy.sqrt() + 1e-150)
    return best


def _refine(problem: Problem, site: Batch, allocation: Batch, integers: list[str]) -> Batch:
    """Move single units between parts, or in and out of a budget, while that helps."""
    allocation = {name: parts.clone() for name, parts in allocation.items()}
    active = torch.arange(count(site))
    for _ in range(_MOST_MOVES):
        some, current = take(site, active), take(allocation, active)
        start = top = problem._score(some, current)
        for budget in (b for b in problem.budgets if b.name in integers):
            parts = current[budget.name]
            # The last row stands for "outside the budget".
            units = torch.eye(parts.shape[1] + 1, parts.shape[1], dtype=torch.float64)
            copies = repeat(some, len(units))
            limits = budget.limits(copies, problem._sizes(site))
            for giver in units:
                trial = (parts + (units - giver)[:, None]).flatten(0, 1)
                broken = torch.stack(list(budget.violations(limits, trial).values())).any(0)
                trial = torch.where(broken[:, None], parts.repeat(len(units), 1), trial)
                scores = problem._score(copies, repeat(current, len(units)) | {budget.name: trial})
                score, taker = scores.nan_to_num(-torch.inf).view(len(units), -1).max(0)
                moved = parts + units[taker] - giver
                better = (score > top) & ~broken.view(len(units), -1).gather(0, taker[None])[0]
                parts = torch.where(better[:, None], moved, parts)
                top = torch.where(better, score, top)
            allocation[budget.name][active] = current[budget.name] = parts
        active = active[top > start]
        if len(active) == 0:
            break
    return allocation
