"""Running any solver by name on a batch of sites, in bounded memory."""

import inspect
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from calo.core.batch import Batch, chunks, count, repeat, take
from calo.core.errors import CaloError, require_choice
from calo.core.problem import SHARED_SOLVERS, Problem, Solver
from calo.core.solution import Solution, join
from calo.solvers.policy import Policy, best_of, stack
from calo.solvers.search import improve, search

# Iterative solvers pay a fixed cost for their slowest site, so they get larger chunks.
_CLASSICAL_SCALE = 8


def solver_names(problem: Problem) -> list[str]:
    return [*SHARED_SOLVERS, *problem.solvers]


def needs_model(name: object, keep: object) -> bool:
    return name == "net" or (name == "auto" and not keep)


def allocate(
    problem: Problem,
    solver: str | Solver,
    site: Batch,
    policy: Policy | None = None,
    keep: Batch | None = None,
    on_progress: Callable[[int], object] = lambda sites: None,
) -> Solution:
    """Allocations from a named solver or a function. `keep` holds budgets fixed."""
    function = _resolve(problem, solver, policy, keep) if isinstance(solver, str) else solver
    scale = 1 if solver in SHARED_SOLVERS and not keep else _CLASSICAL_SCALE
    if keep and not _keeps(function):
        raise CaloError(f"The solver {solver!r} cannot keep budgets fixed. Use auto.")
    solutions = []
    for rows in chunks(site, scale):
        some = take(site, rows)
        answer = function(some, keep=take(keep, rows)) if keep else function(some)
        solutions.append(_checked(problem, solver, some, answer))
        on_progress(count(some))
    return join(solutions)


def _resolve(problem: Problem, name: str, policy: Policy | None, keep: Batch | None) -> Solver:
    require_choice("solver", name, solver_names(problem))
    if needs_model(name, keep):
        assert policy is not None
        return torch.no_grad()(partial(_net if name == "net" else _auto, policy))
    if name == "auto":  # With budgets to keep, which a network cannot do.
        name = (
            "exact" if "exact" in problem.solvers and _keeps(problem.solvers["exact"]) else "search"
        )
    return partial(search, problem) if name == "search" else problem.solvers[name]


def _keeps(solver: Solver) -> bool:
    return "keep" in inspect.signature(solver).parameters


def fallback(problem: Problem) -> str:
    """The strongest solver that needs no model."""
    return "exact" if "exact" in problem.solvers else "search"


def _checked(problem: Problem, solver: object, site: Batch, answer: Batch | Solution) -> Solution:
    solution = answer if isinstance(answer, Solution) else Solution(answer)
    sizes = problem._sizes(site)
    wanted = {budget.name: (count(site), budget.length(sizes)) for budget in problem.budgets}
    parts = solution.allocation if isinstance(solution.allocation, dict) else {}
    if {k: tuple(v.shape) for k, v in parts.items() if isinstance(v, Tensor)} != wanted:
        raise CaloError(f"The solver {solver!r} must return a dict of tensors of shapes {wanted}.")
    solution.allocation = {name: values.detach().double() for name, values in parts.items()}
    return solution


def _net(policy: Policy, site: Batch) -> Solution:
    return Solution(policy(site))


def range_notes(policy: Policy, site: Batch) -> dict[str, Tensor]:
    """For each parameter and size, a mask of the sites that training did not cover."""
    sizes = {k: torch.full((count(site),), n) for k, n in policy.problem._sizes(site).items()}
    masks = {}
    for name, values in (site | sizes).items():
        low, high = policy.ranges[name]
        outside = ((values < low) | (values > high)).reshape(count(site), -1).any(-1)
        masks[f"{name} outside the trained range"] = outside
    return masks


def _auto(policy: Policy, site: Batch) -> Solution:
    """The best of the network's answer, its polished candidates and, off range, the fallback."""
    problem = policy.problem
    if not policy.fits(site):
        return Solution(allocate(problem, fallback(problem), site).allocation)
    logits = policy.logits(site)
    candidates = problem.decode(site, logits)
    answer = best_of(problem, site, candidates)
    if problem.polish is None:
        polished = improve(problem, site, logits, {})
    else:
        flat = {name: parts.flatten(0, 1) for name, parts in candidates.items()}
        flat = problem.polish(repeat(site, len(logits)), flat)
        candidates = {name: parts.unflatten(0, (len(logits), -1)) for name, parts in flat.items()}
        polished = best_of(problem, site, candidates)
    if problem.rivals:
        rivals = [allocate(problem, name, site).allocation for name in problem.rivals]
        polished = best_of(problem, site, stack([polished, *rivals]))

    rows = torch.stack(list(range_notes(policy, site).values())).any(0).nonzero()[:, 0]
    if len(rows):
        some = take(site, rows)
        classical = allocate(problem, fallback(problem), some).allocation
        for name, parts in best_of(problem, some, stack([classical, take(polished, rows)])).items():
            polished[name] = polished[name].index_put((rows,), parts)

    # The last word goes to the objective that users see, so that auto never reports less than net.
    gain = problem.evaluate(site, polished) - problem.evaluate(site, answer)
    worse = ~(problem._sign * gain >= 0) | ~problem.feasible(site, polished)
    worse &= problem.feasible(site, answer)
    return Solution({k: torch.where(worse[:, None], answer[k], polished[k]) for k in answer})
