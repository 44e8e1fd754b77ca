"""The three losses, each with a value for every candidate and site, and what training adds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from calo.analysis.functions import smoothly
from calo.constraints.repair import Repair
from calo.core.batch import Batch, as_rows, count, repeat, take
from calo.core.problem import Problem, space_at
from calo.core.ranking import pick, score_each, winners, without_nan_gradients
from calo.core.smoothing import Smoothing
from calo.core.space import Space
from calo.core.state import seeded_logits
from calo.networks.plan import Plan
from calo.networks.policy import Policy
from calo.paper.parts import hinge_regret

_NOISE = 4.0
_SMOOTHING = 0.3
# A saturated logit has no gradient to come back by. So one outside a range is pulled in. The range
# widens from the first size to the second, and the force grows only over so many logits.
_FREE_LOGITS, _PULL, _RAMP = (2.0, 10.0), 0.1, 5.0
# Under constraints: the smoothing of their edges, and the weights of the further losses.
_EDGE_SMOOTHING = 0.03
_PENALTY = 3.0
_CENTRE = 0.1


@dataclass
class Examples:
    """Sites, with the reference's allocation and score if they are labelled."""

    site: Batch
    reference: Batch
    reference_score: Tensor | None

    def take(self, rows: Tensor | slice) -> "Examples":
        score = None if self.reference_score is None else self.reference_score[rows]
        return Examples(take(self.site, rows), take(self.reference, rows), score)


class Loss(NamedTuple):
    value: Tensor  # The mean over sites.
    scaled: Tensor  # What is minimised: the same, without a unit.
    scores: Tensor  # Each site's best.
    sound: Tensor  # A mask of the sites whose loss is finite.


def direct_loss(problem: Problem, batch: Examples, candidates: Batch, scores: Tensor) -> Tensor:
    """The negative score, which needs no labels."""
    return -scores


def hinge_loss(problem: Problem, batch: Examples, candidates: Batch, scores: Tensor) -> Tensor:
    """The paper's loss: the regret against the reference's score, where that is the better."""
    assert batch.reference_score is not None
    return hinge_regret(batch.reference_score, scores)


def imitation_loss(problem: Problem, batch: Examples, candidates: Batch, scores: Tensor) -> Tensor:
    """The mean squared error to the reference's allocation, in a measure without units."""
    errors = [v.distance(candidates[v.name], batch.reference[v.name]) for v in problem.variables]
    return torch.cat([error.reshape(*scores.shape, -1) for error in errors], -1).mean(-1)


_LOSSES = {"direct": direct_loss, "hinge": hinge_loss, "imitation": imitation_loss}


def losses(
    policy: Policy,
    batch: Examples,
    left: float = 0.0,
    rng: np.random.Generator | None = None,
    kinked: bool = False,
) -> Iterator[Loss]:
    """The loss after each stage of the network, when the share `left` of training is to come.

    The best candidate takes the loss, but for a fading share that all bear alike, which keeps
    those that are behind from never learning.
    """
    problem, recipe, site = policy.problem, policy.recipe, batch.site
    space, spread = space_at(problem, site), recipe.spread * left**2
    guided = isinstance(policy.inputs, Plan) and left > 0

    def shake(logits: Tensor) -> Tensor:
        """Fading noise on switches and choices keeps every option in play."""
        return logits + _NOISE * left * torch.randn_like(logits)

    plain = _plain_scores(problem, site, space) if recipe.loss_unit is None else None
    repair = policy.repair(site, space, relaxed=True) if problem.constraints else None
    for stage in policy.stages(site, space, shake if guided else None):
        logits = stage()
        if guided and logits.requires_grad:
            logits.register_hook(partial(_with_pull, _pull(space, logits.detach(), left), left))
        if repair is None:
            candidates = space.decode(logits.double(), relaxed=not recipe.straight_through)
        else:
            candidates, shortfall, own = repair.for_training(
                logits.double(), _EDGE_SMOOTHING * left**2 + 1e-4
            )
        if recipe.straight_through or repair:
            candidates = without_nan_gradients(candidates)
        if guided and kinked:
            rows, width = repeat(site, count(candidates)), _SMOOTHING * left**2 + 1e-3
            scores = smoothly(
                problem, 0, rows, as_rows(candidates), Smoothing(width, None, {}), rng
            )
            scores = scores.unflatten(0, (count(candidates), -1))
        else:
            scores = score_each(problem, site, candidates, rng)
        scores = _finite_or_worst(scores)
        best = scores.detach().amax(0)
        sound = best.isfinite()
        each = _LOSSES[recipe.loss](problem, batch, candidates, scores)
        unit: Tensor | float = 1.0  # Imitation's shares have none.
        if recipe.loss != "imitation":
            unit = recipe.loss_unit or 1 if plain is None else _site_unit(plain, best)
            if policy.steered and not problem.maximize and plain is not None:
                # Beams can cut a cost by decades, and what is left of it is all there is to gain.
                unit = torch.where((best < 0) & (plain < 0).all(0), (-best).clamp(max=unit), unit)
        value = _mean(each, spread)
        if repair is None:
            scaled = _mean(each / unit, spread) if isinstance(unit, Tensor) else value / unit
        else:
            each = (each / unit).nan_to_num(0, 0, 0)
            if repair.switches:
                # Behind a gate, no real variable can make up for a switch that is off.
                each = each + _PENALTY * shortfall + bool(repair.gates) * (shortfall > 0)
            else:  # Such a site may be impossible, so only its violation is worth mending.
                each = torch.where(shortfall > 0, each.detach() + shortfall, each)
            copying = _copying(repair, logits, candidates, each.detach(), shortfall > 0, spread)
            scaled = _mean(each, spread) + copying + _CENTRE * own.mean()
            sound = sound & own.isfinite() & shortfall.isfinite().all(0)
        yield Loss(value, scaled, best, sound)


def _finite_or_worst(scores: Tensor) -> Tensor:
    """A candidate with no finite score takes its site's worst, and learns nothing there."""
    if (finite := scores.isfinite()).all():
        return scores
    return torch.where(finite, scores, torch.where(finite, scores.detach(), torch.inf).amin(0))


def _pull(space: Space, logits: Tensor, left: float) -> Tensor:
    """The gradient of a loss on saturation. Noise keeps switches and choices in play without it."""
    groups, (first, last) = space.split(logits), _FREE_LOGITS
    for variable in space.variables:
        own, pulled = groups[variable.name], variable.counts or not variable.discrete
        excess = own.abs() - first - (last - first) * (1 - left) ** 2
        force = _PULL * left / own.numel() * (pulled and not variable.complex)
        groups[variable.name] = force * own.sign() * (excess / _RAMP).clamp(0, 1)
    return space.join(groups)


def _with_pull(pull: Tensor, left: float, gradient: Tensor) -> Tensor:
    """A logit that the loss still presses outwards late in training has its optimum on a bound."""
    return gradient + pull * ((gradient * pull >= 0) | (left > 0.5))


def _copying(
    repair: Repair, logits: Tensor, candidates: Batch, losses: Tensor, broken: Tensor, spread: float
) -> Tensor | float:
    """Switches and choices learn from the best candidate, as fractions can cheat a constraint."""
    space, discrete = repair.space, repair.switches
    if not discrete:
        return 0.0
    # A continuous variable can still mend a small violation. Without one, none is small.
    winner = winners(-losses - broken.double() * (len(discrete) == len(space.variables)))
    groups, errors = space.split(logits[: len(losses)].double()), []
    for v in discrete:
        smooth = v.decode(space.limits[v.name], groups[v.name], relaxed=True)
        error = v.distance(smooth, pick(candidates[v.name], winner))
        errors.append(error.reshape(*losses.shape, -1).mean(-1))
    error = torch.stack(errors).sum(0)
    return pick(error, winner).mean() + spread / 3 * error.mean()


def _mean(losses: Tensor, spread: float) -> Tensor:
    return (
        losses.mean()
        if len(losses) == 1
        else spread * losses.mean() + (1 - spread) * losses.amin(0).mean()
    )


@torch.no_grad()
def _plain_scores(problem: Problem, site: Batch, space: Space) -> Tensor:
    """The scores of two allocations that take no notice of the site."""
    logits = seeded_logits(2, 1, space.width).expand(-1, count(site), -1)
    return score_each(problem, site, space.decode(logits, relaxed=True)).nan_to_num(0, 0, 0)


def _site_unit(plain: Tensor, best: Tensor) -> Tensor:
    """How much there is to gain at each site, so that neither its scale nor a unit matters."""
    scores = torch.cat([plain, best[None]])
    span = (scores.amax(0) - scores.amin(0)).nan_to_num(0, 0, 0)
    return torch.where(span > 0, span, torch.inf)
