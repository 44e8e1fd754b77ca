"""What every export computes, and at which sizes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.core.batch import Batch
from calo.core.errors import CaloError, advice, require_choice
from calo.core.limits import require_length
from calo.core.parameter import size_names
from calo.core.problem import Problem, is_feasible, space_at
from calo.core.ranking import pick, sign, winners
from calo.core.scenario import Ranges, probe_sites
from calo.core.sizes import Sizes
from calo.graph.nodes import Untraceable
from calo.graph.trace import Trace, trace
from calo.hidden.reduction import as_reported, prepared, reduction_of
from calo.networks.policy import Policy
from calo.solvers.dispatch import check
from calo.solvers.engine import Engine
from calo.solvers.net import candidates_of, finished
from calo.solvers.scoring import scored
from calo.solvers.uncertain import analyse_levels


class Answer(NamedTuple):
    allocation: Batch
    objective: Tensor
    feasible: Tensor
    error: Tensor  # The objective's standard error, or 0.


def answer(policy: Policy, site: Batch, shake: Callable[[Tensor], Tensor] = lambda z: z) -> Answer:
    """The solver `net`, with its objective and its status."""
    problem, own = policy.problem, prepared(policy.problem, site)
    logits, candidates, merits = candidates_of(policy, own, shake)
    allocation = finished(policy, own, logits, candidates, merits)
    if problem.constraints or problem.estimate or policy.local_steps or reduction_of(problem):
        return judged(problem, site, allocation)
    return judged(problem, site, allocation, sign(problem) * pick(merits, winners(merits)))


def judged(
    problem: Problem, site: Batch, allocation: Batch, objective: Tensor | None = None
) -> Answer:
    """An allocation with its objective and status. What Python would refuse is not feasible."""
    space = space_at(as_reported(problem), site)
    if reduction := reduction_of(problem):
        allocation = {variable.name: allocation[variable.name] for variable in reduction.slow}
        objective, error, feasible, *_ = scored(reduction, Engine().run, site, allocation)
    else:
        if objective is None:
            objective = problem.objective(dict(site), dict(allocation))
        feasible = is_feasible(problem, site, allocation, space)
        error = torch.zeros_like(objective, dtype=torch.float64)
    feasible = feasible & objective.isfinite()
    for _, _, conflict in space.conflicts():
        feasible = feasible & ~conflict
    return Answer(allocation, objective.double(), feasible, error)


class Ranged(Protocol):
    """A policy, or a method of export."""

    @property
    def problem(self) -> Problem: ...
    @property
    def ranges(self) -> Ranges: ...
    @property
    def size_limits(self) -> dict[str, tuple[int, int]]: ...


def prepare(policy: Policy, sizes: Sizes) -> None:
    """Do what a trace of the network cannot."""
    problem = policy.problem
    site = probe_sites(problem.parameters, policy.ranges, 3, sizes)
    check(problem, "search" if policy.local_steps else "net", site)
    if policy.local_steps:
        structure(problem, site)
    if reduction := reduction_of(problem):
        analyse_levels(reduction, site)
    if problem.constraints:
        with torch.no_grad():
            policy.repair(site, space_at(problem, site))  # It finds its projection, and keeps it.


def traced(function: Callable[[Batch], Sequence[Tensor]], *inputs: Any) -> Trace:
    """The result of `trace`, with its refusal as an error for the user."""
    try:
        return trace(function, *inputs)
    except Untraceable as error:
        raise CaloError(f"This solver cannot be exported, since {error}.") from None


def fixed_sizes(policy: Ranged, given: Sizes | None, *, all_needed: bool) -> dict[str, int]:
    """The sizes that the user gave, and those that leave no choice."""
    names, given = size_names(policy.problem.parameters), {} if given is None else given
    if not isinstance(given, Mapping):
        raise CaloError('sizes must be a dict, such as {"users": 8}.')
    for name, length in given.items():
        require_choice("size", name, names)
        require_length(f"The size {name}", length)
        low, high = policy.size_limits.get(name, (length, length))
        if not low <= length <= high:
            raise CaloError(f"This network takes {name} from {low} to {high}, not {length}.")
    spans = policy.ranges if all_needed else policy.size_limits
    sizes = {k: round(spans[k][0]) for k in names if k in spans and spans[k][0] == spans[k][1]}
    sizes |= {name: int(length) for name, length in given.items()}
    if all_needed and (free := [name for name in names if name not in sizes]):
        raise CaloError(
            f"C arrays have fixed lengths, but this solver takes any number of {', '.join(free)}."
            + how_to_fix(policy, free)
        )
    return sizes


def how_to_fix(policy: Ranged, names: Sequence[str]) -> str:
    free = {name: round(policy.ranges[name][1]) for name in names}
    words = " ".join(f"{name}={length}" for name, length in free.items())
    return advice(" Fix that, as in {}.", command=f"--sizes {words}", python=f"sizes={free}")
