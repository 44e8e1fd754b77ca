"""Running any solver by name on a batch of sites, in bounded memory."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.analysis.checks import check_functions
from calo.analysis.key import refresh
from calo.core.batch import Batch, chunks, count, slices, take
from calo.core.deadline import CUT_SHORT, share_of_time
from calo.core.errors import CaloError, require_choice, require_count, require_flag
from calo.core.problem import SHARED_SOLVERS, Problem, Solver, as_allocation, sizes_at, space_at
from calo.core.progress import Capped
from calo.core.solution import Solution, join
from calo.core.space import Layout
from calo.core.state import reuse_freed_memory
from calo.hidden.reduction import reduction_of
from calo.networks.policy import Policy
from calo.problems import is_built_in
from calo.solvers.auto import auto
from calo.solvers.convergence import combined, record_notes, tested
from calo.solvers.engine import Engine, rounded_names
from calo.solvers.exact import exact
from calo.solvers.ipopt import ipopt
from calo.solvers.net import net
from calo.solvers.notes import answer_notes, range_notes
from calo.solvers.options import Record, Searched
from calo.solvers.search import search
from calo.solvers.slsqp import slsqp
from calo.solvers.uncertain import check_hidden, hidden_notes, hidden_solver

# Iterations and networks for complex variables pay for many calls, so they get larger chunks.
_ITERATIVE_SCALE, _COMPLEX_SCALE = 8, 5
_SITES_WITH_DRAWS = 128
_CANNOT = {
    "keep": "keep variables fixed",
    "steps": "take a number of steps",
    "start": "go on from a start",
    "restarts": "take a number of restarts",
}


def solver_names(problem: Problem) -> list[str]:
    return list(dict.fromkeys([*SHARED_SOLVERS, *problem.solvers, "slsqp", "ipopt", "exact"]))


def needs_model(name: object, keep: object) -> bool:
    return name == "net" or (name == "auto" and not keep)


def follows_gradients(problem: Problem, name: object, keep: object = None) -> bool:
    """Whether the solver is calo's own, and follows the gradients of the problem's functions."""
    polished = name == "auto" and problem.polish is not None and not keep
    return (
        name in ("auto", "search", "slsqp", "ipopt", "exact")
        and name not in problem.solvers
        and not polished
    )


def check(problem: Problem, solver: object, site: Batch, keep: object = None) -> None:
    """Look for changes and mistakes in a user's functions, before any call of `allocate`."""
    Layout(problem.variables, sizes_at(problem, site)).require_room(count(site))
    if reduction := reduction_of(problem):
        check_hidden(reduction, site, follows_gradients(problem, solver, keep))
    elif not is_built_in(problem):
        refresh(problem, site)
        check_functions(problem, site, follows_gradients(problem, solver, keep))


def reference_solver(problem: Problem) -> str:
    """The solver that gains are measured against."""
    return next(iter(problem.solvers), "search")


def fallback(problem: Problem) -> str:
    """The strongest solver that needs no model."""
    return "exact" if "exact" in problem.solvers else "search"


def allocate(
    problem: Problem,
    solver: str | Solver,
    site: Batch,
    policy: Policy | None = None,
    on_progress: Callable[[int], object] = lambda sites: None,
    *,
    keep: Batch | None = None,
    steps: int | None = None,
    start: Batch | None = None,
    restarts: int | None = None,
    compiled: bool | None = None,
) -> Searched:
    """Allocations from a named solver or a function. `keep` holds variables fixed."""
    check_effort(steps, restarts, compiled)
    reuse_freed_memory()
    if reduction := reduction_of(problem):  # No solver gets any further than this with the rest.
        problem, site = reduction.reported, {p.name: site[p.name] for p in reduction.seen}
    options: dict[str, Any] = {"keep": keep or None, "steps": steps, "restarts": restarts}
    options["start"] = space_at(problem, site).repaired(start) if start else None
    options = {key: value for key, value in options.items() if value is not None}
    progress = Capped(on_progress)
    engine = Engine(compiled, progress)
    function = (
        _resolve(problem, solver, policy, options, engine) if isinstance(solver, str) else solver
    )
    for key in options:
        if not takes(function, key):
            raise CaloError(f"The solver {solver!r} cannot {_CANNOT[key]}. Use auto.")
    solutions, records = [], []
    scale = _ITERATIVE_SCALE
    if needs_model(solver, keep):
        scale = _COMPLEX_SCALE if policy and (policy.rounds or policy.steered) else 1
    many_draws = reduction and not (reduction.posterior and reduction.is_point)
    for rows in slices(count(site), _SITES_WITH_DRAWS) if many_draws else chunks(site, scale):
        some, progress.left = take(site, rows), rows.stop - rows.start
        own = {k: take(v, rows) if isinstance(v, dict) else v for k, v in options.items()}
        with share_of_time(count(some) / (count(site) - rows.start)):
            solution = _checked(problem, solver, some, function(dict(some), **own))
        if engine.records:
            records.append(combined(engine.records))
            notes = record_notes(records[-1], rounded_names(problem, some, keep or {}))
            # The local steps of `net` are few by design, and so are not tested.
            solution.notes |= {CUT_SHORT: notes[CUT_SHORT]} if solver == "net" else notes
            engine.records.clear()
        elif isinstance(solution, Searched) and solution.record:
            records.append(solution.record)
        solutions.append(solution)
        progress(count(some))
    record = Record(*map(torch.cat, zip(*records, strict=True))) if records else None
    return Searched(**vars(join(solutions)), record=record)


def noted(
    problem: Problem,
    solver: str | Solver,
    site: Batch,
    policy: Policy | None,
    on_progress: Callable[[int], object],
    keep: Batch,
    **options: Any,
) -> Searched:
    """`allocate` as users get it: after the checks, and with notes on all that they must know."""
    check(problem, solver, site, keep)
    solution = allocate(problem, solver, site, policy, on_progress, keep=keep, **options)
    if solver == "auto" and solution.record is None:
        solution.record = tested(
            problem, Engine(options.get("compiled")), site, solution.allocation, keep
        )
        solution.notes |= record_notes(solution.record, [])
    if isinstance(solver, str) and not is_built_in(problem):
        how = follows_gradients(problem, solver, keep), bool(keep)
        if reduction := reduction_of(problem):
            engine = Engine(options.get("compiled"))
            solution.notes |= hidden_notes(reduction, engine, site, solution.allocation, *how)
        else:
            solution.notes |= answer_notes(problem, site, solution.allocation, *how)
    if policy is not None:
        solution.notes |= range_notes(policy, site)
    return solution


def check_effort(steps: int | None, restarts: int | None, compiled: bool | None = None) -> None:
    if steps is not None:
        require_count("steps", steps, least=0)
    if restarts is not None:
        require_count("restarts", restarts)
    if compiled is not None:
        require_flag("compiled", compiled)


def require_keeping_time(problem: Problem, solver: str) -> None:
    """Refuse a time limit for one of the problem's own solvers, which calo cannot stop."""
    if solver in problem.solvers:
        raise CaloError(
            f"The solver {solver!r} is the problem's own, and cannot keep to a time limit. "
            "Use the solver search."
        )


def _resolve(
    problem: Problem, name: str, policy: Policy | None, options: dict[str, Any], engine: Engine
) -> Solver:
    require_choice("solver", name, solver_names(problem))
    if (reduction := reduction_of(problem)) and name not in problem.solvers:
        return hidden_solver(reduction, name, policy, engine, classical_solver)
    if needs_model(name, options.get("keep")):
        assert policy is not None
        return (
            partial(net, policy, engine=engine)
            if name == "net"
            else partial(auto, policy, partial(_classical, problem, engine.compiled), engine)
        )
    if name == "auto":  # With variables to keep, which a network cannot do.
        own = problem.solvers.get("exact")
        name = "exact" if own and all(takes(own, key) for key in options) else "search"
    return classical_solver(problem, name, engine)


def classical_solver(problem: Problem, name: str, engine: Engine | None = None) -> Solver:
    if (reduction := reduction_of(problem)) and name not in problem.solvers:
        return hidden_solver(reduction, name, None, engine or Engine(), classical_solver)
    if name == "search":
        return partial(search, problem, engine or Engine())
    if name in problem.solvers:
        return problem.solvers[name]
    if name == "exact":
        return partial(exact, problem, engine or Engine())
    return partial(ipopt if name == "ipopt" else slsqp, problem)


def _classical(problem: Problem, compiled: bool | None, name: str | None, site: Batch) -> Batch:
    return allocate(problem, name or fallback(problem), site, compiled=compiled).allocation


def takes(solver: Solver, keyword: str) -> bool:
    return keyword in inspect.signature(solver).parameters


def _checked(problem: Problem, solver: object, site: Batch, answer: Batch | Solution) -> Solution:
    solution = answer if isinstance(answer, Solution) else Solution(answer)
    wanted = Layout(problem.variables, sizes_at(problem, site)).shapes(count(site))
    values = solution.allocation if isinstance(solution.allocation, dict) else {}
    values = {k: v for k, v in values.items() if isinstance(v, Tensor | np.ndarray)}
    if {name: tuple(value.shape) for name, value in values.items()} != wanted:
        raise CaloError(f"The solver {solver!r} must return a dict of tensors of shapes {wanted}.")
    values = as_allocation(problem, values)
    solution.allocation = {name: values[name].detach() for name in wanted}
    return solution
