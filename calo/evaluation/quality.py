"""How near a trained model comes to the best known answers, and the effort that `auto` needs."""

import math
from typing import Any

import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.core.batch import Batch, count, repeat, take, values_per_site
from calo.core.problem import Problem
from calo.core.ranking import is_solved, reported_score
from calo.core.solution import Solution
from calo.evaluation.advice import BREACHES, ONE_START, fastest
from calo.evaluation.metrics import BEST_KNOWN, Outcome, best_score
from calo.networks.policy import Policy, is_complex
from calo.solvers.dispatch import allocate, fallback, reference_solver
from calo.solvers.engine import is_built, solving_clock_s
from calo.solvers.local import Local
from calo.solvers.multistart import most_starts
from calo.solvers.notes import unbounded_notes

# `auto` doubles its starts until its mean and its worst gap are below these, or it has this share
# of the search's most, and at least a few.
_ENOUGH, _MOST_SHARE, _FEW_STARTS = (5e-4, 5e-3), 0.5, 8
_MOST_SITES, _MOST_SIZES = 512, 4
_PAYS = 0.0025  # The share of the objective that twice the time must bring.
# A network reaches its speed only on a batch of so many values. A site counts as at least so many.
_TIMED_VALUES, _LEAST_VALUES = 100_000, 100


class _Trial:
    """One solver's answers for groups of sites, and its time without that of any build."""

    def __init__(self, policy: Policy, solver: str, groups: list[Batch], **options: Any) -> None:
        problem, start_s = policy.problem, solving_clock_s()
        self.solutions = [allocate(problem, solver, site, policy, **options) for site in groups]
        self.us_per_site = 1e6 * (solving_clock_s() - start_s) / sum(map(count, groups))
        pairs = zip(groups, self.solutions, strict=True)
        self.scores = torch.cat(
            [reported_score(problem, site, one.allocation) for site, one in pairs]
        )
        self.outcome = Outcome.of(problem, groups, self.solutions)

    def gaps(self, best: Tensor, size: Tensor) -> Tensor:
        """At the sites that were solved. To miss one counts as a gap of 100%."""
        gaps = torch.where(is_solved(self.scores), (best - self.scores) / size, 1)
        return gaps[is_solved(best)] if is_solved(best).any() else gaps


def measure(
    policy: Policy, validation: list[Batch], steps: int, compiled: bool | None = None
) -> None:
    """Sets `policy.quality`, on as many validation sites as suits a training of so many steps."""
    problem, strongest = policy.problem, fallback(policy.problem)
    validation = sorted(validation, key=values_per_site)
    validation = validation[:: -max(1, (len(validation) - 1) // (_MOST_SIZES - 1))][:_MOST_SIZES]
    _keep_paying_stages(policy, validation)
    sites = _affordable(policy, validation[0], steps)
    groups = [take(site, slice(-(-sites // len(validation)))) for site in validation]
    trials = {
        name: _Trial(policy, name, groups, compiled=compiled)
        for name in dict.fromkeys(["net", strongest, reference_solver(problem)])
    }
    size = _size(problem, groups, torch.maximum(trials[strongest].scores, trials["net"].scores))

    if len(groups) == 1 and is_built(problem) and compiled is None:
        compiled = True  # So that the times compare.
    if strongest == "search":
        trials[ONE_START] = _Trial(policy, "search", groups, compiled=compiled, restarts=1)
    trials["net"].us_per_site = min(trials["net"].us_per_site, _network_us(policy, groups))
    starts = policy.recipe.candidates if problem.polish else 1
    most = max(_FEW_STARTS, _MOST_SHARE * most_starts(problem, groups[0]))
    enough = False
    while True:
        policy.quality = {"starts": starts}
        trials["auto"] = _Trial(policy, "auto", groups, compiled=compiled)
        if problem.polish or enough or 2 * starts > most:
            break
        gaps = trials["auto"].gaps(trials[strongest].scores, size)
        enough = bool(gaps.mean() < _ENOUGH[0] and gaps.max() < _ENOUGH[1])
        # Where one start was too few, rarer sites than these may need still more: double once more.
        if enough and starts == 1:
            break
        starts *= 2

    found: list[list[Solution]] = [trial.solutions for trial in trials.values()]
    bests, kinds = zip(
        *(best_score(problem, site, rest) for site, *rest in zip(groups, *found, strict=True)),
        strict=True,
    )
    gap_to = BEST_KNOWN if BEST_KNOWN in kinds else kinds[0]
    policy.quality = {"sites": len(size), "gap_to": gap_to, "starts": starts}
    answers = zip(groups, trials[strongest].solutions, strict=True)
    notes = [unbounded_notes(problem, site, one.allocation) for site, one in answers]
    if texts := [text for some in notes for text in some]:
        policy.quality["unbounded"] = texts[0]
    for name in dict.fromkeys(["net", "auto", *trials]):
        gaps = trials[name].gaps(torch.cat(bests), size)
        policy.quality[name] = {
            "mean_gap": gaps.mean().item(),
            "worst_gap": gaps.max().item(),
            "us_per_site": trials[name].us_per_site,
        }
        if problem.constraints:
            figures = trials[name].outcome.figures(problem, torch.cat(bests))
            policy.quality[name] |= {key: figures[key] for key in BREACHES}
            policy.quality["solvable_fraction"] = figures["solvable_fraction"]
    policy.quality["fastest"] = fastest(policy.quality)


@torch.no_grad()
def _keep_paying_stages(policy: Policy, groups: list[Batch]) -> None:
    """Rounds are counted, never timed, so that a seed always gives the same model."""
    if policy.stage_count == 1:
        return
    trials = []
    for policy.kept_stages in range(1, policy.stage_count + 1):  # noqa: B020
        trials.append(_Trial(policy, "net", groups))
    best = torch.stack([trial.scores for trial in trials]).amax(0)
    size, first = (
        _size(policy.problem, groups, best),
        0.25 if policy.steered and policy.steered.plan.passes else 1,
    )
    costs = [
        trial.gaps(best, size).mean().item() + _PAYS * math.log2(first + stage)
        for stage, trial in enumerate(trials)
    ]
    policy.kept_stages = 1 + costs.index(min(costs))


def _network_us(policy: Policy, groups: list[Batch]) -> float:
    times = [
        _TIMED_VALUES // (count(site) * (values_per_site(site) + _LEAST_VALUES)) for site in groups
    ]
    return _Trial(
        policy, "net", [repeat(site, max(1, n)) for site, n in zip(groups, times, strict=True)]
    ).us_per_site


def _affordable(policy: Policy, site: Batch, steps: int) -> int:
    """The search takes some thousand evaluations a site, and training's are few beside them."""
    passes = (
        steps
        * policy.recipe.batch_size
        * (8 * policy.stage_count if is_complex(policy.problem) else 1)
    )
    hard = policy.recipe.candidates > 1 and fallback(policy.problem) == "search"
    cost = 1500 if hard else 200
    cost *= 4 ** (bool(policy.problem.constraints) + structure(policy.problem, site).kinked)
    return min(_MOST_SITES, max(8, passes // cost))


def _size(problem: Problem, groups: list[Batch], best: Tensor) -> Tensor:
    """What gaps are shares of: the optimum or, where that is about 0, the objective's spread."""
    with torch.no_grad():
        scale = torch.cat([Local.at(problem, site, {}).scale for site in groups])
    return torch.where(is_solved(best) & (best.abs() > 1e-3 * scale), best.abs(), scale)
