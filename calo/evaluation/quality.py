"""How near a trained model comes to the best known answers, at sites that chose nothing."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from calo.analysis.structure import structure
from calo.core.batch import Batch, count, repeat, take, values_per_site
from calo.core.deadline import is_limited, is_overdue, share_of_time, time_limit
from calo.core.problem import Problem
from calo.core.ranking import is_solved
from calo.core.solution import Solution, join
from calo.evaluation.advice import ALONE, FEASIBILITY, ONE_START, fastest
from calo.evaluation.statistics import mean_interval
from calo.evaluation.table import Table, in_rounds
from calo.evaluation.timing import timed
from calo.evaluation.tuning import (
    ENOUGH_SITES,
    FEW_STARTS,
    enough_local_steps,
    enough_starts,
    keep_paying_stages,
    network_gap,
    searched,
    with_local_steps,
)
from calo.hidden.reduction import reduction_of
from calo.networks.policy import Policy, is_complex
from calo.networks.recipe import AUTO
from calo.solvers.convergence import NOT_CONVERGED
from calo.solvers.dispatch import allocate, fallback, reference_solver
from calo.solvers.engine import Engine
from calo.solvers.notes import UNBOUNDED, unbounded_notes
from calo.solvers.options import MOST_STARTS
from calo.solvers.search import long_search, on_more_calls, search
from calo.solvers.uncertain import search_hidden

LEAST_SITES, MOST_SITES = 128, 256
_FEWEST_SITES = 8  # Without machine code, or to choose the starts on.
_DEAR_SITES, _STEPS_A_DEAR_SITE = 32, 8  # Where the search takes many draws of hidden parameters.
_FULL_STEPS = 150  # Of a training that was not cut down to a trial.
_STAGE_SITES, _STEP_SITES = 128, 96
# Of the time that is left: to try local steps, to search at the sites that choose the effort, to
# choose the starts, and to time the network.
_STEPS_SHARE, _SEARCH_SHARE, _STARTS_SHARE, _TIMING_SHARE = 0.25, 0.15, 0.3, 0.15
_REFERENCE = "the reference"
_SIZES = 3
_LONGER = 4  # The reference takes so many times the starts of any other solver,
_LEAST_STARTS = 16  # and no fewer than these.
_RUNS = _LONGER + 3  # All of the measuring, in runs of the search.
# A network reaches its speed only on a batch of so many values. A site counts as at least so many.
_TIMED_VALUES, _LEAST_VALUES = 100_000, 100


def measure(policy: Policy, unseen: list[Batch], steps: int, compiled: bool | None = None) -> None:
    """Sets the policy's effort and its `quality`, on as many sites as suit so many steps.

    Under a time limit, it takes as many as that allows.

    Args:
        unseen: groups of sites. Their first ones choose the effort, and their last are measured.
    """
    problem, reduction = policy.problem, reduction_of(policy.problem)
    unseen, searches = _typical(unseen), fallback(problem) == "search" and not reduction
    affordable = _affordable(policy, unseen[-1], steps)
    if steps >= _FULL_STEPS:  # Dear steps are few, and such a network needs its local steps most.
        affordable = max(affordable, ENOUGH_SITES)
    quick = compiled is not False and structure(problem, unseen[0]).traced
    sites = max(LEAST_SITES, affordable // 2) if quick or not searches else affordable // _RUNS
    sites = MOST_SITES if is_limited() else sites
    dear = reduction is not None and not reduction.is_point
    if reduction and dear:
        most = _DEAR_SITES // (4 if reduction.adapting else 2 if reduction.conditions else 1)
        sites = affordable = max(_FEWEST_SITES, min(most, steps // _STEPS_A_DEAR_SITE))
    spare, groups = _split(unseen, min(max(sites, _FEWEST_SITES), MOST_SITES))
    spare = _first(spare, sites) if dear else spare
    with time_limit(None):
        keep_paying_stages(policy, _first(spare, _STAGE_SITES))
    engine = Engine(compiled)
    for site in (*spare, *groups) if searches else ():  # A share of the time may be too short.
        engine.prepare(problem, site)
    tunes, trials = is_limited() or affordable >= _FEWEST_SITES, None
    if tunes and policy.recipe.local_steps == AUTO and not policy.local_steps:
        with share_of_time(_STEPS_SHARE):
            some = _first(spare, _STEP_SITES)
            trials = in_rounds(problem, some, partial(with_local_steps, policy, compiled=compiled))
    starts = policy.recipe.candidates if problem.polish else FEW_STARTS
    starts = MOST_STARTS if dear else starts
    if tunes and (trials or not (problem.polish or dear)):
        some = _first(spare, min(sites, MOST_SITES, MOST_SITES if is_limited() else affordable))
        with share_of_time(_SEARCH_SHARE):
            known = in_rounds(problem, some, partial(searched, policy, compiled))
        if trials:
            policy.local_steps = enough_local_steps(trials, network_gap(known))
        with share_of_time(_STARTS_SHARE):
            starts = starts if problem.polish or dear else enough_starts(policy, known, compiled)
    with share_of_time(_TIMING_SHARE):
        network_us = _network_us(policy, groups)
    policy.quality = {"starts": starts}
    table = in_rounds(problem, groups, partial(_measured, policy, engine, compiled))
    with time_limit(None):
        policy.quality |= _figures(table, engine, min(ENOUGH_SITES, sum(map(count, groups))))
    policy.quality["net"]["us_per_site"] = min(table["net"].us_per_site, network_us)
    policy.quality |= {"local_steps": policy.local_steps, "fastest": fastest(policy.quality)}


def _figures(table: Table, engine: Engine, enough_sites: int) -> dict[str, Any]:
    """A solver that was cut short has none, except for `auto`, which is then at least so good."""
    sites, hidden = sum(map(count, table.groups)), {_REFERENCE, *table.cut_short} - {"auto"}
    found = {"sites": sites, "hurried": bool(table.cut_short) or sites < enough_sites}
    doubts = _doubts(table, engine) if _REFERENCE in table and not table.cut_short else {}
    return found | doubts | _gaps(table, [label for label in table if label not in hidden])


def _measured(policy: Policy, engine: Engine, compiled: bool | None, groups: list[Batch]) -> Table:
    """Every solver at these sites. The engine keeps the records of the reference, a long search."""
    problem, reduction = policy.problem, reduction_of(policy.problem)
    searches = fallback(problem) == "search" and not reduction
    table, usual = Table(problem, groups, policy, brief=True), replace(engine, records=[])
    with time_limit(None):
        table.run("net")
        if policy.local_steps:
            table.run(ALONE, "net", policy=policy.alone())
    table.run("auto", compiled=compiled)
    table.run(fallback(problem), partial(search, problem, usual) if searches else None)
    if reference_solver(problem) not in table:
        table.run(reference_solver(problem))
    if searches:
        table.run(ONE_START, "search", compiled=compiled, restarts=1)
        taken = torch.cat([record.starts for record in usual.records])
        wanted = _LONGER * (taken if is_limited() else taken.clamp(min=policy.starts))
        left = list(wanted.clamp(min=_LEAST_STARTS))

        def longer(site: Batch) -> Batch:
            own, left[:] = torch.stack(left[: count(site)]), left[count(site) :]
            return on_more_calls(problem, engine, site, long_search(problem, engine, site, own), 2)

        table.run(_REFERENCE, longer)
    elif reduction:
        if not (reduction.adapting or reduction.conditions):  # There the starts cost little.
            table.run(ONE_START, "search", compiled=compiled, restarts=1)
        thorough = partial(search_hidden, restarts=2 * _LEAST_STARTS, thorough=True)
        table.run(_REFERENCE, partial(thorough, reduction, None, engine))
    return table


def _typical(groups: list[Batch]) -> list[Batch]:
    """The groups from the middle of each third of their sizes, since each size needs a build."""
    groups, picks = sorted(groups, key=values_per_site), min(_SIZES, len(groups))
    return [groups[(2 * n + 1) * len(groups) // (2 * picks)] for n in range(picks)]


def _split(groups: list[Batch], sites: int) -> tuple[list[Batch], list[Batch]]:
    """What is left of them, and so many of their last sites; but no more than two thirds."""
    each = -(-sites // len(groups))
    pairs = [(site, max(count(site) - each, count(site) // 3)) for site in groups]
    return [take(s, slice(n or 1)) for s, n in pairs], [take(s, slice(n, None)) for s, n in pairs]


def _first(groups: list[Batch], sites: int) -> list[Batch]:
    return [take(site, slice(max(1, -(-sites // len(groups))))) for site in groups]


def _gaps(table: Table, labels: list[str]) -> dict[str, Any]:
    """These methods' figures, with gaps to the best of all in the table."""
    (best, gap_to), problem = table.best(), table.problem
    found: dict[str, Any] = {"gap_to": gap_to}
    answers = zip(table.groups, table[fallback(problem)].solutions, strict=True)
    if texts := [text for s, one in answers for text in _unbounded(problem, s, one)]:
        found["unbounded"] = texts[0]
    for label, gaps in table.relative_gaps(labels, best).items():
        figures = table.figures(label, best) if problem.constraints else {}
        found[label] = {
            "mean_gap": gaps.mean().item(),
            "mean_gap_interval": list(mean_interval(gaps.numpy())),
            "worst_gap": gaps.max().item(),
            "us_per_site": table[label].us_per_site,
        } | {key: figures[key] for key in FEASIBILITY if key in figures}
    if problem.constraints:
        found["solvable_fraction"] = is_solved(best).double().mean().item()
    return found


def _unbounded(problem: Problem, site: Batch, solution: Solution) -> list[str]:
    if reduction_of(problem):
        return [text for text in solution.notes if text.startswith(UNBOUNDED)]
    return [*unbounded_notes(problem, site, solution.allocation)]


def _doubts(table: Table, engine: Engine) -> dict[str, float]:
    """The shares of sites at which the reference was still gaining, and has not converged."""
    solved = is_solved(table[_REFERENCE].merit)
    if not engine.records:  # Under hidden parameters, only its notes tell.
        notes = join(table[_REFERENCE].solutions).notes
        failed = torch.zeros_like(solved)
        for text, mask in notes.items():
            failed |= mask & text.startswith(NOT_CONVERGED)
        return {"not_converged": (failed & solved).double().mean().item()}
    masks = {
        "still_finding": [record.last_gain > record.starts / 2 for record in engine.records],
        "not_converged": [~record.converged for record in engine.records],
    }
    # A last round of sites may have been dropped.
    return {
        k: (torch.cat(v)[: len(solved)] & solved).double().mean().item() for k, v in masks.items()
    }


def _network_us(policy: Policy, groups: list[Batch]) -> float:
    draws = reduction.network_draws if (reduction := reduction_of(policy.problem)) else 1

    def enlarged(site: Batch) -> Batch:
        values = count(site) * (values_per_site(site) + _LEAST_VALUES) * draws
        return repeat(site, max(1, _TIMED_VALUES // values))

    groups = [*map(enlarged, groups)]
    _, seconds = timed(lambda: [allocate(policy.problem, "net", one, policy) for one in groups], 0)
    return math.inf if is_overdue() else 1e6 * seconds / sum(map(count, groups))


def _affordable(policy: Policy, site: Batch, steps: int) -> int:
    """The search takes some thousand evaluations a site, and training's are few beside them."""
    problem, recipe = policy.problem, policy.recipe
    passes = steps * recipe.batch_size * (8 * policy.stage_count if is_complex(problem) else 1)
    cost = 1500 if recipe.candidates > 1 and fallback(problem) == "search" else 200
    return passes // (cost * 4 ** (bool(problem.constraints) + structure(problem, site).kinked))
