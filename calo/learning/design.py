"""The network and the recipe that follow from a problem's declaration."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch

from calo.analysis.structure import structure as function_structure
from calo.beams.known import layouts_at
from calo.beams.layout import BeamLayout
from calo.constraints.caps import find_gates, real_gates_at
from calo.core.batch import Batch, count, repeat, take, values_per_site
from calo.core.deadline import share_of_time
from calo.core.parameter import size_names
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved
from calo.core.scenario import Ranges
from calo.core.state import seeded_logits
from calo.learning.cost import step_cost_ms
from calo.networks.balancing import find_balance
from calo.networks.beams import crowded
from calo.networks.plan import Plan, channels, make_plan
from calo.networks.policy import is_complex
from calo.networks.recipe import AUTO, Recipe
from calo.networks.scaling import is_default
from calo.networks.structure import Structure
from calo.solvers.engine import Engine
from calo.solvers.options import NO_MOVES, NO_PATH, ROUGH
from calo.solvers.search import search_options, starting_from
from calo.solvers.spread import size_of, spread_and_mean

_DENSE = {
    "depth": 3,
    "width": 64,
    "candidates": 1,
    "spread": 0.05,
    "batch_size": 256,
    "epochs": 20,
    "fresh_steps": 400,
}
_PROBED_VALUES = 400_000  # Of the local solves that look for several optima.
_EPOCHS, _MOST_STEPS = 10, 3000
_WORK_MS = 65_000  # Of training without a time limit, as `step_cost_ms` counts it.
_ENDLESS_STEPS = 100_000  # Of an epoch that is to end by the clock.
_PROBING_SHARE = 0.05  # Of a time limit.
_PROBED = 16, 128  # Sites: of a large problem, and of a small one.
_PROBING_STEPS = 60, 256  # Without and with ridges.
# The share that one local solve must lose to the best of three. Rounds make a candidate dearer.
_WORTH_CANDIDATES = 0.004, 0.02
_STAGES = 3  # Of rounds, after beams have been steered.


def design(
    problem: Problem, recipe: Recipe, sites: list[Batch], ranges: Ranges
) -> tuple[Recipe, Plan | None]:
    """The recipe with its open keys filled in, and the plan of a network with shared weights."""
    sizes = space_at(problem, sites[0]).sizes
    recipe = _filled(recipe, {"fresh_steps": _ENDLESS_STEPS} if recipe.seconds else {})
    recipe = _filled(recipe, {} if is_default(problem, recipe) else {"local_steps": 0})
    if not is_default(problem, recipe) or not all(channels(v, sizes) for v in problem.variables):
        return _filled(recipe, _DENSE), None
    plan = make_plan(problem, sites, ranges)
    if _unrelated(problem, plan):
        width = min(256, max(64, 2 ** math.ceil(math.log2(space_at(problem, sites[0]).width))))
        return _filled(recipe, _DENSE | {"depth": 2, "width": width, "batch_size": 128}), None
    largest = {**sizes, **{k: round(ranges[k][1]) for k in size_names(problem.parameters)}}
    real_gates = real_gates_at(problem, largest, sites[0])
    gated = bool(find_gates(problem, largest, real_gates))
    plan = replace(plan, gated=gated, real_gates=real_gates)
    if not is_complex(problem):
        plan = replace(plan, balance=find_balance(problem, sites[0]))
    if layouts := layouts_at(problem, largest):
        recipe, plan = _approach(problem, recipe, plan, layouts, sites)
    recipe = _filled(recipe, _shape(problem, Structure(problem, plan), sites[0]))
    if AUTO in (recipe.batch_size, recipe.fresh_steps):
        middle = sorted(sites, key=values_per_site)[len(sites) // 2]
        recipe = _within_work(recipe, *step_cost_ms(problem, recipe, plan, ranges, middle))
    return _filled(recipe, {"epochs": _EPOCHS}), plan


def _within_work(recipe: Recipe, fixed_ms: float, each_ms: float) -> Recipe:
    """A batch that takes a third as long as the calls do, or more if the most steps leave room."""
    spare_ms = max(fixed_ms / 3, (_WORK_MS / _MOST_STEPS - fixed_ms) / 2**0.5)
    sites = min(128, max(4, 2 ** round(math.log2(spare_ms / each_ms))))
    recipe = _filled(recipe, {"batch_size": sites})
    steps = min(_MOST_STEPS, _WORK_MS / (fixed_ms + each_ms * recipe.batch_size))
    return _filled(recipe, {"fresh_steps": max(4, round(steps / _EPOCHS))})


def _approach(
    problem: Problem, recipe: Recipe, plan: Plan, layouts: list[BeamLayout], sites: list[Batch]
) -> tuple[Recipe, Plan]:
    """A lone group of columns, each with its row, needs no rounds; and one pass if they are few."""
    met = [cap.constraint for one in layouts for cap, _ in one.caps]
    numbers = [one.levels.tap.function for one in layouts if one.levels]
    solved = all(c in met or n + 1 in numbers for n, c in enumerate(problem.constraints))
    form, source = layouts[0].form, layouts[0].source
    shapes = [form.lengths(space_at(problem, s).shapes(0)[layouts[0].name][1:]) for s in sites]
    square = source is None or source.shape == (1, max(columns for *_, columns in shapes))
    plain = len(problem.variables) == 1 and solved and square and not (form.combined or form.scaled)
    crowds = [not plain or crowded(antennas, columns) for _, antennas, columns in shapes]
    moving = [v for v in problem.variables if any(v.name in one.moving for one in layouts)]
    several = len(problem.variables) > len(layouts) and _several_optima(problem, sites[0])
    recipe = _filled(
        recipe,
        {"depth": 3 if any(crowds) and not moving else 1, "candidates": 16 if several else 1},
    )
    return recipe, replace(
        plan,
        beams={one.name: one.form for one in layouts},
        passes=not any(variable.complex for variable in moving),
        stages=0 if plain else _STAGES - several,
        centre=not solved or recipe.candidates > 1,
        relative=[p.name for p in problem.parameters if p.relative],
        brief=any(crowds) and not all(crowds),
    )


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
        several = not structure.plan.beams and _several_optima(problem, site)
        return {
            "depth": 6 if several else 3,
            "width": 16,
            "candidates": 4 if several else 1,
            "spread": 1.0,
        }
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
    """Whether local solves end far enough apart for several candidates to pay."""
    starts, width = 3, space_at(problem, site).width
    affordable = _PROBED_VALUES // (starts * (values_per_site(site) + 8 * width))
    copies = repeat(take(site, slice(min(max(affordable, _PROBED[0]), _PROBED[1]))), starts)
    space = space_at(problem, copies)
    logits = seeded_logits(starts, count(copies) // starts, width).flatten(0, 1)[None]
    ridges = bool(problem.constraints) or function_structure(problem, site).kinked
    options = search_options(problem, copies, space, _PROBING_STEPS[ridges], 1)
    options = starting_from(options, space, logits, space.decode(logits))
    options = options.with_all(tolerance=ROUGH, path=NO_PATH, moves=NO_MOVES, monotone=False)
    with share_of_time(_PROBING_SHARE):  # So few steps would not repay a build.
        merits = Engine(compiled=False).run(problem, copies, {}, options)[1].merit
    scores, solved = merits.view(starts, -1), is_solved(merits).view(starts, -1).all(0)
    sizes = size_of(merits, *spread_and_mean(problem, copies))
    losses = (scores.amax(0) - scores) / sizes.view(starts, -1).amax(0)
    return bool(solved.any() and losses[:, solved].mean() > _WORTH_CANDIDATES[is_complex(problem)])
