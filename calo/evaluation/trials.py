"""One solver's answers at some sites, with its time and its gaps."""

from typing import Any

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.problem import Problem, Solver
from calo.core.ranking import is_solved, reported_score
from calo.evaluation.metrics import Outcome
from calo.networks.policy import Policy
from calo.solvers.dispatch import allocate
from calo.solvers.engine import solving_clock_s
from calo.solvers.local import gap_unit


class Trial:
    """For groups of sites. Its time is without that of any build."""

    def __init__(
        self, policy: Policy, solver: str | Solver, groups: list[Batch], **options: Any
    ) -> None:
        problem, start_s = policy.problem, solving_clock_s()
        self.solutions = [allocate(problem, solver, site, policy, **options) for site in groups]
        self.us_per_site = 1e6 * (solving_clock_s() - start_s) / sum(map(count, groups))
        pairs = zip(groups, self.solutions, strict=True)
        self.scores = torch.cat([reported_score(problem, s, one.allocation) for s, one in pairs])
        self.outcome = Outcome.of(problem, groups, self.solutions)

    def gaps(self, best: Tensor, unit: Tensor) -> Tensor:
        """At the sites that were solved. To miss one counts as a gap of 100%."""
        gaps = torch.where(is_solved(self.scores), (best - self.scores) / unit, 1)
        return gaps[is_solved(best)] if is_solved(best).any() else gaps


def gap_units(problem: Problem, groups: list[Batch], best: Tensor) -> Tensor:
    parts = zip(groups, best.split([count(site) for site in groups]), strict=True)
    return torch.cat([gap_unit(problem, site, own) for site, own in parts])
