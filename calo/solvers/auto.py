"""The default solver: the network's candidates, improved, and never worse than the network."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor

from calo.core.batch import Batch, count, repeat, stack, take
from calo.core.problem import sizes_at, space_at
from calo.core.ranking import best_of, reported_score
from calo.networks.policy import Policy
from calo.solvers.descent import Effort
from calo.solvers.local import Local

# Runs one of the problem's solvers by name; with None, the strongest one.
Classical = Callable[[str | None, Batch], Batch]


def range_notes(policy: Policy, site: Batch) -> dict[str, Tensor]:
    """For each parameter and size, a mask of the sites that training did not cover."""
    sizes = {k: torch.full((count(site),), n) for k, n in sizes_at(policy.problem, site).items()}
    masks = {}
    for name, values in (site | sizes).items():
        if name in policy.ranges:
            (low, high), values = (
                policy.ranges[name],
                values.abs() if values.is_complex() else values,
            )
            outside = ((values < low) | (values > high)).reshape(count(site), -1).any(-1)
            masks[f"{name} outside the trained range"] = outside
    return masks


@torch.no_grad()
def auto(policy: Policy, classical: Classical, site: Batch, steps: int | None = None) -> Batch:
    """The best of the network's answer, its polished candidates and, off range, the fallback."""
    problem = policy.problem
    if not policy.fits(site):
        return classical(None, site)
    logits = policy.logits(site).double()
    candidates = space_at(problem, site).decode(logits)
    answer = best_of(problem, site, candidates)
    if steps == 0:
        return answer
    if problem.polish is None:
        effort = Effort(tolerance=1e-6) if steps is None else Effort(steps, moves=steps)
        polished = (
            Local.at(problem, site, {}).explore(logits, effort, 1e-4).best(count(site)).values
        )
    else:
        takes_steps = steps is not None and "steps" in inspect.signature(problem.polish).parameters
        flat = {name: values.flatten(0, 1) for name, values in candidates.items()}
        flat = problem.polish(
            repeat(site, len(logits)), flat, **{"steps": steps} if takes_steps else {}
        )
        polished = best_of(
            problem, site, {k: v.unflatten(0, (len(logits), -1)) for k, v in flat.items()}
        )
    if problem.rivals:
        polished = best_of(
            problem, site, stack([polished, *(classical(name, site) for name in problem.rivals)])
        )

    rows = torch.stack(list(range_notes(policy, site).values())).any(0).nonzero()[:, 0]
    if len(rows):
        some = take(site, rows)
        for name, values in best_of(
            problem, some, stack([classical(None, some), take(polished, rows)])
        ).items():
            polished[name] = polished[name].index_put((rows,), values)

    # The last word goes to the objective that users see, so that auto never reports less than net.
    scores = torch.stack([reported_score(problem, site, one) for one in (polished, answer)])
    return best_of(problem, site, stack([polished, answer]), scores)
