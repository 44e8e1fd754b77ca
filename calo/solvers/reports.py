"""What Python reports of an answer under hidden parameters: its scores, its status and notes."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from calo.constraints.proof import declared_impossible
from calo.constraints.status import violation_notes
from calo.core.batch import Batch, concat, count, slices, take
from calo.core.deadline import time_limit
from calo.core.problem import error_name, space_at
from calo.core.solution import FEASIBLE, INFEASIBLE, NOT_FOUND, Solution
from calo.files.results import OUTPUT, Arrays
from calo.hidden.draws import BLOCK, Purpose
from calo.hidden.reduction import Reduction
from calo.hidden.sampled import Condition
from calo.solvers.engine import Engine
from calo.solvers.levels import with_adapting
from calo.solvers.notes import UNRESOLVED
from calo.solvers.scoring import (
    Scores,
    plain_constraints,
    scored,
    scoring_draws,
    true_values,
    with_one_draw,
)
from calo.solvers.uncertain import check_hidden

ESTIMATED = "the objective is the model's own estimate"
RARE_DRAWS = f"{UNRESOLVED}: it rests on draws that are rarer than those taken"
_UNMET = "in some draws, the answer lies beyond a pole or has no finite objective"


@torch.no_grad()
@time_limit(None)
def hidden_scores(
    reduction: Reduction, site: Batch, values: Batch, compiled: bool | None, brief: bool = False
) -> Scores:
    check_hidden(reduction, site, False)
    return scored(reduction, Engine(compiled).run, site, values, brief)


@torch.no_grad()
def hidden_arrays(
    reduction: Reduction, given: Batch, solution: Solution, compiled: bool | None
) -> tuple[Arrays, dict[str, Tensor], np.ndarray | None, np.ndarray]:
    """The results; the masks of the notes; and each site's status with a note on what it breaks."""
    problem, values = reduction.reported, solution.allocation
    scores, site = hidden_scores(reduction, given, values, compiled), reduction.prepared(given)
    results = values | {problem.objective_name: scores.objective, error_name(problem): scores.error}
    means = partial(_means, reduction, site | true_values(reduction, given), values, compiled)
    results |= {k + OUTPUT * (k in values): v for k, v in means(problem.outputs).items()}
    notes = score_notes(reduction, given, values, compiled, scores.unresolved)
    arrays = {name: one.resolve_conj().numpy() for name, one in results.items()}
    texts = np.full(count(site), "", object)
    if not problem.constraints:
        return arrays, notes | {_UNMET: scores.unmet > 0}, None, texts
    missed = np.where(declared_impossible(problem, site), INFEASIBLE, NOT_FOUND)
    if len(rows := (~scores.feasible).nonzero()[:, 0]):
        own = Scores(*(one[rows] for one in scores))
        texts[rows.numpy()] = _broken(reduction, take(site, rows), take(values, rows), own)
    return arrays, notes, np.where(scores.feasible, FEASIBLE, missed).astype(object), texts


@torch.no_grad()
def score_notes(
    reduction: Reduction, given: Batch, values: Batch, compiled: bool | None, unresolved: Tensor
) -> dict[str, Tensor]:
    """The problem's own notes where they hold in most draws, and those on the objective's value."""
    known, notes = true_values(reduction, given), {RARE_DRAWS: unresolved}
    site = reduction.prepared(given) | known
    shares = _means(reduction, site, values, compiled, reduction.declared.notes)
    if reduction.joint and not known:
        notes[ESTIMATED] = torch.ones_like(unresolved)
    return {text: share > 0.5 for text, share in shares.items()} | notes


def _means(
    reduction: Reduction,
    site: Batch,
    values: Batch,
    compiled: bool | None,
    function: Callable | None,
) -> Batch:
    """The means of a function's named results, over one set of draws."""
    if function is None:
        return {}
    on_draws, draws, parts = reduction.on_draws, 8 * BLOCK, []
    run = Engine(compiled).run
    for rows in slices(count(site), reduction.sites_at_once(site, draws)):
        drawn = scoring_draws(reduction, take(site, rows), 0, draws)
        every = with_adapting(reduction, run, drawn, take(values, rows))
        found = function(on_draws.rows(drawn), on_draws.value_rows(drawn, every))
        parts.append({k: (1.0 * v).unflatten(0, (-1, draws)).mean(1) for k, v in found.items()})
    return concat(parts)


def _broken(reduction: Reduction, site: Batch, values: Batch, scores: Scores) -> list[str]:
    """For each of these sites, a note on a constraint that it does not meet."""
    plain, texts = plain_constraints(reduction), [""] * count(site)
    if plain:
        rows, space = with_one_draw(reduction, site), space_at(reduction.reported, site)
        problem = replace(reduction.revealed, constraints=plain, variables=space.variables)
        notes = zip(
            violation_notes(problem, rows, values), problem.feasible(rows, values), strict=True
        )
        texts = ["" if holds else text for text, holds in notes]
    drawn = reduction.with_draws(take(site, slice(1)), Purpose.SCORING, 0, 1)
    labels = [
        (one.constraint.name + (str([i + 1 for i in index]) if index else ""), one)
        for one in reduction.checked
        for index in itertools.product(
            *map(range, reduction.on_draws.margins(one, drawn, take(values, slice(1)))[0].shape[2:])
        )
    ]
    for row, text in enumerate(texts):
        shortfall, entry = scores.shortfalls[row].max(0)
        if not text and scores.unmet[row] > 0:
            texts[row] = (
                f"nothing feasible was found in {100 * scores.unmet[row]:.3g}% of the draws"
            )
        elif not text and shortfall > 0:
            texts[row] = _worded(*labels[int(entry)], scores.estimates[row, entry].item())
    return texts


def _worded(label: str, condition: Condition, estimate: float) -> str:
    if (allowed := condition.constraint.outage) is None:
        side = "above" if estimate * condition.way > 0 else "below"
        text, holds = f"the mean of {label} is {abs(estimate):.3g} {side} its bound", estimate > 0
    else:
        text = (
            f"{label} fails in {100 * estimate:.3g}% of the fresh draws, "
            f"where {100 * allowed:g}% may"
        )
        holds = estimate < allowed
    return text + ", which is too near to confirm" * holds
