"""The default solver: the network's candidates, improved, and never worse than the network."""

import inspect
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from calo.constraints.proof import declared_impossible
from calo.core.batch import Batch, as_candidates, as_rows, count, put, repeat, take
from calo.core.loops import only_where, select
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import best_of, best_reported, is_solved
from calo.networks.policy import Policy
from calo.solvers.engine import Engine
from calo.solvers.net import TOLERANCE, candidates_of, finished, relaxes, start_logits
from calo.solvers.notes import range_notes
from calo.solvers.options import LATE_ON_PATH, WHOLE_PATH, Options
from calo.solvers.search import going_on, search_options, starting_from

# Runs one of the problem's solvers by name; with None, the strongest one.
Classical = Callable[[str | None, Batch], Batch]
_DECADES = 1e4  # A change of scale that takes more than one rescaled solve to follow.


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
    if own := problem.polish is not None and restarts is None and steps != 0:
        logits, candidates, merits = candidates_of(policy, site)
        known.append(finished(policy, site, logits, candidates, merits, Engine(engine.compiled)))
        more = {k: torch.cat([v, start[k][None]]) for k, v in candidates.items()} if start else {}
        found = [_polish(problem, site, more or candidates, steps)]
    elif steps == 0:
        return best_reported(problem, site, [*known, policy(site)])
    else:
        run = partial(improved, problem, policy, partial(engine, problem), site, steps, restarts)
        found = [run(), *([run(start, torch.ones(count(site), dtype=torch.bool))] if start else [])]
    best = best_reported(
        problem, site, [*found, *(classical(k, site) for k in problem.rivals), *known]
    )
    if own or "exact" in problem.solvers:  # Otherwise it has gone on as the search does.
        doubt = outside_ranges(policy, site)
        if problem.constraints:
            doubt = (doubt | ~problem.feasible(site, best)) & ~declared_impossible(problem, site)
        if len(hard := doubt.nonzero()[:, 0]):
            some = take(site, hard)
            best = put(
                best, hard, best_reported(problem, some, [classical(None, some), take(best, hard)])
            )
    return best


def improved(
    problem: Problem,
    policy: Policy | None,
    run: Callable[[Batch, Batch, Options], Batch],
    site: Batch,
    steps: int | None,
    restarts: int | None,
    start: Batch | None = None,
    warm: Tensor | None = None,
) -> Batch:
    """Local solves from the network's candidates; or from `start` alone, at the `warm` sites.

    Python and the exported C both run this. It is never worse than what it starts from.

    Args:
        policy: without one, the other sites take the search's own starts.
        run: the search for this problem.
    """

    def proposed(site: Batch, _: tuple = ()) -> tuple[Options, Batch]:
        assert policy is not None
        logits, candidates, merits = candidates_of(policy, site)
        found = auto_options(policy, site, logits, candidates, merits, steps, restarts)
        return found, best_of(problem, site, candidates, merits)

    def better(given: tuple[Batch, Batch], found: Batch) -> Batch:
        return best_reported(problem, given[0], [found, given[1]])

    if start is None or warm is None:
        options, known = proposed(site)
        return better((site, known), run(site, {}, options))
    space = space_at(problem, site)
    known, options = space.repaired(start), search_options(problem, site, space, steps, restarts)
    if policy is None:
        options = select(warm, going_on(options, space, known, 1), options)
    else:
        options = going_on(options.with_room(policy.outputs), space, known, 1)
        options, known = only_where(~warm, proposed, site, (options, known))
    return only_where(warm | (policy is not None), better, (site, known), run(site, {}, options))


def auto_options(
    policy: Policy,
    site: Batch,
    logits: Tensor,
    candidates: Batch,
    merits: Tensor,
    steps: int | None,
    restarts: int | None,
) -> Options:
    """Options that start from the best candidates; as often as the search, where in doubt."""
    problem, sites = policy.problem, torch.arange(count(site))
    space = space_at(problem, site)
    logits = start_logits(problem, site, logits, candidates)
    order = merits.nan_to_num(-torch.inf).argsort(dim=0, descending=True, stable=True)
    ranked = {name: values[order, sites] for name, values in candidates.items()}
    options = search_options(problem, site, space, steps, restarts)
    options = starting_from(options, space, logits[order, sites], ranked)
    if restarts is None:
        usual = options.most.clamp(max=policy.starts)
        doubt = outside_ranges(policy, site) | ~is_solved(merits.amax(0))
        if problem.constraints:
            doubt = doubt | _badly_scaled(problem, site, take(ranked, 0))
        most = torch.where(doubt, options.most, usual)
        options = options._replace(least=usual.clamp(max=len(merits)), most=most)
    path = WHOLE_PATH if relaxes(problem) else LATE_ON_PATH
    return options.with_all(relax=relaxes(problem), path=path, tolerance=TOLERANCE)


def _badly_scaled(problem: Problem, site: Batch, answer: Batch) -> Tensor:
    """A mask of where a constraint's terms are decades off its usual size, which can stall."""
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
