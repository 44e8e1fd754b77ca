"""The effort that a trained model needs: its stages, and the starts of `auto`."""

import math

import torch

from calo.core.batch import Batch
from calo.evaluation.table import Table
from calo.networks.policy import Policy
from calo.solvers.dispatch import fallback
from calo.solvers.multistart import most_starts

# `auto` doubles its starts until its mean and its worst gap are below these, or it has this share
# of the search's most, and at least a few.
_ENOUGH, _MOST_SHARE, FEW_STARTS = (5e-4, 5e-3), 0.5, 8
_PAYS = 0.0025  # The share of the objective that twice the work must bring.
_PASSES = 0.25  # The work of a network that steers beams, in stages of rounds.


def keep_paying_stages(policy: Policy, groups: list[Batch]) -> None:
    """Drop the stages that do not pay. Work is counted, so a seed always gives the same model."""
    if policy.stage_count == 1:
        return
    table = Table(policy.problem, groups, policy)
    for stages in range(1, policy.stage_count + 1):
        policy.kept_stages = stages
        table.run(str(stages), "net")
    best = torch.stack([rows.merit for rows in table.values()]).amax(0)
    first = _PASSES if policy.steered and policy.steered.plan.passes else 1
    costs = [
        gaps.mean().item() + _PAYS * math.log2(first + stage)
        for stage, gaps in enumerate(table.relative_gaps(table, best).values())
    ]
    policy.kept_stages = 1 + costs.index(min(costs))


def enough_starts(policy: Policy, groups: list[Batch], compiled: bool | None) -> int:
    problem, starts = policy.problem, 1
    table = Table(problem, groups, policy)
    best = table.run(fallback(problem), compiled=compiled).merit
    most = max(FEW_STARTS, _MOST_SHARE * most_starts(problem, groups[0]))
    while 2 * starts <= most:
        policy.quality = {"starts": starts}
        table.run("auto", compiled=compiled)
        gaps = table.relative_gaps(["auto"], best)["auto"]
        if gaps.mean() < _ENOUGH[0] and gaps.max() < _ENOUGH[1]:
            # Where one start was too few, rarer sites than these may need still more.
            return 1 if starts == 1 else 2 * starts
        starts *= 2
    return starts
