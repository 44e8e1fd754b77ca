"""The effort that a trained model needs: its stages, its local steps, and the starts of `auto`."""

import math

import torch

from calo.core.batch import Batch, count
from calo.core.deadline import is_limited, is_overdue, share_of_time, time_limit
from calo.evaluation.table import Table, in_rounds
from calo.networks.policy import Policy
from calo.solvers.dispatch import fallback
from calo.solvers.multistart import most_starts

# `auto` doubles its starts until its mean and its worst gap are below these, or it has this share
# of the search's most, and at least a few.
_ENOUGH, _MOST_SHARE, FEW_STARTS = (5e-4, 5e-3), 0.5, 8
ENOUGH_SITES = 32  # Fewer seldom include one at which a solver does badly.
_PAYS = 0.0025  # The share of the objective that twice the work must bring.
_PASSES = 0.25  # The work of a network that steers beams, in stages of rounds.
_LOCAL_STEPS = 16, 32, 64, 128, 256
# A network is weak if local steps gain the first share. It takes the fewest that leave the second.
_WEAK, _LEFT = 0.01, 0.005


def keep_paying_stages(policy: Policy, groups: list[Batch]) -> None:
    """Drop the stages that do not pay. Work is counted, so a seed always gives the same model."""
    if policy.stage_count == 1:
        return
    alone = policy.alone()
    table = Table(policy.problem, groups, alone)
    for stages in range(1, policy.stage_count + 1):
        alone.kept_stages = stages
        table.run(str(stages), "net")
    first = _PASSES if policy.steered and policy.steered.plan.passes else 1
    costs = [gap + _PAYS * math.log2(first + stage) for stage, gap in enumerate(_mean_gaps(table))]
    policy.kept_stages = 1 + costs.index(min(costs))


def enough_local_steps(policy: Policy, groups: list[Batch]) -> int:
    """The steps of the local method that are to follow the network. A good one needs none.

    If time runs out while more steps still gain, it takes twice the most that were tried.
    """
    trial, tried = policy.alone(), [0]
    table = Table(policy.problem, groups, trial)
    with time_limit(None):
        table.run("0", "net")
    for trial.local_steps in _LOCAL_STEPS:
        table.run(str(trial.local_steps), "net")
        if is_overdue():
            break
        tried.append(trial.local_steps)
    gaps = _mean_gaps(table)
    if gaps[0] <= _WEAK:
        return 0
    enough = (steps for steps, gap in zip(tried, gaps, strict=False) if gap <= _LEFT)
    steps = next(enough, trial.local_steps)
    return trial.local_steps if steps == tried[-1] else steps


def _mean_gaps(table: Table) -> list[float]:
    """Of each method, to the best of them."""
    best = torch.stack([rows.merit for rows in table.values()]).amax(0)
    return [gaps.mean().item() for gaps in table.relative_gaps(table, best).values()]


def enough_starts(policy: Policy, groups: list[Batch], compiled: bool | None) -> int:
    """The starts that `auto` needs. Without time to find out, it may take the search's."""
    problem, starts, every = policy.problem, 1, most_starts(policy.problem, groups[0])

    def searched(some: list[Batch]) -> Table:
        table = Table(problem, some, policy)
        table.run(fallback(problem), compiled=compiled)
        return table

    with share_of_time(1 / 3):
        table = in_rounds(problem, groups, searched)
    if is_limited() and (table.cut_short or sum(map(count, table.groups)) < ENOUGH_SITES):
        return every
    while 2 * starts <= max(FEW_STARTS, _MOST_SHARE * every):
        policy.quality = {"starts": starts}
        table.run("auto", compiled=compiled)
        if is_overdue():
            return every
        gaps = table.relative_gaps(["auto"], table[fallback(problem)].merit)["auto"]
        if gaps.mean() < _ENOUGH[0] and gaps.max() < _ENOUGH[1]:
            # Where one start was too few, rarer sites than these may need still more.
            return 1 if starts == 1 else 2 * starts
        starts *= 2
    return starts
