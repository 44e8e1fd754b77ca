"""Solving one scheme at one point, and scoring its answers on the table that all figures use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from calo.core.analysis import sizes_name
from calo.core.batch import Batch, count, take
from calo.core.errors import CaloError
from calo.core.problem import Problem, sizes_at, space_at
from calo.core.ranking import sign
from calo.core.solution import Solution
from calo.core.state import own_state, seeded_globals
from calo.evaluation.table import Rows, Table
from calo.graph.c.batches import torch_on_one_thread
from calo.hidden.draws import Purpose
from calo.hidden.reduction import Reduction, as_declared, reduction_of
from calo.hidden.statistics import draws_a_set, quantile
from calo.solvers.dispatch import allocate, check, noted
from calo.solvers.engine import solving_clock_s
from calo.solvers.notes import OUTSIDE
from calo.solvers.reports import score_notes
from calo.solvers.results import by_chunks, note_texts
from calo.solvers.scoring import true_values
from calo.studies.holding import Holding
from calo.studies.points import Cell

NOT_FINITE = "the objective is not finite"
UNFIT = f"the network cannot take these sizes, which are {OUTSIDE}"
_FAILURES = 25  # Revealed draws beyond a quantile. Each of a site's draws takes a solve.
_NO_LOSS = 1e-3  # The share of the objective by which two local solves may differ.
Progress = Callable[[int], object]


class Outcome(NamedTuple):
    """What a cell found, with an entry for each site.

    Args:
        objective: NaN where no answer is feasible.
        error: its standard error, where it is a mean over hidden parameters.
        seconds: of the solve at all sites, without any build.
    """

    objective: np.ndarray
    error: np.ndarray
    notes: np.ndarray
    seconds: float


class Solved(NamedTuple):
    """An outcome, with the allocations that gave it.

    Args:
        allocations: of each group of sites, under the names "group/variable". They are NaN at a
            site that has none.
    """

    outcome: Outcome
    allocations: dict[str, np.ndarray]


class _Found(NamedTuple):
    objective: Tensor
    error: Tensor
    notes: dict[str, Tensor]
    seconds: float
    allocation: Batch


@own_state()
def measure(
    cell: Cell, on_progress: Progress = lambda sites: None, only: np.ndarray | None = None
) -> Solved:
    """The cell's outcome. It is the same in any process, and after any other work.

    Args:
        only: the numbers of the sites to solve, in rising order, if not all.
    """
    wanted = np.arange(cell.sites) if only is None else only
    objective, error = np.full(cell.sites, np.nan), np.zeros(cell.sites)
    notes, allocations, seconds = np.full(cell.sites, "", object), {}, 0.0
    for group, (site, numbers) in enumerate(cell.groups()):
        if only is not None:
            chosen = torch.from_numpy(np.isin(numbers.numpy(), only))
            site, numbers = take(site, chosen), numbers[chosen]
        if len(numbers) == 0:
            continue
        texts = note_texts(_refusals(cell.subject.problem, site), len(numbers))
        notes[numbers.numpy()] = texts
        if not (solvable := torch.from_numpy(texts == "")).any():
            continue
        site, numbers = take(site, solvable), numbers[solvable]
        with _naming(cell), torch_on_one_thread(), seeded_globals(cell.seed):
            found = _measured(cell, site, numbers, on_progress)
            if cell.reveals and only is None:
                _require_gain(cell, site, numbers, found)
        rows, seconds = numbers.numpy(), seconds + found.seconds
        objective[rows], error[rows] = found.objective.numpy(), found.error.numpy()
        notes[rows] = note_texts(found.notes, len(rows))
        for name, values in found.allocation.items():
            whole = torch.full((len(solvable), *values.shape[1:]), torch.nan, dtype=values.dtype)
            allocations[f"{group}/{name}"] = whole.index_put((solvable,), values).numpy()
    error = np.where(np.isnan(objective), 0, error)
    return Solved(Outcome(objective[wanted], error[wanted], notes[wanted], seconds), allocations)


@contextmanager
def _naming(cell: Cell) -> Iterator[None]:
    """A context whose errors say which scheme and point they are from."""
    try:
        yield
    except CaloError as fault:
        raise CaloError(f"The scheme {cell.where}: {fault}") from fault
    except Exception as fault:
        fault.add_note(f"It was raised by the scheme {cell.where}.")
        raise


def _refusals(problem: Problem, site: Batch) -> dict[str, Tensor]:
    """Why some sites have no allocation at all."""
    return {f"{v.name} {reason}": mask for v, reason, mask in space_at(problem, site).conflicts()}


def _measured(cell: Cell, site: Batch, numbers: Tensor, on_progress: Progress) -> _Found:
    problem, policy = cell.subject.problem, cell.subject.policy
    if cell.solver == "net" and policy and not policy.fits(site):
        nothing = torch.full((count(site),), torch.nan, dtype=torch.float64)
        return _Found(nothing, nothing, {UNFIT: nothing.isnan()}, 0.0, {})
    if (reduction := reduction_of(problem)) is None or not cell.reveals:
        return _solved(cell, problem, site, numbers, on_progress)
    if lacking := [p.name for p in reduction.joint if p.name not in site]:
        raise CaloError(
            f"The sites lack the hidden parameter {lacking[0]!r}, so none can be shown."
        )
    if reduction.declared.quantile is not None:
        return _revealed_quantile(cell, reduction, site, numbers)
    return _solved(cell, reduction.whole, site, numbers, on_progress)


def _revealed_quantile(cell: Cell, reduction: Reduction, site: Batch, numbers: Tensor) -> _Found:
    """One draw a site would give the mean, so each site is solved on many."""
    share, way = reduction.declared.quantile, sign(reduction.declared)
    assert share is not None
    draws = draws_a_set(share, _FAILURES)
    rows = reduction.on_draws.rows(reduction.with_draws(site, Purpose.SCORING, 0, draws))
    each = _solved(cell, reduction.whole, rows, numbers.repeat_interleave(draws), lambda _: None)
    values = each.objective.reshape(-1, draws)
    ranks = np.sqrt(share * (1 - share) / draws)  # The standard error of the share below it.
    low, middle, high = (
        way * quantile(way * values, share + side * ranks, smooth=False) for side in (-1, 0, 1)
    )
    notes = {text: mask.reshape(-1, draws).any(1) for text, mask in each.notes.items()}
    middle = torch.where(values.isnan().any(1), torch.nan, middle)
    return _Found(middle, (high - low).abs() / 2, notes, each.seconds, {})


def _require_gain(cell: Cell, site: Batch, numbers: Tensor, revealed: _Found) -> None:
    """Refuse perfect knowledge that does worse than none, as it may under an outage or a mean.

    It has met each constraint in its one draw, where the problem lets some draws fail.
    """
    problem = cell.subject.problem
    reduction = reduction_of(problem)
    if reduction is None or not reduction.conditions:
        return
    has_mean = any(one.constraint.mean for one in reduction.conditions)
    is_worse = has_mean and bool(revealed.objective.isnan().any())
    if isinstance(cell.solver, str) and not is_worse and not reduction.joint:
        blind = _without_knowledge(cell, site, numbers)
        gain = sign(problem) * (revealed.objective - blind)
        is_worse = bool(gain.nanmean() < -_NO_LOSS * blind.abs().nanmean())
    if is_worse:
        name = reduction.conditions[0].constraint.name
        raise CaloError(
            f"With reveal, the constraint {name!r} has to hold in every draw, and here that is "
            "worse than to know nothing and let some draws fail. calo can weigh the draws against "
            "each other only for mean=True with no outage, and with the solver search."
        )


def _without_knowledge(cell: Cell, site: Batch, numbers: Tensor) -> Tensor:
    """The objective of the search's answer that sees nothing hidden, or NaN where it has none.

    If it can be, that is taken in each site's own draw, as the revealed objective is.
    """
    scheme = replace(cell.scheme, solver="search", reveal=False, steps=None, restarts=1)
    blind = replace(cell, scheme=scheme, solver="search", steps=None)
    try:
        found = _solved(blind, cell.subject.problem, site, numbers, lambda _: None)
    except CaloError:  # Such as zero-forcing on a channel of which nothing is known.
        return torch.full((count(site),), torch.nan, dtype=torch.float64)
    declared = as_declared(cell.subject.problem)
    if declared.quantile or any(v.name not in found.allocation for v in declared.variables):
        return found.objective
    own_draw = declared.evaluate(site, found.allocation)
    return torch.where(found.objective.isnan(), torch.nan, own_draw)


def _solved(
    cell: Cell, problem: Problem, site: Batch, numbers: Tensor, on_progress: Progress
) -> _Found:
    scheme, solver, holding, keep = cell.scheme, cell.solver, None, {}
    reduction, began_s = reduction_of(problem), solving_clock_s()
    # Without a model nothing can draw what a sampler hides, as the checks would.
    unchecked = reduction and reduction.joint and reduction.posterior is None
    if scheme.fixed:
        if not unchecked:
            check(problem, None, site)
        key = scheme, problem, sizes_name(sizes_at(problem, site))
        if (holding := cell.subject.holdings.get(key)) is None:
            holding = cell.subject.holdings[key] = Holding(problem, scheme.fixed, site)
        problem, began_s = holding.problem, solving_clock_s()
        keep, solver = holding.keep(site, numbers, cell.seed), _able(holding, solver)
    # A user's function may change the site that it is given.
    given = site if isinstance(solver, str) else {k: v.clone() for k, v in site.items()}
    reduction = reduction_of(problem)
    options: Any = {"steps": cell.steps, "restarts": scheme.restarts}
    if len(keep) == len(problem.variables):
        solution = Solution(keep)
    elif unchecked:
        solution = allocate(problem, solver, given, None, on_progress, keep=keep, **options)
    else:
        solution = noted(problem, solver, given, cell.subject.policy, on_progress, keep, **options)
    seconds, values = solving_clock_s() - began_s, solution.allocation
    if holding:
        holding.check(site, values)
    rows = _scored(problem, site, solution)
    finite = rows.score.isfinite()
    notes = solution.notes | {NOT_FINITE: rows.feasible & ~finite}
    if reduction is None:
        notes = by_chunks(problem.notes, site, values) | notes
    elif _is_all_known(reduction, site):
        notes = by_chunks(reduction.whole.notes, site, values) | notes
    else:
        notes = score_notes(reduction, site, values, None, rows.unresolved) | notes
    objective = torch.where(rows.feasible & finite, sign(problem) * rows.score, torch.nan)
    return _Found(objective, rows.error, notes, seconds, values)


def _able(holding: Holding, solver: Any) -> Any:
    """The solver for what the rules leave. No model or solver of the problem's own fits that."""
    if not holding.tied:
        return solver
    if solver not in ("auto", "search", "slsqp", "ipopt", "exact"):
        raise CaloError(
            f"{next(iter(holding.tied))!r} follows the other variables by its rule, which only "
            "calo's own solvers can allow for. Use the solver search."
        )
    return "search" if solver == "auto" else solver


def _scored(problem: Problem, site: Batch, solution: Solution) -> Rows:
    reduction = reduction_of(problem)
    if reduction and _is_all_known(reduction, site):
        problem = reduction.whole
    return Table(problem, [site]).add("scheme", [solution])


def _is_all_known(reduction: Reduction, site: Batch) -> bool:
    """Whether the sites hold all that is hidden, so that they need no model to score an answer."""
    return bool(true_values(reduction, site)) and not (reduction.sources or reduction.adapting)
