"""The search's answer, with a bound from SCIP on how much better any other can be."""

import math

import numpy as np
import torch
from torch import Tensor

from calo.core.batch import Batch, concat, count, put, take
from calo.core.deadline import CUT_SHORT, is_overdue, share_of_time, time_limit
from calo.core.errors import CaloError, import_extra
from calo.core.problem import Problem, space_at
from calo.core.ranking import best_reported, is_solved, reported_score, sign
from calo.core.solution import INFEASIBLE, NOT_FOUND, Solution
from calo.core.state import seeded_logits
from calo.proofs.algebra import Unprovable, Unsound
from calo.proofs.check import checked_score
from calo.proofs.formulation import Formulation, formulation_at
from calo.proofs.scip import Proof, prove
from calo.solvers.engine import Engine
from calo.solvers.search import search
from calo.solvers.spread import gap_unit

GAP = 1e-3  # Of the objective's size. A site with a wider one gets a note.
_AIM = 0.5 * GAP  # The rest is room for the tolerances.
_NODES = 60_000  # Enough for the small problems of the benchmarks.
_ROUNDS = 3  # A better answer narrows the ranges, and so a proof that was too wide starts over.
_SEARCH_SHARE = 0.25  # Of a time limit.
_BETTER = 1e-5  # Of the score.
STOPPED = "work limit reached: the bound holds, but optimality is not proven"
WIDE = "gap not closed: the bound holds, but the terms span more decades than SCIP resolves"
_REFUTED = "an answer refutes SCIP's proof, so that was dropped"
DROPPED = f"no bound: {_REFUTED}"
_EXHAUSTED = "the work limit was reached before one was found"
_ENDLESS = "a variable or a term has no finite range"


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
    """The search's answers with proven bounds. `steps` is the most nodes at a site."""
    import_extra("pyscipopt", "proof")
    if problem.bound_name in (*site, *(variable.name for variable in problem.variables)):
        raise CaloError(f"The name {problem.bound_name!r} is taken. Choose another bound_name.")
    keep, space, quiet = keep or {}, space_at(problem, site), Engine(engine.compiled)
    _formulation(problem, site, space.decode(seeded_logits(count(site), space.width)), keep, 0)
    with share_of_time(_SEARCH_SHARE):
        found = search(problem, quiet, site, keep, restarts=restarts)
    if start:
        found = best_reported(
            problem, site, [found, search(problem, quiet, site, keep, start=start)]
        )
    proofs: dict[int, Proof] = {}
    overdue = np.zeros(count(site), bool)
    rows, nodes = torch.arange(count(site)), _NODES if steps is None else steps
    for turn in range(_ROUNDS):
        some, kept, before = (take(one, rows) for one in (site, keep, found))
        scores = reported_score(problem, some, before)
        sizes = torch.where(
            is_solved(scores) & (scores != 0), scores.abs(), gap_unit(problem, some, scores)
        )
        each = zip(rows.tolist(), scores, sizes.tolist(), strict=True)
        for done, (row, score, size) in enumerate(each):
            known = score.item() if is_solved(score) else -math.inf
            with share_of_time(1 / (len(rows) - done)):
                proofs[row] = _proof(problem, site, found, keep, row, known, size, nodes)
                overdue[row] = is_overdue()
            engine.on_progress(turn == 0)
        own = [proofs[row] for row in rows.tolist()]
        found = put(
            found, rows, _with_scips_answers(problem, quiet, some, kept, before, scores, own)
        )
        after = reported_score(problem, some, take(found, rows))
        again = [
            now > score + GAP * abs(now) and _note(proof, now) not in ("", STOPPED)
            for proof, score, now in zip(own, scores.tolist(), after.tolist(), strict=True)
        ]
        if not len(rows := rows[torch.tensor(again) & is_solved(after)]):
            break

    scores = reported_score(problem, site, found)
    best = torch.where(is_solved(scores), scores, -math.inf).tolist()
    texts = np.array([_note(proofs[row], score) for row, score in enumerate(best)])
    bound = np.where(texts == DROPPED, math.inf, [proofs[row].bound for row in range(len(texts))])
    notes = {str(text): torch.from_numpy(texts == text) for text in np.unique(texts) if text}
    if (cut_short := overdue & (texts != "")).any():
        notes[CUT_SHORT] = torch.from_numpy(cut_short)
    status = np.where(bound == -math.inf, INFEASIBLE, NOT_FOUND) if problem.constraints else None
    return Solution(found, sign(problem) * torch.from_numpy(bound), notes, status)


def _proof(
    problem: Problem,
    site: Batch,
    start: Batch,
    keep: Batch,
    row: int,
    known: float,
    size: float,
    nodes: int,
) -> Proof:
    """The proof at one site, if its translation agrees with torch and no test point refutes it."""
    formulation, rows = _formulation(problem, site, start, keep, row), slice(row, row + 1)
    try:
        met = checked_score(problem, take(site, rows), take(keep, rows), formulation)
    except Unsound as error:
        return Proof(math.inf, obstacle=str(error))
    proof = prove(formulation, known, size, _AIM, nodes)
    return proof._replace(bound=math.inf, obstacle=_REFUTED) if met > proof.bound else proof


def _note(proof: Proof, score: float) -> str:
    """What a site's proof leaves open, beside an answer with this score."""
    if score > proof.bound:
        return DROPPED
    if proof.bound == math.inf:
        return f"no bound: {proof.obstacle or (_EXHAUSTED if proof.stopped else _ENDLESS)}"
    if proof.bound == -math.inf or (score > -math.inf and proof.bound - score <= GAP * abs(score)):
        return ""
    return STOPPED if proof.stopped else WIDE


@time_limit(None)
def _formulation(problem: Problem, site: Batch, start: Batch, keep: Batch, row: int) -> Formulation:
    try:
        return formulation_at(
            problem, *(take(one, slice(row, row + 1)) for one in (site, start, keep))
        )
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
    """The answers, with SCIP's where those seem better. The search polishes them first."""
    theirs = torch.tensor([proof.score for proof in proofs], dtype=torch.float64)
    if not len(rows := (theirs > scores + _BETTER * scores.abs()).nonzero()[:, 0]):
        return found
    some, kept = take(site, rows), take(keep, rows)
    entries = [proofs[row].entries or {} for row in rows]
    values = concat([{name: torch.from_numpy(one) for name, one in own.items()} for own in entries])
    for v in (v for v in problem.variables if v.name in values):
        value = torch.complex(*values[v.name].unbind(-1)) if v.complex else values[v.name]
        values[v.name] = value.round() if v.discrete and not v.complex else value
    start = space_at(problem, some).repaired(values | kept)
    polished = search(problem, engine, some, kept, start=start)
    return put(found, rows, best_reported(problem, some, [take(found, rows), start, polished]))
