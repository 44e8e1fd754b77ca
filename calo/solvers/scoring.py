"""An answer's objective and feasibility under hidden parameters, on draws that chose nothing.

Python and the exported C both run this.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.constraint import Constraint, is_statistical
from calo.core.margins import VAST
from calo.core.problem import margins_at, space_at
from calo.core.variable import TOLERANCE
from calo.hidden.conditions import checked_on_fresh_draws
from calo.hidden.draws import BLOCK, Purpose, first_set
from calo.hidden.reduction import Reduction
from calo.hidden.statistics import Moments, draws_a_set, replicated
from calo.solvers.engine import Run
from calo.solvers.levels import adapted

_ERROR = 1e-3  # Of the objective. Draws go on until its standard error is below this share.
_LEAST_SETS, _BRIEF_SETS = 8, 4
_MOST_DRAWS, _MOST_SOLVED_DRAWS = 2**18, 2**14  # The second, if each needs a solve.
_FAILURES_A_SET = 400  # Beyond a quantile. Fewer would bias it.


class Scores(NamedTuple):
    """What is reported of each site's answer.

    Args:
        violation: above 0 where a constraint fails, or could not be confirmed.
        estimates: each checked condition's entries: the share that fail, or the mean margin.
        shortfalls: how far their confidence bounds are on the wrong side, in standard errors.
        unmet: the share of the draws in which no values of the adapting variables were feasible.
    """

    objective: Tensor
    error: Tensor
    feasible: Tensor
    violation: Tensor
    estimates: Tensor
    shortfalls: Tensor
    unmet: Tensor


def scored(
    reduction: Reduction, run: Run, given: Batch, values: Batch, brief: bool = False
) -> Scores:
    """The scores at these sites. Hidden values that cannot be drawn count if the sites hold them.

    Args:
        brief: whether to take the least draws for the objective. Solvers then share the same.
    """
    site, slow = reduction.prepared(given), {v.name: values[v.name] for v in reduction.slow}
    moments = _objective(reduction, run, site | true_values(reduction, given), slow, brief)
    objective, unmet = moments.mean.unbind(1)
    estimates = shortfalls = torch.zeros_like(moments.mean[:, :1])
    if reduction.checked:
        estimates, shortfalls = checked_on_fresh_draws(reduction, site, slow)
    violation = shortfalls.amax(1).clamp(min=0) + unmet + _plain_violation(reduction, site, slow)
    violation = torch.where(violation > 0, violation.clamp(2 * TOLERANCE, VAST), 0)
    feasible = (violation == 0) & space_at(reduction.reported, site).feasible(slow)
    error = moments.error[:, 0]
    if reduction.joint and not true_values(reduction, given):
        offset, slope, missed = reduction.required_posterior().calibration
        objective, error = offset + slope * objective, (error.square() + missed**2).sqrt()
    return Scores(objective, error, feasible, violation, estimates, shortfalls, unmet)


def true_values(reduction: Reduction, site: Batch) -> Batch:
    """The joint parameters, if the sites hold them all."""
    names = [p.name for p in reduction.joint]
    return {name: site[name] for name in names} if site.keys() >= set(names) else {}


def scoring_draws(reduction: Reduction, site: Batch, number: Tensor | int, draws: int) -> Batch:
    drawn = reduction.with_draws(site, Purpose.SCORING, number, draws)
    known = true_values(reduction, site)
    return drawn | {name: values[:, None].expand_as(drawn[name]) for name, values in known.items()}


def objective_draws(reduction: Reduction, site: Batch) -> int:
    """The draws of each set that scores the objective."""
    if not reduction.sources:
        return 1 if true_values(reduction, site) else BLOCK
    if (share := reduction.declared.quantile) is not None:
        return draws_a_set(share, _FAILURES_A_SET // (4 if reduction.adapting else 1))
    return BLOCK * (1 if reduction.adapting and not reduction.coupled else 2)


def _objective(reduction: Reduction, run: Run, site: Batch, slow: Batch, brief: bool) -> Moments:
    """The moments of the objective, and of the share of the draws that are not met."""
    draws, sets = objective_draws(reduction, site), (1, 1)  # There are no further residuals.
    if reduction.sources:
        most = (_MOST_SOLVED_DRAWS if reduction.adapting else _MOST_DRAWS) // draws
        sets = (_BRIEF_SETS, _BRIEF_SETS) if brief else (_LEAST_SETS, max(_LEAST_SETS, most))

    def statistic(given: tuple[Batch, Batch], number: Tensor) -> Tensor:
        drawn, values = scoring_draws(reduction, given[0], number, draws), given[1]
        unmet = torch.zeros(count(drawn), dtype=torch.float64)
        if reduction.adapting:
            values, solved = adapted(reduction, run, drawn, values)
            unmet = (~solved).double().mean(1)
        return torch.stack([reduction.on_draws.objective(drawn, values, False).double(), unmet], 1)

    def enough(moments: Moments) -> Tensor:
        return ~(moments.error[:, 0] > _ERROR * moments.mean[:, 0].abs())

    like = torch.zeros(count(site), 2, dtype=torch.float64)
    at_once = reduction.sites_at_once(site, draws)
    return replicated(statistic, (site, slow), like, sets, enough, at_once)


def plain_constraints(reduction: Reduction) -> list[Constraint]:
    """Those in which nothing is hidden or adapts."""
    others = (one for one in reduction.declared.constraints if not is_statistical(one))
    return [one for one in others if not reduction.on_draws.is_adapting(one)]


def with_one_draw(reduction: Reduction, site: Batch) -> Batch:
    """Prepared sites, as the revealed problem takes them."""
    drawn = reduction.with_draws(site, Purpose.SCORING, first_set(site), 1)
    return reduction.on_draws.first(drawn)


def _plain_violation(reduction: Reduction, site: Batch, slow: Batch) -> Tensor | float:
    if not (constraints := plain_constraints(reduction)):
        return 0.0
    rows, space = with_one_draw(reduction, site), space_at(reduction.reported, site)
    violation = margins_at(reduction.revealed, rows, space, constraints, False).violation(slow)
    return torch.where(violation <= TOLERANCE, 0, violation)
