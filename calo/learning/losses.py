"""The three losses. Each gives one value for every candidate and site."""

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, count, take
from calo.core.problem import Problem
from calo.core.state import seeded_logits
from calo.learning.data import Examples
from calo.solvers.policy import Policy, score_each
from calo.solvers.recipe import Recipe

_UNIT_SITES, _UNIT_ALLOCATIONS = 256, 8


@torch.no_grad()
def loss_unit(problem: Problem, recipe: Recipe, site: Batch) -> float:
    """What to divide the loss by, so that Adam and clipping act alike in any unit.

    That is how far random allocations spread the objective at a typical site.
    """
    if recipe.loss == "imitation":  # Shares have no unit.
        return 1.0
    if recipe.loss_unit is not None:
        return recipe.loss_unit
    site = take(site, slice(_UNIT_SITES))
    width = problem._logit_width(problem._sizes(site))
    candidates = problem.decode(site, seeded_logits(_UNIT_ALLOCATIONS, count(site), width))
    scores = score_each(problem, site, candidates)
    spread = scores.amax(0) - scores.amin(0)
    spread = spread[spread.isfinite() & (spread > 0)]
    return spread.median().item() if len(spread) else 1.0


def loss_and_score(
    policy: Policy, batch: Examples, spread: float = 0.0, rng: np.random.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """The mean loss, and each site's best score.

    The best candidate takes the loss, but for the share `spread` that all bear alike, which
    keeps those that are behind from never learning.
    """
    problem, recipe, site = policy.problem, policy.recipe, batch.site
    candidates = problem.decode(site, policy.logits(site), relaxed=not recipe.straight_through)
    scores = score_each(problem, site, candidates, rng)
    if recipe.loss == "direct":
        losses = -scores
    elif recipe.loss == "hinge":
        assert batch.reference_score is not None
        losses = (batch.reference_score - scores).relu()
    else:
        losses = _squared_share_error(candidates, batch.reference)
    loss = losses.mean()
    if recipe.candidates > 1:
        loss = spread * loss + (1 - spread) * losses.amin(0).mean()
    return loss, scores.detach().amax(0)


def _squared_share_error(candidates: Batch, reference: Batch) -> Tensor:
    """Errors as shares of each budget, so that metres, watts and counts weigh alike."""
    errors = []
    for name, parts in reference.items():
        size = parts.abs().sum(-1, keepdim=True)
        errors.append((candidates[name] - parts) / torch.where(size > 0, size, 1))
    return torch.cat(errors, -1).square().mean(-1)
