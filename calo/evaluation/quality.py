"""How near a trained model comes to the best known answers, at sites that chose nothing."""

from functools import partial
from typing import Any

import torch

from calo.analysis.structure import structure
from calo.core.batch import Batch, count, repeat, take, values_per_site
from calo.core.ranking import is_solved
from calo.evaluation.advice import FEASIBILITY, ONE_START, fastest
from calo.evaluation.statistics import mean_interval
from calo.evaluation.table import Table
from calo.evaluation.tuning import FEW_STARTS, enough_starts, keep_paying_stages
from calo.graph.c.build import find_compiler
from calo.networks.policy import Policy, is_complex
from calo.solvers.dispatch import fallback, reference_solver
from calo.solvers.engine import Engine, is_built
from calo.solvers.notes import unbounded_notes
from calo.solvers.search import long_search, search

LEAST_SITES, MOST_SITES = 128, 256
_FEWEST_SITES = 8  # Without machine code, or to choose the starts on.
_STAGE_SITES = 128
_SIZES = 3
_LONGER = 4  # The reference takes so many times the starts of any other solver,
_LEAST_STARTS = 16  # and no fewer than these.
_RUNS = _LONGER + 3  # All of the measuring, in runs of the search.
# A network reaches its speed only on a batch of so many values. A site counts as at least so many.
_TIMED_VALUES, _LEAST_VALUES = 100_000, 100


def measure(policy: Policy, unseen: list[Batch], steps: int, compiled: bool | None = None) -> None:
    """Sets the policy's effort and its `quality`, on as many sites as suits so many steps.

    Args:
        unseen: groups of sites. Their first ones choose the effort, and their last are measured.
    """
    problem, searches = policy.problem, fallback(policy.problem) == "search"
    unseen = _typical(unseen)
    affordable = _affordable(policy, unseen[-1], steps)
    quick = compiled is not False and find_compiler() and structure(problem, unseen[0]).traced
    sites = max(LEAST_SITES, affordable // 2) if quick or not searches else affordable // _RUNS
    spare, groups = _split(unseen, min(max(sites, _FEWEST_SITES), MOST_SITES))
    keep_paying_stages(policy, _first(spare, _STAGE_SITES))
    table = Table(problem, groups, policy)
    table.run("net")
    engine = Engine(compiled, runs=_RUNS, room=policy.outputs)
    strongest = partial(search, problem, engine) if searches else fallback(problem)
    table.run(fallback(problem), strongest)
    if len(groups) == 1 and is_built(problem) and compiled is None:
        compiled = True  # So that the times compare.
    starts = policy.recipe.candidates if problem.polish else FEW_STARTS
    if not problem.polish and affordable >= _FEWEST_SITES:
        starts = enough_starts(policy, _first(spare, min(affordable, sites, MOST_SITES)), compiled)
    policy.quality = {"sites": sum(map(count, groups)), "starts": starts}
    for name in (name for name in ("auto", reference_solver(problem)) if name not in table):
        table.run(name, compiled=compiled)
    if searches:
        table.run(ONE_START, "search", compiled=compiled, restarts=1)
    labels = list(dict.fromkeys(["net", "auto", *table]))
    if searches:
        policy.quality |= _add_reference(table, engine, starts)
    policy.quality |= _gaps(table, labels)
    policy.quality["net"]["us_per_site"] = min(
        table["net"].us_per_site, _network_us(policy, groups)
    )
    policy.quality["fastest"] = fastest(policy.quality)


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
    if texts := [
        text for s, one in answers for text in unbounded_notes(problem, s, one.allocation)
    ]:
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


def _add_reference(table: Table, engine: Engine, starts: int) -> dict[str, float]:
    """Adds a longer search than `engine` has run.

    Gives the shares of sites that its second half helps, and at which it has not converged.
    """
    taken = torch.cat([record.starts for record in engine.records])
    wanted = (_LONGER * taken.clamp(min=starts)).clamp(min=_LEAST_STARTS)
    engine.records, left = [], list(wanted)

    def run(site: Batch) -> Batch:
        own, left[:] = torch.stack(left[: count(site)]), left[count(site) :]
        return long_search(table.problem, engine, site, own)

    solved = is_solved(table.run("the reference", run).merit)
    late = torch.cat([record.last_gain > record.starts / 2 for record in engine.records])
    masks = {
        "still_finding": late,
        "not_converged": ~torch.cat([r.converged for r in engine.records]),
    }
    return {name: (mask & solved).double().mean().item() for name, mask in masks.items()}


def _network_us(policy: Policy, groups: list[Batch]) -> float:
    def enlarged(site: Batch) -> Batch:
        values = count(site) * (values_per_site(site) + _LEAST_VALUES)
        return repeat(site, max(1, _TIMED_VALUES // values))

    return Table(policy.problem, [*map(enlarged, groups)], policy).run("net").us_per_site


def _affordable(policy: Policy, site: Batch, steps: int) -> int:
    """The search takes some thousand evaluations a site, and training's are few beside them."""
    problem, recipe = policy.problem, policy.recipe
    passes = steps * recipe.batch_size * (8 * policy.stage_count if is_complex(problem) else 1)
    cost = 1500 if recipe.candidates > 1 and fallback(problem) == "search" else 200
    return passes // (cost * 4 ** (bool(problem.constraints) + structure(problem, site).kinked))
