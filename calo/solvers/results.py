"""From a solver's allocations to all that is reported: objective, outputs, status and notes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from calo.constraints.status import judge
from calo.core.batch import Batch, chunks, concat, count, take
from calo.core.errors import CaloError
from calo.core.problem import Problem, judging_at, space_at
from calo.core.ranking import is_solved
from calo.core.solution import FEASIBLE, INFEASIBLE, Solution
from calo.files.results import DETAILS, OUTPUT, Arrays
from calo.files.sites.reader import Group
from calo.hidden.reduction import reduction_of
from calo.solvers.options import Record, Searched
from calo.solvers.reports import hidden_arrays


def result_tensors(problem: Problem, site: Batch, allocation: Batch) -> tuple[Batch, Batch]:
    """The variables, the objective and further outputs; and the masks of the problem's notes."""
    results = {variable.name: allocation[variable.name] for variable in problem.variables}
    results[problem.objective_name] = problem.evaluate(site, allocation)
    for name, values in by_chunks(problem.outputs, site, allocation).items():
        # Tables tell an output from a variable of the same name by their columns.
        results[f"{name}{OUTPUT}" if name in allocation else name] = values
    return results, by_chunks(problem.notes, site, allocation)


def require_details(problem: Problem, solver: str) -> None:
    """Refuse details that this solver has not, or whose columns would replace the problem's own."""
    if solver not in ("search", "auto"):
        raise CaloError(f"Only the solvers search and auto have details, and not {solver!r}.")
    own = [variable.name for variable in problem.variables] + [problem.objective_name]
    _require_free(own)


def _require_free(names: Iterable[str]) -> None:
    for name in set(names) & set(DETAILS):
        raise CaloError(f"The details have a column {name!r}, and so has the problem. Rename that.")


def _detail_arrays(solution: Solution, sites: int) -> Arrays:
    """An answer that the search had no part in has taken no starts."""
    record = (isinstance(solution, Searched) and solution.record) or Record.empty(sites)
    counts = {name: getattr(record, name).long().numpy() for name in DETAILS[:-1]}
    optimality = torch.where(is_solved(record.merit), record.optimality, torch.inf)
    return counts | {"optimality": optimality.numpy()}


def result_arrays(
    problem: Problem,
    site: Batch,
    solution: Solution,
    compiled: bool | None = None,
    details: bool = False,
) -> Arrays:
    status = violations = None
    if reduction := reduction_of(problem):
        arrays, notes, status, violations = hidden_arrays(reduction, site, solution, compiled)
    else:
        results, notes = result_tensors(problem, site, solution.allocation)
        arrays = {name: values.resolve_conj().numpy() for name, values in results.items()}
        if problem.constraints:
            status, violations = judge(problem, site, solution)
    texts = note_texts(notes | solution.notes, count(site))
    if status is not None and violations is not None:
        arrays["status"], texts = status, _joined(violations, texts)
    arrays["notes"] = texts
    if solution.bound is not None:
        arrays[problem.bound_name] = solution.bound.numpy()
    if details:
        _require_free(arrays)
        arrays |= _detail_arrays(solution, count(site))
    return arrays


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + np.where((first != "") & (second != ""), "; ", "").astype(object) + second


def group_arrays(
    problem: Problem, group: Group, solution: Solution | None, compiled: bool | None, details: bool
) -> tuple[Arrays, np.ndarray]:
    """The results of a group's sites, and which are sound. A refused site's are blank."""
    site, solved = group.site, group.solvable
    if solution is None:  # Any allocation shows what the results look like.
        site = take(site, slice(1))
        space = space_at(problem, site)
        any_one = space.decode(torch.zeros(1, space.width, dtype=torch.float64))
        solution = Solution({name: value.nan_to_num(0, 0, 0) for name, value in any_one.items()})
    else:
        site = site if solved.all() else take(site, torch.from_numpy(solved))
        solution.notes |= {k: torch.from_numpy(v[solved]) for k, v in group.placing.gaps().items()}
    arrays = result_arrays(problem, site, solution, compiled, details)
    finite = np.ones(count(site), bool)
    # These two are infinite where nothing is known.
    endless = [problem.bound_name] * (solution.bound is not None) + ["optimality"] * details
    for values in (v for k, v in arrays.items() if v.dtype.kind in "fc" and k not in endless):
        finite &= np.isfinite(values).reshape(len(finite), -1).all(1)
    if problem.constraints:
        finite |= arrays["status"] != FEASIBLE
    elif is_beyond := judging_at(problem, site).is_beyond:
        finite &= ~is_beyond(site, solution.allocation).numpy()
    good = finite & space_at(problem, site).feasible(solution.allocation).numpy()
    if group.refusals is None:
        return arrays, good
    if not problem.constraints:
        notes = {"notes": arrays.pop("notes")}
        arrays |= {"status": np.full(len(good), FEASIBLE, object)} | notes
    if solved.all():
        return arrays, good
    blanks, sound = (
        {"status": np.full(len(solved), INFEASIBLE, object), "notes": group.refusals},
        ~solved,
    )
    sound[solved] = good[: solved.sum()]
    for name, values in arrays.items():
        shape = len(solved), *values.shape[1:]
        arrays[name] = blanks.get(
            name, np.full(shape, np.nan, np.result_type(values.dtype, float))
        ).copy()
        arrays[name][solved] = values[: solved.sum()]
    return arrays, sound


@torch.no_grad()
def by_chunks(function: Any, site: Batch, allocation: Batch) -> Batch:
    if function is None:
        return {}
    return concat([function(take(site, rows), take(allocation, rows)) for rows in chunks(site)])


def note_texts(notes: dict[str, Tensor], sites: int) -> np.ndarray:
    """Each site's notes as one text. Sites with the same notes share the string."""
    texts, codes = [""], np.zeros(sites, dtype=np.int64)
    for note, mask in notes.items():
        if mask.any():
            codes, kinds = pd.factorize(2 * codes + mask.numpy())
            texts = [
                "; ".join(filter(None, [texts[kind // 2], note * (kind % 2)])) for kind in kinds
            ]
    return np.array(texts, dtype=object)[codes]
