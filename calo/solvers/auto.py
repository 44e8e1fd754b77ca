"""The default solver: the network's candidates, improved, and never worse than the network."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, as_candidates, as_rows, count, put, repeat, stack, take
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import best_of, best_reported, is_solved
from calo.core.space import Space
from calo.networks.policy import Policy
from calo.solvers.engine import Engine
from calo.solvers.multistart import Orders
from calo.solvers.notes import range_notes
from calo.solvers.search import going_on, search_orders, starts_from

# Runs one of the problem's solvers by name; with None, the strongest one.
Classical = Callable[[str | None, Batch], Batch]
_TOLERANCE = 1e-7
_DECADES = 1e4


@torch.no_grad()
def auto(
    policy: Policy,
    classical: Classical,
    engine: Engine,
    site: Batch,
    steps: int | None = None,
    start: Batch | None = None,
    restarts: int | None = None,
) -> Batch:
    """The best of the network's answer, its polished candidates and the fallback.

    That runs at sites outside the trained ranges, and where nothing feasible has been found.
    """
    problem = policy.problem
    known = [start] if start else []
    if not policy.fits(site):
        return best_reported(problem, site, [classical(None, site), *known])
    space = space_at(problem, site)
    logits = policy.logits(site, space)
    candidates, merits = policy.candidates(site, space, logits)
    known.append(best_of(problem, site, candidates, merits))
    if steps == 0:
        return best_reported(problem, site, known)
    if own := problem.polish is not None and restarts is None:
        more = {k: torch.cat([v, start[k][None]]) for k, v in candidates.items()} if start else {}
        found = [_polish(problem, site, more or candidates, steps)]
    else:
        orders = auto_orders(policy, site, space, logits, candidates, merits, steps, restarts)
        found = [engine(problem, site, {}, orders)]
        if start:
            found.append(engine(problem, site, {}, going_on(orders, space, start, 1)))
    found += [classical(name, site) for name in problem.rivals]
    polished = best_of(problem, site, stack(found))
    if own or "exact" in problem.solvers:  # Otherwise the climbs went on as the search does.
        doubt = outside_ranges(policy, site)
        if problem.constraints:
            unsolved = ~(is_solved(merits.amax(0)) | problem.feasible(site, polished))
            doubt = (doubt | unsolved) & ~declared_impossible(problem, site)
        if len(hard := doubt.nonzero()[:, 0]):
            some = take(site, hard)
            both = stack([classical(None, some), take(polished, hard)])
            polished = put(polished, hard, best_of(problem, some, both))
    return best_reported(problem, site, [polished, *known])


def auto_orders(
    policy: Policy,
    site: Batch,
    space: Space,
    logits: Tensor,
    candidates: Batch,
    merits: Tensor,
    steps: int | None,
    restarts: int | None,
) -> Orders:
    """From the best candidates first. Where the network is in doubt, as many as the search."""
    problem, sites = policy.problem, torch.arange(count(site))
    if problem.constraints:  # Repair has moved the candidates.
        rows = space_at(problem, repeat(site, len(merits)))
        logits = rows.join(rows.encode(as_rows(candidates))).view(*merits.shape, -1)
    order = merits.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)
    ranked = {name: values[order, sites] for name, values in candidates.items()}
    first, values, given = starts_from(space, logits[order, sites], ranked)
    orders = search_orders(problem, site, space, steps, restarts)
    if restarts is None:
        usual = orders.most.clamp(max=policy.starts)
        doubt = outside_ranges(policy, site) | ~is_solved(merits.amax(0))
        if problem.constraints:
            doubt = doubt | _badly_scaled(problem, site, take(ranked, 0))
        most = torch.where(doubt, orders.most, usual)
        orders = orders._replace(least=usual.clamp(max=len(merits)), most=most)
    # Under constraints, moving counts in steps of one would cost a whole climb for each.
    relax = bool(problem.constraints) and any(v.counts for v in problem.variables)
    tolerance = torch.full_like(orders.tolerance, _TOLERANCE)
    return orders._replace(
        logits=first, values=values, given=given, relax=orders.relax & relax, tolerance=tolerance
    )


def _badly_scaled(problem: Problem, site: Batch, answer: Batch) -> Tensor:
    """Where a constraint's terms are decades from its usual size, a single climb can stall."""
    margins = margins_at(problem, site)
    factor = margins.rescaled(answer)[0].weight / margins.weight
    return ((factor > _DECADES) | (factor < 1 / _DECADES)).any(-1)


def outside_ranges(policy: Policy, site: Batch) -> Tensor:
    nowhere = torch.zeros(count(site), dtype=torch.bool)
    return torch.stack([nowhere, *range_notes(policy, site).values()]).any(0)


def _polish(problem: Problem, site: Batch, candidates: Batch, steps: int | None) -> Batch:
    assert problem.polish is not None
    takes_steps = steps is not None and "steps" in inspect.signature(problem.polish).parameters
    flat, times = as_rows(candidates), count(candidates)
    flat = problem.polish(
        dict(repeat(site, times)), flat, **{"steps": steps} if takes_steps else {}
    )
    return best_of(problem, site, as_candidates(flat, times))
