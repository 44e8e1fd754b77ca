"""The solver `net`: a network's best candidate, and any steps of the local method from there."""

from collections.abc import Callable

import torch
from torch import Tensor

from calo.core.batch import Batch, as_rows, repeat, stack
from calo.core.deadline import time_limit
from calo.core.problem import Problem, space_at
from calo.core.ranking import best_of, merit_each, pick, winners
from calo.networks.policy import Policy
from calo.solvers.engine import Engine
from calo.solvers.options import LATE_ON_PATH, NO_MOVES
from calo.solvers.search import search_options, starting_from

TOLERANCE = 1e-7  # Of a local solve from a candidate. It is below any gap that a fit reports.


@torch.no_grad()
def net(policy: Policy, site: Batch, engine: Engine | None = None) -> Batch:
    if not policy.local_steps:
        with time_limit(None):
            return policy(site)
    return finished(policy, site, *candidates_of(policy, site), engine)


@time_limit(None)  # A repair that is cut short would leave them broken.
def candidates_of(
    policy: Policy, site: Batch, shake: Callable[[Tensor], Tensor] = lambda logits: logits
) -> tuple[Tensor, Batch, Tensor]:
    """The network's logits, its repaired candidates, and their merits."""
    space = space_at(policy.problem, site)
    logits = shake(policy.logits(site, space))
    return logits, *policy.candidates(site, space, logits)


def start_logits(problem: Problem, site: Batch, logits: Tensor, candidates: Batch) -> Tensor:
    """The logits of the candidates as they are, since repair may have moved them."""
    if not problem.constraints:
        return logits
    rows, times = as_rows(candidates), len(next(iter(candidates.values())))
    space = space_at(problem, repeat(site, times))
    return space.join(space.encode(rows)).unflatten(0, (times, -1))


def relaxes(problem: Problem) -> bool:
    """Under constraints, moving counts in steps of one would cost a whole local solve for each."""
    return bool(problem.constraints) and any(variable.counts for variable in problem.variables)


def finished(
    policy: Policy,
    site: Batch,
    logits: Tensor,
    candidates: Batch,
    merits: Tensor,
    engine: Engine | None = None,
) -> Batch:
    """The best candidate, after the policy's local steps wherever those improve it.

    They are the first steps that `auto` takes, but they try no discrete moves.
    """
    problem, winner = policy.problem, winners(merits)
    best = {name: pick(values, winner) for name, values in candidates.items()}
    if not policy.local_steps:
        return best
    space, lone = space_at(problem, site), stack([best])
    first = start_logits(problem, site, pick(logits, winner)[None], lone)
    options = search_options(problem, site, space, policy.local_steps, 1)
    options = starting_from(options, space, first, lone).with_all(
        relax=relaxes(problem),
        path=LATE_ON_PATH,
        moves=NO_MOVES,
        monotone=False,
        tolerance=TOLERANCE,
    )
    found = (engine or Engine())(problem, site, {}, options)
    both = torch.cat([pick(merits, winner)[None], merit_each(problem, site, stack([found]))])
    return best_of(problem, site, stack([best, found]), both)
