"""The default solver: the network's candidates, improved, and never worse than the network."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, as_candidates, as_rows, count, put, repeat, stack, take
from calo.core.problem import Problem, space_at
from calo.core.ranking import best_of, is_solved, reported_score
from calo.core.state import seeded_logits
from calo.networks.policy import Policy
from calo.numerics.quasi_newton import Effort
from calo.solvers.local import NEAR_AN_OPTIMUM, Local, Optima
from calo.solvers.notes import range_notes
from calo.solvers.search import ROUGH

# Runs one of the problem's solvers by name; with None, the strongest one.
Classical = Callable[[str | None, Batch], Batch]
POLISH = Effort(steps=200, tolerance=1e-6, blurs=(0.005, 5e-4))


@torch.no_grad()
def auto(
    policy: Policy,
    classical: Classical,
    site: Batch,
    steps: int | None = None,
    start: Batch | None = None,
) -> Batch:
    """The best of the network's answer, its polished candidates and the fallback.

    That runs at sites outside the trained ranges, and where nothing feasible has been found.
    """
    problem = policy.problem
    known = [start] if start else []
    if not policy.fits(site):
        return _best_reported(problem, site, [classical(None, site), *known])
    space = space_at(problem, site)
    logits = policy.logits(site, space)
    candidates, scores = policy.candidates(site, space, logits)
    known.append(best_of(problem, site, candidates, scores))
    if steps == 0:
        return _best_reported(problem, site, known)
    if problem.polish is None:
        if problem.constraints:  # Repair has moved the candidates.
            rows = space_at(problem, repeat(site, len(scores)))
            logits = rows.join(rows.encode(as_rows(candidates))).view(*scores.shape, -1)
        order = scores.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)
        ranked = logits[order, torch.arange(count(site))]
        found = [_improve(problem, site, ranked, policy.starts, POLISH.limited(steps), start)]
    else:
        more = (
            {k: torch.cat([v, start[k][None]]) for k, v in candidates.items()}
            if start
            else candidates
        )
        found = [_polish(problem, site, more, steps)]
    found += [classical(name, site) for name in problem.rivals]
    polished = best_of(problem, site, stack(found))

    nowhere = torch.zeros(count(site), dtype=torch.bool)
    doubt = torch.stack([nowhere, *range_notes(policy, site).values()]).any(0)
    if problem.constraints:
        unsolved = ~(is_solved(scores.amax(0)) | problem.feasible(site, polished))
        doubt = (doubt | unsolved) & ~declared_impossible(problem, site)
    if len(hard := doubt.nonzero()[:, 0]):
        some = take(site, hard)
        both = stack([classical(None, some), take(polished, hard)])
        polished = put(polished, hard, best_of(problem, some, both))
    return _best_reported(problem, site, [polished, *known])


def _improve(
    problem: Problem, site: Batch, ranked: Tensor, starts: int, effort: Effort, start: Batch | None
) -> Batch:
    """Local search from the best candidates and, if `starts` asks for more, from random logits."""
    local, sites = Local.at(problem, site, {}), count(site)
    if starts == 1:
        found = local.explore(ranked[:1], effort, NEAR_AN_OPTIMUM, relax=False)
    else:
        rough = ROUGH.limited(effort.steps)
        tried = [local.explore(ranked[:starts], rough, NEAR_AN_OPTIMUM, relax=False)]
        if starts > len(ranked):
            others = seeded_logits(starts - len(ranked), 1, ranked.shape[-1], seed=2)
            tried.append(local.explore(others.expand(-1, sites, -1), rough))
        found = local.refine(Optima.joined(tried).best(sites), effort, NEAR_AN_OPTIMUM)
    if start:
        found = Optima.joined([found, local.go_on(start, effort)]).best(sites)
    return found.values


def _polish(problem: Problem, site: Batch, candidates: Batch, steps: int | None) -> Batch:
    assert problem.polish is not None
    takes_steps = steps is not None and "steps" in inspect.signature(problem.polish).parameters
    flat, times = as_rows(candidates), count(candidates)
    flat = problem.polish(
        dict(repeat(site, times)), flat, **{"steps": steps} if takes_steps else {}
    )
    return best_of(problem, site, as_candidates(flat, times))


def _best_reported(problem: Problem, site: Batch, answers: list[Batch]) -> Batch:
    """By the objective that users see, so that auto never reports less than net."""
    scores = torch.stack([reported_score(problem, site, one) for one in answers])
    return best_of(problem, site, stack(answers), scores)
