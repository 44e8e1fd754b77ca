"""The notes on an answer that is not a local optimum, or that a time limit has cut short."""

from collections.abc import Sequence

import torch
from torch import Tensor

from calo.core.batch import Batch, count
from calo.core.deadline import CUT_SHORT
from calo.core.loops import select
from calo.core.problem import Problem, space_at
from calo.core.ranking import is_solved, reported_score
from calo.solvers.engine import Engine, rounded_names
from calo.solvers.options import NO_PATH, ROUGH, Record
from calo.solvers.search import going_on, search_options
from calo.solvers.spread import gap_unit

NOT_CONVERGED = "not converged"
# To test an answer that another method found, a local solve takes so many steps from it. It must
# not gain this share.
_STEPS, _GAIN = 32, 2e-3
# The estimate is rough, and a study counts equal notes together, so a few shares stand for all.
_PERCENTS = 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30
_SHARES_LEFT = [f"about {one}% is left to gain" for one in _PERCENTS] + ["much may be left to gain"]
_BETWEEN_SHARES = torch.tensor(_PERCENTS, dtype=torch.float64) * 3**0.5 / 100


def combined(records: Sequence[Record]) -> Record:
    """One record of several searches at the same sites: the best one's, with the work of all."""
    best = records[0]
    for other in records[1:]:
        best = select(other.merit > best.merit, other, best)._replace(
            starts=best.starts + other.starts,
            iterations=best.iterations + other.iterations,
            cut_short=best.cut_short | other.cut_short,
        )
    return best


def record_notes(record: Record, rounded: list[str]) -> dict[str, Tensor]:
    """The notes that a search's record calls for. An answer that is not feasible has its status.

    Args:
        rounded: the variables with which a function jumps.
    """
    failed = ~record.converged & is_solved(record.merit)
    notes = {CUT_SHORT: record.cut_short}
    if not rounded:
        place = torch.bucketize(record.left.contiguous(), _BETWEEN_SHARES)
        for number, words in enumerate(_SHARES_LEFT):
            notes[f"{NOT_CONVERGED}: {words}"] = failed & (place == number)
    else:
        notes[_jump_note(rounded)] = failed
    return notes


def outside_notes(
    problem: Problem, site: Batch, keep: Batch, solved: Tensor, converged: Tensor
) -> dict[str, Tensor]:
    """The notes on the feasible answers of another library's solver, which sees no jump either."""
    if rounded := rounded_names(problem, site, keep):
        return {_jump_note(rounded): solved}
    return {NOT_CONVERGED: solved & ~converged}


def _jump_note(rounded: list[str]) -> str:
    return (
        f"{NOT_CONVERGED}: a function jumps with {', '.join(rounded)}, as by floor, round or a "
        "comparison, which no gradient shows"
    )


@torch.no_grad()
def tested(problem: Problem, engine: Engine, site: Batch, answer: Batch, keep: Batch) -> Record:
    """The record of answers that no search has found, and which so have no multipliers.

    Their optimality is the share that a short local solve gains.
    """
    merit, record = reported_score(problem, site, answer), Record.empty(count(site))
    fixed = {v.name: answer[v.name] for v in problem.variables if v.discrete} | keep
    if len(fixed) == len(problem.variables):
        return record._replace(merit=merit)
    space = space_at(problem, site)
    options = going_on(search_options(problem, site, space, _STEPS, 1), space, answer, 1)
    options = options.with_all(tolerance=ROUGH, path=NO_PATH, monotone=False)
    _, found = engine.quietly()(problem, site, fixed, options)
    gain = (found.merit - merit).nan_to_num(0).clamp(min=0) / gap_unit(problem, site, merit)
    return record._replace(
        merit=merit, converged=gain <= _GAIN, optimality=gain, left=gain, cut_short=found.cut_short
    )
