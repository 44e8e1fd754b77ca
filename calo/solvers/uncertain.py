"""The solvers of a problem with hidden parameters, as Python runs them, and their reports."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from calo.analysis.checks import check_functions
from calo.analysis.key import refresh
from calo.analysis.structure import structure
from calo.constraints.proof import declared_impossible
from calo.constraints.status import violation_notes
from calo.core.analysis import analysis_of
from calo.core.batch import Batch, concat, count, slices, take
from calo.core.deadline import time_limit
from calo.core.errors import CaloError
from calo.core.problem import Problem, Solver, error_name, space_at
from calo.core.solution import FEASIBLE, INFEASIBLE, NOT_FOUND, Solution
from calo.core.state import outside_any_trace, seeded_logits
from calo.files.results import OUTPUT, Arrays
from calo.files.sites.reader import Group
from calo.hidden.draws import BLOCK, Purpose
from calo.hidden.reduction import Reduction, reduction_of
from calo.hidden.roles import check_constraint
from calo.hidden.sampled import Condition
from calo.networks.policy import Policy
from calo.solvers.convergence import NOT_CONVERGED
from calo.solvers.engine import Engine
from calo.solvers.levels import (
    Effort,
    Run,
    checked_conditions,
    first_set,
    search_levels,
    sites_at_once,
    with_adapting,
)
from calo.solvers.multistart import Options, Record
from calo.solvers.net import net
from calo.solvers.notes import gradient_notes, unbounded_notes
from calo.solvers.scoring import (
    Scores,
    plain_constraints,
    scored,
    scoring_draws,
    true_values,
    with_one_draw,
)

ESTIMATED = "the objective is the model's own estimate"
FEW_DRAWS = "more draws than calo takes may improve this answer"
_UNSETTLED = 0.04  # Of the objective. After such a change by the last level, about 0.5% is left.
_PROBES = 4  # Sites, each with a block of draws, at which the functions are tried.


def runner(engine: Engine) -> Run:
    """Runs the search as this engine would, but keeps no records and shows no progress."""

    def run(problem: Problem, site: Batch, keep: Batch, options: Options) -> tuple[Batch, Record]:
        own = Engine(engine.compiled, runs=engine.runs)
        return own(problem, site, keep, options), own.records[0]

    return run


def first_draws(reduction: Reduction, site: Batch) -> Batch:
    """Prepared sites, with the draws on which the search begins."""
    return reduction.with_draws(site, Purpose.CHOOSING, 0, reduction.levels(site)[0])


@torch.no_grad()
def check_hidden(reduction: Reduction, given: Batch, differentiable: bool) -> None:
    """Look for changes and mistakes in the functions, and find which constraints adapt."""
    site = reduction.prepared(take(given, torch.arange(_PROBES) % count(given)))
    on_draws, revealed = reduction.on_draws, reduction.revealed
    drawn, others = (
        reduction.with_draws(site, purpose, 0, BLOCK)
        for purpose in (Purpose.CHOOSING, Purpose.CALIBRATING)
    )
    rows = on_draws.rows(drawn)
    whole, some = reduction.whole, take(rows, torch.arange(count(rows)) * (BLOCK + 1) % count(rows))
    refresh(whole, some)
    if "checked" not in analysis_of(whole).facts:
        for view in (revealed, reduction.sampled, *reduction.views()):
            analysis_of(view).facts.clear()
    check_functions(whole, some, differentiable)
    space, others = space_at(revealed, rows), on_draws.rows(others)
    values = space.decode(seeded_logits(count(rows), space.width))
    stacked = {
        k: v[:_PROBES, None] if k in on_draws.adapting else v[:_PROBES] for k, v in values.items()
    }

    def check_constraints() -> None:
        tried = [rows, *(rows | {name: others[name]} for name in on_draws.hidden)]
        for one in reduction.declared.constraints:
            adapts = on_draws.adapts(one, drawn, stacked)
            check_constraint(one, adapts, [p.name for p in reduction.joint], tried, values)

    analysis_of(whole).fact("roles", check_constraints)


@outside_any_trace()
def analyse_levels(reduction: Reduction, given: Batch) -> None:
    """Find the structure of all that the search and the scores will run, as a trace cannot."""
    site = reduction.prepared(given)
    for draws in {*reduction.levels(site), BLOCK, 2 * BLOCK}:
        drawn = reduction.with_draws(site, Purpose.CHOOSING, 0, draws)
        for view in filter(
            None, [draws in reduction.levels(site) and reduction.sampled, reduction.coupled]
        ):
            structure(view, drawn)
    for view in (reduction.whole, reduction.revealed):
        structure(view, with_one_draw(reduction, site))


def revealed_if_asked(problem: Problem, group: Group, keep: Sequence[str]) -> Problem:
    """The problem of one draw, if the sites hold that draw and only what adapts is left free."""
    reduction = reduction_of(problem)
    if not (reduction and reduction.adapting and keep and len(group.kept) == len(reduction.slow)):
        return problem
    if any(p.name not in group.site for p in reduction.hidden):
        return problem
    check_hidden(reduction, group.site, False)
    if reduction.coupled:
        raise CaloError(
            f"A mean ties the draws of {reduction.adapting[0].name!r} together, so one draw alone "
            "does not settle its value. Leave the hidden parameters out of the sites."
        )
    return reduction.revealed


def hidden_solver(
    reduction: Reduction, name: str, policy: Policy | None, engine: Engine, local: Callable
) -> Solver:
    """One of calo's solvers for the reported problem. `local` gives the others for any problem."""
    if name == "exact":
        raise CaloError(
            f"The parameter {reduction.hidden[0].name!r} is hidden, and a bound on some of its "
            "draws proves nothing. Use the solver search."
        )
    if name == "net":
        assert policy is not None
        return lambda site: _slow(reduction, net(policy, reduction.prepared(site)))
    if name in ("auto", "search"):
        return partial(search_hidden, reduction, policy if name == "auto" else None, engine)

    def on_first_draws(site: Batch) -> Batch:
        found = local(reduction.sampled, name)(first_draws(reduction, reduction.prepared(site)))
        return _slow(reduction, found.allocation if isinstance(found, Solution) else found)

    return on_first_draws


def _slow(reduction: Reduction, values: Batch) -> Batch:
    return {variable.name: values[variable.name] for variable in reduction.slow}


@torch.no_grad()
def search_hidden(
    reduction: Reduction,
    policy: Policy | None,
    engine: Engine,
    site: Batch,
    keep: Batch | None = None,
    steps: int | None = None,
    start: Batch | None = None,
    restarts: int | None = None,
    thorough: bool = False,
) -> Solution:
    """The search; or with a network `auto`, whose first start is the network's answer."""
    site, keep, one = reduction.prepared(site), keep or {}, torch.ones(count(site)).double()
    check_hidden(reduction, site, True)
    if len(keep) == len(reduction.slow):
        return Solution(keep, notes={NOT_CONVERGED: one < 0})
    starts = (restarts or 1) * bool(start) * one
    if policy and not start and policy.fits(site):
        start, starts = _slow(reduction, net(policy, site)), (restarts or policy.starts) * one
    if start and steps == 0:
        return Solution(start | keep, notes={NOT_CONVERGED: one < 0})
    effort, run = Effort(steps, restarts, thorough), runner(engine)
    found = search_levels(reduction, run, site, keep, effort, start, starts)
    notes = {NOT_CONVERGED: found.solved & ~found.converged}
    notes[FEW_DRAWS] = found.solved & (found.change > _UNSETTLED)
    if not reduction.adapting:
        parts = slices(count(site), sites_at_once(reduction, site, reduction.levels(site)[0]))
        for rows in parts:
            given = (
                reduction.sampled,
                first_draws(reduction, take(site, rows)),
                take(found.values, rows),
            )
            for text, mask in (unbounded_notes(*given) | gradient_notes(*given)).items():
                notes.setdefault(text, one < 0)[rows] = mask
    return Solution(found.values, notes=notes)


@torch.no_grad()
@time_limit(None)
def hidden_scores(
    reduction: Reduction, site: Batch, values: Batch, compiled: bool | None, brief: bool = False
) -> Scores:
    check_hidden(reduction, site, False)
    # A site takes at least so many sets of draws.
    run = runner(Engine(compiled, runs=4 if brief else 16))
    return scored(reduction, run, site, values, brief)


@torch.no_grad()
def hidden_arrays(
    reduction: Reduction, given: Batch, solution: Solution, compiled: bool | None
) -> tuple[Arrays, dict[str, Tensor], np.ndarray | None, np.ndarray]:
    """The results; the masks of the notes; and each site's status with a note on what it breaks."""
    problem, values = reduction.reported, solution.allocation
    scores, site = hidden_scores(reduction, given, values, compiled), reduction.prepared(given)
    results = values | {problem.objective_name: scores.objective, error_name(problem): scores.error}
    means = partial(_means, reduction, site | true_values(reduction, given), values, compiled)
    results |= {k + OUTPUT * (k in values): v for k, v in means(problem.outputs).items()}
    notes = {text: share > 0.5 for text, share in means(problem.notes).items()}
    if reduction.joint and not true_values(reduction, given):
        notes[ESTIMATED] = torch.ones_like(scores.feasible)
    arrays = {name: one.resolve_conj().numpy() for name, one in results.items()}
    texts = np.full(count(site), "", object)
    if not problem.constraints:
        return arrays, notes, None, texts
    missed = np.where(declared_impossible(problem, site), INFEASIBLE, NOT_FOUND)
    if len(rows := (~scores.feasible).nonzero()[:, 0]):
        own = Scores(*(one[rows] for one in scores))
        texts[rows.numpy()] = _broken(reduction, take(site, rows), take(values, rows), own)
    return arrays, notes, np.where(scores.feasible, FEASIBLE, missed).astype(object), texts


def _means(
    reduction: Reduction,
    site: Batch,
    values: Batch,
    compiled: bool | None,
    function: Callable | None,
) -> Batch:
    """The means of a function's named results, over one set of draws."""
    if function is None:
        return {}
    on_draws, draws, parts = reduction.on_draws, 8 * BLOCK, []
    run = runner(Engine(compiled))
    for rows in slices(count(site), sites_at_once(reduction, site, draws)):
        drawn = scoring_draws(reduction, take(site, rows), 0, draws)
        every = with_adapting(reduction, run, drawn, take(values, rows))
        found = function(on_draws.rows(drawn), on_draws.value_rows(drawn, every))
        parts.append({k: (1.0 * v).unflatten(0, (-1, draws)).mean(1) for k, v in found.items()})
    return concat(parts)


def _broken(reduction: Reduction, site: Batch, values: Batch, scores: Scores) -> list[str]:
    """For each of these sites, a note on a constraint that it does not meet."""
    plain, texts = plain_constraints(reduction), [""] * count(site)
    if plain:
        rows, space = with_one_draw(reduction, site), space_at(reduction.reported, site)
        problem = replace(reduction.revealed, constraints=plain, variables=space.variables)
        notes = zip(
            violation_notes(problem, rows, values), problem.feasible(rows, values), strict=True
        )
        texts = ["" if holds else text for text, holds in notes]
    drawn = reduction.with_draws(take(site, slice(1)), Purpose.SCORING, first_set(site), 1)
    labels = [
        (one.constraint.name + (str([i + 1 for i in index]) if index else ""), one)
        for one in checked_conditions(reduction)
        for index in itertools.product(
            *map(range, reduction.on_draws.margins(one, drawn, take(values, slice(1)))[0].shape[2:])
        )
    ]
    for row, text in enumerate(texts):
        shortfall, entry = scores.shortfalls[row].max(0)
        if not text and scores.unmet[row] > 0:
            texts[row] = f"nothing feasible was found in {scores.unmet[row]:.2%} of the fresh draws"
        elif not text and shortfall > 0:
            texts[row] = _worded(*labels[int(entry)], scores.estimates[row, entry].item())
    return texts


def _worded(label: str, condition: Condition, estimate: float) -> str:
    if (allowed := condition.constraint.outage) is None:
        side = "above" if estimate * condition.way > 0 else "below"
        text, holds = f"the mean of {label} is {abs(estimate):.3g} {side} its bound", estimate > 0
    else:
        text = f"{label} fails in {estimate:.2%} of the fresh draws, where {100 * allowed:g}% may"
        holds = estimate < allowed
    return text + ", which is too near to confirm" * holds
