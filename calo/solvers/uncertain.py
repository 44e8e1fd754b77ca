"""The solvers of a problem with hidden parameters, as Python runs them."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from calo.analysis.checks import check_functions
from calo.analysis.key import refresh
from calo.analysis.probes import varied_sites
from calo.analysis.structure import structure
from calo.core.analysis import analysis_of
from calo.core.batch import Batch, count, slices, take
from calo.core.deadline import time_limit
from calo.core.errors import CaloError
from calo.core.limits import require_draws
from calo.core.problem import Problem, Solver, space_at
from calo.core.solution import Solution
from calo.core.state import outside_any_trace, seeded_logits
from calo.files.sites.reader import Group
from calo.hidden.conditions import draws_of_a_set
from calo.hidden.draws import BLOCK, Purpose, first_set
from calo.hidden.reduction import Reduction, reduction_of
from calo.hidden.roles import check_constraint
from calo.networks.policy import Policy
from calo.solvers.convergence import record_notes
from calo.solvers.engine import Engine, rounded_names
from calo.solvers.levels import Effort, search_levels, with_adapting
from calo.solvers.net import net
from calo.solvers.notes import answer_notes
from calo.solvers.options import Record, Searched
from calo.solvers.scoring import (
    objective_draws,
    with_one_draw,
)

FEW_DRAWS = "more draws than calo takes may improve this answer"
_UNSETTLED = 0.04  # Of the objective. After such a change by the last level, about 0.5% is left.
_COSTLY = 0.05  # Of the objective, for the safety margins of outages and means.
_PROBES = 4  # Sites at which the functions are tried.


def first_draws(reduction: Reduction, site: Batch) -> Batch:
    """Prepared sites, with the draws on which the search begins."""
    return reduction.for_conditions(
        site, Purpose.CHOOSING, first_set(site), reduction.levels(site)[0]
    )


@torch.no_grad()
def check_hidden(reduction: Reduction, given: Batch, differentiable: bool) -> None:
    """Look for changes and mistakes in the functions, and find which constraints adapt."""
    _require_scorable(reduction, given)
    site = reduction.prepared(take(given, torch.linspace(0, count(given) - 1, _PROBES).long()))
    whole, drawn = reduction.whole, reduction.with_draws(site, Purpose.CHOOSING, 0, _PROBES)
    rows = reduction.on_draws.rows(drawn)
    refresh(whole, rows)
    if "checked" not in analysis_of(whole).facts:
        for view in reduction.views():
            analysis_of(view).facts.clear()
    check_functions(whole, rows, differentiable)
    analysis_of(whole).fact("constraints", partial(_check_constraints, reduction, site))


def _require_scorable(reduction: Reduction, site: Batch) -> None:
    reduction.require_known_quantile()
    draws = [_PROBES * BLOCK]
    if reduction.declared.quantile is not None:
        draws.append(objective_draws(reduction, site))
    if reduction.conditions:
        draws.append(draws_of_a_set(reduction.conditions))
    require_draws([p.name for p in reduction.hidden], max(draws), reduction.values_per_draw(site))


def _check_constraints(reduction: Reduction, site: Batch) -> None:
    """At these sites and at others like them, since a variance of 0 here would hide its error."""
    on_draws, joint = reduction.on_draws, [p.name for p in reduction.joint]
    for made_up in (False, True):
        own = varied_sites(reduction.reported, site) if made_up else site
        drawn, others = (
            reduction.with_draws(own, purpose, 0, BLOCK)
            for purpose in (Purpose.CHOOSING, Purpose.CALIBRATING)
        )
        rows, others = on_draws.rows(drawn), on_draws.rows(others)
        space = space_at(reduction.whole, rows)
        values = space.decode(seeded_logits(count(rows), space.width))
        tried = [rows, *(rows | {name: others[name]} for name in on_draws.hidden)]
        for one in reduction.declared.constraints:
            try:
                check_constraint(
                    one, on_draws.find_adapting(one, rows, values), joint, tried, values
                )
            except CaloError as error:
                if not (made_up and error.__cause__):  # A function may refuse made-up sites.
                    raise


@outside_any_trace()
def analyse_levels(reduction: Reduction, given: Batch) -> None:
    """Find the structure of all that the search and the scores will run, as a trace cannot."""
    site = reduction.prepared(given)
    levels = reduction.levels(site)
    views = [(reduction.sampled, draws) for draws in levels]
    if reduction.coupled:
        views += [
            (reduction.coupled, draws) for draws in (*levels, objective_draws(reduction, site))
        ]
    for view, draws in views:
        structure(view, reduction.for_conditions(site, Purpose.CHOOSING, first_set(site), draws))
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
        return lambda site: _slow(reduction, net(policy, reduction.prepared(site), engine))
    if name in ("auto", "search"):
        return partial(search_hidden, reduction, policy if name == "auto" else None, engine)

    def on_first_draws(
        site: Batch, keep: Batch | None = None, steps: int | None = None
    ) -> Solution:
        drawn = first_draws(reduction, reduction.prepared(site))
        options = {"keep": keep} | ({} if steps is None else {"steps": steps})
        found = local(reduction.sampled, name)(drawn, **options)
        return Solution(_slow(reduction, found.allocation), notes=found.notes)

    return on_first_draws


@torch.no_grad()
@time_limit(None)
def hidden_notes(
    reduction: Reduction, engine: Engine, given: Batch, slow: Batch, by_gradients: bool, kept: bool
) -> dict[str, Tensor]:
    """`answer_notes` under hidden parameters, which are those on the search's first draws."""
    site, notes = reduction.prepared(given), dict[str, Tensor]()
    for rows in slices(count(site), reduction.sites_at_once(site, reduction.levels(site)[0])):
        drawn = first_draws(reduction, take(site, rows))
        values = with_adapting(reduction, engine.run, drawn, take(slow, rows))
        for text, mask in answer_notes(
            reduction.sampled, drawn, values, by_gradients, kept
        ).items():
            notes.setdefault(text, torch.zeros(count(site), dtype=torch.bool))[rows] = mask
    return notes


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
    unsearched = Record.empty(count(site))
    if len(keep) == len(reduction.slow):
        return Searched(keep, notes=record_notes(unsearched, []), record=unsearched)
    starts = (restarts or 1) * bool(start) * one
    if policy and not start and policy.fits(site):
        start, starts = (
            _slow(reduction, net(policy, site, Engine(engine.compiled))),
            (restarts or policy.starts) * one,
        )
    if start and steps == 0:
        return Searched(start | keep, notes=record_notes(unsearched, []), record=unsearched)
    effort, run = Effort(steps, restarts, thorough), engine.quietly()
    found = search_levels(reduction, run, site, keep, effort, start, starts)
    rounded = rounded_names(reduction.sampled, first_draws(reduction, take(site, slice(1))), keep)
    notes = record_notes(found.record, rounded)
    notes[FEW_DRAWS] = found.solved & ((found.change > _UNSETTLED) | (found.cost > _COSTLY))
    return Searched(found.values, notes=notes, record=found.record)
