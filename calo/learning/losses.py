"""The three losses. Each gives one value for every candidate and site."""

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, count, take
from calo.core.problem import Problem, space_at
from calo.core.ranking import score_each, without_nan_gradients
from calo.core.state import seeded_logits
from calo.learning.data import Examples
from calo.networks.policy import Policy
from calo.networks.recipe import Recipe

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
    width = space_at(problem, site).width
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
    if recipe.straight_through:
        candidates = without_nan_gradients(candidates)
    scores = score_each(problem, site, candidates, rng)
    if recipe.loss == "direct":
        losses = -scores
    elif recipe.loss == "hinge":
        assert batch.reference_score is not None
        losses = (batch.reference_score - scores).relu()
    else:
        errors = [
            v.distance(candidates[v.name], batch.reference[v.name]) for v in problem.variables
        ]
        losses = torch.cat([error.reshape(*scores.shape, -1) for error in errors], -1).mean(-1)
    loss = losses.mean()
    if recipe.candidates > 1:
        loss = spread * loss + (1 - spread) * losses.amin(0).mean()
    return loss, scores.detach().amax(0)
