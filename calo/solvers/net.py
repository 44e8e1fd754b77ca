"""The solver `net`: a network's best candidate, and any steps of the local method from there."""

from collections.abc import Callable

import torch
from torch import Tensor

from calo.core.batch import Batch, as_rows, repeat
from calo.core.loops import only_where, select
from calo.core.problem import Problem, space_at
from calo.core.ranking import pick, winners
from calo.networks.policy import Policy
from calo.numerics.termination import Goal
from calo.solvers.local import Approach, Local, Optimum
from calo.solvers.multistart import LOOSEN, ROUGH, solves_at_once

TOLERANCE = 1e-7  # Of a local solve from a candidate. It is below any gap that a fit reports.


@torch.no_grad()
def net(policy: Policy, site: Batch) -> Batch:
    if not policy.local_steps:
        return policy(site)
    return finished(policy, site, *candidates_of(policy, site))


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
    policy: Policy, site: Batch, logits: Tensor, candidates: Batch, merits: Tensor
) -> Batch:
    """The best candidate, after the policy's local steps wherever those improve it.

    They are the first steps that `auto` takes, but they try no discrete moves.
    """
    problem, winner = policy.problem, winners(merits)
    best, merit = {k: pick(v, winner) for k, v in candidates.items()}, pick(merits, winner)
    if not policy.local_steps:
        return best
    lone = {name: values[None] for name, values in best.items()}
    flat = start_logits(problem, site, pick(logits, winner)[None], lone)[0]

    def stepped(given: tuple[Batch, Tensor, Tensor], best: Batch) -> Batch:
        found = _local_steps(problem, policy.local_steps, *given[:2], best)
        return select(found.merit > given[2], {name: found.values[name] for name in best}, best)

    every, at_once = torch.ones_like(merit) > 0, lambda: solves_at_once(problem, site)
    return only_where(every, stepped, (site, flat, merit), best, at_once)


def _local_steps(problem: Problem, steps: int, site: Batch, flat: Tensor, start: Batch) -> Optimum:
    local, space = Local.at(problem, site, {}), space_at(problem, site)
    one, logits = torch.ones_like(local.scale), space.split(flat)
    rule = local.termination(steps * one, ROUGH * one, -torch.inf * one)
    if relaxes(problem):
        logits = local.relaxed(logits, LOOSEN, rule)
        start = space.decode(space.join(logits))
    local = local.fixing({v.name: start[v.name] for v in problem.variables if v.discrete})
    # A weak network's answer may cling to a singular bound, so the start counts as cold.
    goal, approach = Goal(rule.floor, TOLERANCE * one), Approach(one > 0, one < 0, one > 0)
    return local.solve(logits, LOOSEN, rule, goal, approach, monotone=False)
