"""The note on an answer that is not a local optimum."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.core.batch import Batch, chunks, count, take
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved
from calo.numerics.termination import Goal
from calo.solvers.local import Approach, Local

NOT_CONVERGED = "not converged"
# To test an answer that another method found, a local solve takes so many steps from it, to this
# tolerance. It must not gain this share.
_STEPS, _TOLERANCE, _GAIN = 32, 1e-5, 2e-3


def rounded_names(problem: Problem, site: Batch, keep: Batch) -> list[str]:
    """The free, continuous variables with which a function jumps. No gradient shows that."""
    rounded = structure(problem, site).rounded - keep.keys()
    return [v.name for v in problem.variables if v.name in rounded and not v.discrete]


def convergence_notes(
    problem: Problem, site: Batch, keep: Batch, records: Sequence[Any]
) -> dict[str, Tensor]:
    """The notes on the best answer of these searches. One that is not feasible has its status."""
    if not records:
        return {}
    merit, best = torch.stack([record.merit for record in records]).max(0)
    converged = torch.stack([record.converged for record in records]).gather(0, best[None])[0]
    return not_converged(~converged & is_solved(merit), rounded_names(problem, site, keep))


def not_converged(failed: Tensor, rounded: list[str]) -> dict[str, Tensor]:
    """The note at these sites. It names the variables with which a function jumps."""
    if not rounded:
        return {NOT_CONVERGED: failed}
    reason = (
        f"a function jumps with {', '.join(rounded)}, as by floor, round or a comparison, which "
        "no gradient shows"
    )
    return {NOT_CONVERGED: torch.zeros_like(failed), f"{NOT_CONVERGED}: {reason}": failed}


@torch.no_grad()
def improvable(problem: Problem, site: Batch, answer: Batch, keep: Batch | None) -> Tensor:
    """A mask of the feasible answers that a short local solve clearly improves."""
    fixed = {v.name: answer[v.name] for v in problem.variables if v.discrete} | (keep or {})
    if len(fixed) == len(problem.variables):
        return torch.zeros(count(site), dtype=torch.bool)
    parts = []
    for rows in chunks(site):
        some, own = take(site, rows), take(answer, rows)
        local = Local.at(problem, some, take(fixed, rows))
        merit, one = local.subproblem.score(own), torch.ones_like(local.scale)
        floor = torch.where(is_solved(merit), merit + _GAIN * local.size(merit), torch.inf)
        rule, warm = local.termination(_STEPS * one, _TOLERANCE * one, floor), one < 0
        logits, goal = space_at(problem, some).encode(own), Goal(torch.inf * one, rule.tolerance)
        parts.append(local.solve(logits, 0, rule, goal, Approach(warm, warm, warm)).merit > floor)
    return torch.cat(parts)
