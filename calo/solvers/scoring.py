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
from calo.hidden.draws import BLOCK, Purpose
from calo.hidden.reduction import Reduction
from calo.hidden.statistics import Moments, replicated
from calo.solvers.levels import (
    CHECKING_ERRORS,
    CHECKING_SETS,
    Run,
    adapted,
    checked_conditions,
    condition_draws,
    draws_a_set,
    first_set,
    side_by_side,
    sites_at_once,
)

_ERROR = 1e-3  # Of the objective. Draws go on until its standard error is below this share.
_LEAST_SETS, _BRIEF_SETS = 8, 4
_MOST_DRAWS, _MOST_SOLVED_DRAWS = 2**18, 2**14  # The second, if each needs a solve.
_FAILURES_A_SET = 400  # Beyond a quantile. Fewer would bias it.
_CLEARLY = 8  # Standard errors from its bound, at which a check may end early.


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
    if checked_conditions(reduction):
        estimates, shortfalls = _checked(reduction, site, slow)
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
    at_once = sites_at_once(reduction, site, draws)
    return replicated(statistic, (site, slow), like, sets, enough, at_once)


def _checked(reduction: Reduction, site: Batch, slow: Batch) -> tuple[Tensor, Tensor]:
    """The `estimates` and the `shortfalls`."""
    conditions, on_draws = checked_conditions(reduction), reduction.on_draws
    draws = condition_draws(reduction)

    def statistics(given: tuple[Batch, Batch], number: Tensor, draws: int = draws) -> list[Tensor]:
        drawn, found = reduction.with_draws(given[0], Purpose.SCORING, number, draws), []
        for one in conditions:
            margin, bound = on_draws.margins(one, drawn, given[1])
            margin = (margin + TOLERANCE * bound.abs()).clamp(max=1e100)
            fails = one.constraint.outage is not None
            found.append((~(margin >= 0)).double().mean(1) if fails else margin.double().mean(1))
        return found

    shapes = statistics((site, slow), first_set(site), 1)
    # For each entry, the outage that it may have; or 0 for a mean.
    shares = zip(shapes, (one.constraint.outage or 0.0 for one in conditions), strict=True)
    allowed = side_by_side([torch.full_like(one[:1], share) for one, share in shares])

    def errors_inside(moments: Moments) -> Tensor:
        # Even draws may all give one count, though the share lies between two.
        least = (allowed > 0).double() * (0.5 / draws) * moments.sets.rsqrt()[:, None] + 1e-300
        inside = torch.where(allowed > 0, allowed - moments.mean, moments.mean)
        return (inside / moments.error.maximum(least)).nan_to_num(-1e30, 1e30, -1e30)

    def enough(moments: Moments) -> Tensor:
        return errors_inside(moments).amin(1).abs() > _CLEARLY

    moments = replicated(
        lambda given, number: side_by_side(statistics(given, number)),
        (site, slow),
        side_by_side(shapes),
        (2 * _LEAST_SETS, CHECKING_SETS),
        enough,
        sites_at_once(reduction, site, draws),
    )
    return moments.mean, CHECKING_ERRORS - errors_inside(moments)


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
