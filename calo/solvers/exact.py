"""The search's answer, with a bound from SCIP on how much better any other can be."""

import math

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, concat, count, put, take
from calo.core.errors import CaloError, import_extra
from calo.core.problem import Problem, space_at
from calo.core.ranking import best_reported, is_solved, reported_score, sign
from calo.core.solution import INFEASIBLE, NOT_FOUND, Solution
from calo.core.state import seeded_logits
from calo.proofs.algebra import Unprovable
from calo.proofs.program import Program, program_at
from calo.proofs.scip import Proof, prove
from calo.solvers.engine import Engine
from calo.solvers.local import gap_unit
from calo.solvers.search import search

GAP = 1e-3  # Of the objective's size. A site with a wider one gets a note.
_AIM = 0.5 * GAP
_NODES = 60_000
_TOLERANCE = 1e-5  # SCIP's own is a tenth of it, in each row.
STOPPED = "work limit reached: the bound holds, but optimality is not proven"
DROPPED = "no bound: an answer refutes SCIP's proof, so that was dropped"


@torch.no_grad()
def exact(
    problem: Problem,
    engine: Engine,
    site: Batch,
    keep: Batch | None = None,
    steps: int | None = None,
    start: Batch | None = None,
    restarts: int | None = None,
) -> Solution:
    """`steps` is the most nodes of a site's branch and bound."""
    import_extra("pyscipopt", "proof")
    if problem.bound_name in (*site, *(variable.name for variable in problem.variables)):
        raise CaloError(f"The name {problem.bound_name!r} is taken. Choose another bound_name.")
    keep, space, quiet = keep or {}, space_at(problem, site), Engine(engine.compiled)
    _program(problem, site, space.decode(seeded_logits(count(site), space.width)), keep, 0)
    found = search(problem, quiet, site, keep, restarts=restarts)
    if start:
        found = best_reported(
            problem, site, [found, search(problem, quiet, site, keep, start=start)]
        )
    scores = reported_score(problem, site, found)
    proofs = []
    for row, (size, solved) in enumerate(
        zip(gap_unit(problem, site, scores), is_solved(scores), strict=True)
    ):
        program = _program(problem, site, found, keep, row)
        proofs.append(
            prove(program, size.item(), _AIM, _NODES if steps is None else steps, bool(solved))
        )
        engine.on_progress(1)
    found = _with_scips_answers(problem, quiet, site, keep, found, scores, proofs)

    scores = reported_score(problem, site, found)
    solved, size = is_solved(scores), gap_unit(problem, site, scores)
    bound = torch.tensor([proof.bound for proof in proofs], dtype=torch.float64) + _TOLERANCE * size
    refuted = solved & (scores > bound)
    bound = torch.where(refuted, math.inf, bound)
    impossible = bound == -math.inf
    notes = {DROPPED: refuted, STOPPED: ~(refuted | impossible | (bound - scores <= GAP * size))}
    status = np.where(impossible.numpy(), INFEASIBLE, NOT_FOUND) if problem.constraints else None
    return Solution(found, sign(problem) * bound, notes, status)


def _program(problem: Problem, site: Batch, start: Batch, keep: Batch, row: int) -> Program:
    try:
        return program_at(problem, *(take(one, slice(row, row + 1)) for one in (site, start, keep)))
    except Unprovable as error:
        raise CaloError(
            f"The solver exact cannot prove anything here: {error}. Use search."
        ) from None


def _with_scips_answers(
    problem: Problem,
    engine: Engine,
    site: Batch,
    keep: Batch,
    found: Batch,
    scores: Tensor,
    proofs: list[Proof],
) -> Batch:
    """Where they seem better. They hold only to SCIP's tolerances, so the search polishes them."""
    theirs = torch.tensor([proof.score for proof in proofs], dtype=torch.float64)
    if not len(rows := (theirs > scores + _TOLERANCE * scores.abs()).nonzero()[:, 0]):
        return found
    some, kept = take(site, rows), take(keep, rows)
    entries = [proofs[row].entries or {} for row in rows]
    values = concat([{name: torch.from_numpy(one) for name, one in own.items()} for own in entries])
    for v in (v for v in problem.variables if v.name in values):
        value = torch.complex(*values[v.name].unbind(-1)) if v.complex else values[v.name]
        values[v.name] = value.round() if v.discrete and not v.complex else value
    start = space_at(problem, some).repaired(values | kept)
    polished = search(problem, engine, some, kept, start=start)
    return put(found, rows, best_reported(problem, some, [take(found, rows), polished]))
