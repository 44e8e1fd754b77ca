"""Outages and means on many sets of draws: to calibrate their bounds, and then to check them."""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from calo.core.batch import Batch
from calo.core.variable import TOLERANCE
from calo.hidden.draws import Purpose, first_set
from calo.hidden.reduction import Reduction
from calo.hidden.statistics import Moments, draws_a_set, quantile, replicated, side_by_side

_CHECKING_SETS, _CHECKING_ERRORS = (16, 64), 2.39  # Student's t for 99%, on one side.
_CLEARLY = 8  # Standard errors from its bound, at which a check may end early.
_CALIBRATING_SETS = 32
_FAILED_CHECKS = 0.002  # The share of sites at which chance may still fail the check.
_FAILURES_A_SET, _DRAWS_FOR_A_MEAN = 100, 1024


def _draws(reduction: Reduction) -> int:
    shares = (one.constraint.outage for one in reduction.checked)
    return max(draws_a_set(one, _FAILURES_A_SET) if one else _DRAWS_FOR_A_MEAN for one in shares)


def no_offsets(reduction: Reduction, drawn: Batch, values: Batch) -> Batch:
    margins = {
        c.offset_name: reduction.on_draws.margins(c, drawn, values) for c in reduction.checked
    }
    return {name: torch.zeros_like(margin[:, 0]) for name, (margin, _) in margins.items()}


def calibrated_offsets(
    reduction: Reduction, site: Batch, drawn: Batch, values: Batch
) -> tuple[Batch, Batch]:
    """How far to move each bound on these draws, so that the check on others will pass.

    That is the draws' own error, by many further ones, and a safety margin, which is given too.
    """
    conditions, on_draws, draws = reduction.checked, reduction.on_draws, _draws(reduction)
    slow = {variable.name: values[variable.name] for variable in reduction.slow}
    own = [on_draws.statistic(c, on_draws.margins(c, drawn, values)[0]) for c in conditions]

    def statistics(given: tuple[Batch, Batch], number: Tensor) -> Tensor:
        more, found = reduction.with_draws(given[0], Purpose.CALIBRATING, number, draws), []
        for one in conditions:
            margin, share = on_draws.margins(one, more, given[1])[0], one.constraint.outage
            found.append(quantile(margin, share - 0.5 / draws, False) if share else margin.mean(1))
        return side_by_side(found)

    def named(flat: Tensor) -> Batch:
        parts = flat.split([math.prod(one.shape[1:]) for one in own], 1)
        each = zip(conditions, parts, own, strict=True)
        return {one.offset_name: part.reshape(like.shape) for one, part, like in each}

    like, sets = side_by_side(own), (_CALIBRATING_SETS, _CALIBRATING_SETS)
    at_once = reduction.sites_at_once(site, draws)
    moments = replicated(statistics, (site, slow), like, sets, lambda m: m.sets > 0, at_once)
    # In the calibration's standard errors: the check's own demand, and the noise of both.
    fewer, luck = _CALIBRATING_SETS / _CHECKING_SETS[1], -ndtri(_FAILED_CHECKS / like.shape[1])
    errors = _CHECKING_ERRORS * math.sqrt(fewer) + float(luck) * math.sqrt(1 + fewer)
    safety = (errors * moments.error).nan_to_num(0, 0, 0)
    return named((like - moments.mean).nan_to_num(0, 0, 0) + safety), named(safety)


def checked_on_fresh_draws(reduction: Reduction, site: Batch, slow: Batch) -> tuple[Tensor, Tensor]:
    """Each entry's share of failures or its mean margin; and the standard errors that it lacks."""
    conditions, on_draws, draws = reduction.checked, reduction.on_draws, _draws(reduction)

    def statistics(given: tuple[Batch, Batch], number: Tensor, draws: int = draws) -> list[Tensor]:
        drawn, found = reduction.with_draws(given[0], Purpose.SCORING, number, draws), []
        for one in conditions:
            margin, bound = on_draws.margins(one, drawn, given[1])
            margin = (margin + TOLERANCE * bound.abs()).clamp(max=1e100)
            found.append((~(margin >= 0) if one.constraint.outage else margin).double().mean(1))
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

    moments = replicated(
        lambda given, number: side_by_side(statistics(given, number)),
        (site, slow),
        side_by_side(shapes),
        _CHECKING_SETS,
        lambda moments: errors_inside(moments).amin(1).abs() > _CLEARLY,
        reduction.sites_at_once(site, draws),
    )
    return moments.mean, _CHECKING_ERRORS - errors_inside(moments)
