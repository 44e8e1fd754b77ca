"""The scale of a problem's score at each site, from scattered allocations."""

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved, score_each
from calo.core.space import Space
from calo.core.state import seeded_logits

_PROBES = 4  # The scale need only be rough.
_ABOUT_ZERO = 1e-3  # Of the spread.


def scattered_allocations(space: Space) -> Batch:
    """A few relaxed allocations for each site, of shape (few, sites, ...)."""
    logits = seeded_logits(_PROBES, 1, space.width, seed=1)
    return space.decode(logits.expand(-1, space.sites, -1), relaxed=True)


def spread_and_mean(problem: Problem, site: Batch) -> tuple[Tensor, Tensor]:
    """The score's spread, or its size if that is less; and its mean. The first is positive."""
    probes = scattered_allocations(space_at(problem, site))
    scores = score_each(problem, site, probes).nan_to_num(0, 0, 0).double().expand(-1, count(site))
    spread = torch.minimum(scores.amax(0) - scores.amin(0), scores.abs().amax(0))
    return torch.where(spread > 0, spread, 1), scores.mean(0)


def size_of(score: Tensor, spread: Tensor, mean: Tensor) -> Tensor:
    """What gains are shares of. Neither the score's unit nor an added constant matters."""
    size = torch.minimum((score - mean).abs().maximum(spread), score.abs())
    return torch.where(size < torch.inf, size.maximum(1e-4 * spread), spread)


@torch.no_grad()
def gap_unit(problem: Problem, site: Batch, best: Tensor) -> Tensor:
    """What gaps are shares of: the best score or, where that is about 0, the objective's spread."""
    spread, _ = spread_and_mean(problem, site)
    return torch.where(is_solved(best) & (best.abs() > _ABOUT_ZERO * spread), best.abs(), spread)
