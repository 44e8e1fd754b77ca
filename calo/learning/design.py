"""The network and the recipe that follow from a problem's declaration."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch

from calo.core.batch import Batch, count, repeat, take, values_per_site
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved
from calo.core.scenario import Ranges
from calo.core.sizes import lengths
from calo.core.state import seeded_logits
from calo.networks.plan import Plan, channels, make_plan
from calo.networks.policy import is_complex
from calo.networks.recipe import AUTO, Recipe
from calo.networks.scaling import is_default
from calo.networks.structure import Structure
from calo.solvers.local import Effort, Local
from calo.solvers.multistart import ROUGH

_DENSE = {
    "depth": 3,
    "width": 64,
    "candidates": 1,
    "spread": 0.05,
    "batch_size": 256,
    "epochs": 20,
    "fresh_steps": 400,
}
_EPOCHS, _MOST_STEPS = 10, 3000
# Training's cost is estimated, never timed, so that a seed always gives the same model. Its unit
# is about a millisecond on a slow core.
_WORK = 95_000
_PROBING_STEPS = 60


def design(
    problem: Problem, recipe: Recipe, sites: list[Batch], ranges: Ranges
) -> tuple[Recipe, Plan | None]:
    """The recipe with its open keys filled in, and the plan of a network with shared weights."""
    sizes = space_at(problem, sites[0]).sizes
    if not is_default(problem, recipe) or not all(channels(v, sizes) for v in problem.variables):
        return _filled(recipe, _DENSE), None
    plan = make_plan(problem, sites, ranges)
    if _unrelated(problem, plan):
        width = min(256, max(64, 2 ** math.ceil(math.log2(space_at(problem, sites[0]).width))))
        return _filled(recipe, _DENSE | {"depth": 2, "width": width, "batch_size": 128}), None
    structure = Structure(problem, plan)
    recipe = _filled(recipe, _shape(problem, structure, sites[0]))
    spaces = [space_at(problem, site) for site in sites]
    states = sum(math.prod(lengths(n, s.sizes)) for n in structure.nodes for s in spaces) / len(
        sites
    )
    values = sum(
        values_per_site(site) + s.width for site, s in zip(sites, spaces, strict=True)
    ) / len(sites)
    if is_complex(problem):
        fixed = 25.0 * recipe.depth * (1 + len(problem.variables))
        each = 0.0015 * recipe.depth * recipe.candidates * values
    else:
        fixed = 8 + 0.55 * recipe.depth * (
            len(structure.nodes) + len(structure.links) + len(structure.edges)
        )
        each = 4e-5 * states * recipe.width * recipe.depth + 1e-4 * recipe.candidates * values
    if problem.constraints:
        fixed, each = fixed + 8, each + 2e-4 * recipe.candidates * values
    # Calls cost the same for any batch, so a batch may take a third as long as they do.
    recipe = _filled(
        recipe, {"batch_size": min(128, max(4, 2 ** round(math.log2(fixed / 3 / each))))}
    )
    steps = min(_MOST_STEPS, _WORK / (fixed + each * recipe.batch_size))
    return _filled(recipe, {"epochs": _EPOCHS, "fresh_steps": max(4, round(steps / _EPOCHS))}), plan


def _unrelated(problem: Problem, plan: Plan) -> bool:
    """Whether inputs and decisions lie along different axes, with nothing to share weights on."""
    given, decided = (
        {size for part in parts for size in plan.shared(part.shape)}
        for parts in (problem.parameters, problem.variables)
    )
    asymmetric = len(plan.indexed) == len(plan.axes)
    plain = not (plan.varying or is_complex(problem) or any(v.discrete for v in problem.variables))
    return bool(given and decided) and not given & decided and asymmetric and plain


def _filled(recipe: Recipe, chosen: dict[str, Any]) -> Recipe:
    return replace(
        recipe, **{k: chosen[k] for k, v in asdict(recipe).items() if v == AUTO and k in chosen}
    )


def _shape(problem: Problem, structure: Structure, site: Batch) -> dict[str, Any]:
    """Wider for more quantities, deeper where indices act on each other."""
    parts: list[Any] = [*problem.parameters, *problem.variables]
    quantities = sum(structure.plan.folded(part.shape) for part in parts)
    width = min(64, 8 * math.ceil(quantities / 3))
    discrete = any(variable.discrete for variable in problem.variables)
    if is_complex(problem):
        return {"depth": 6, "width": 16, "candidates": 4, "spread": 1.0}
    candidates = 16 if discrete else 8 if _several_optima(problem, site) else 1
    if candidates == 1 and not structure.edges:
        depth = 2 if width == 8 else 3
    else:
        depth, width = 5 if structure.edges and len(structure.nodes[-1]) == 1 else 3, max(16, width)
    if problem.constraints:  # Answers then lie on curved bounds, and a centre must be found too.
        depth, width = max(4, depth), max(32, width)
    return {"depth": depth, "width": width, "candidates": candidates, "spread": 0.3}


@torch.no_grad()
def _several_optima(problem: Problem, site: Batch) -> bool:
    site = take(site, slice(32))
    local, space = Local.at(problem, repeat(site, 3), {}), space_at(problem, site)
    logits = space.split(seeded_logits(3, count(site), space.width).flatten(0, 1))
    limits = _PROBING_STEPS * (1 + 4 * bool(problem.constraints)), ROUGH, -torch.inf
    effort = Effort(*(torch.full_like(local.scale, limit) for limit in limits))
    scores = local.climb(logits, 0, effort).merit.view(3, -1)
    spans = (scores.amax(0) - scores.amin(0)) / local.scale[: count(site)]
    spans = spans[is_solved(scores).all(0)]
    return len(spans) > 0 and bool(spans.quantile(0.75) > 0.05)
