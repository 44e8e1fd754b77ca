"""The table that users get back: their own columns, then the results."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from calo.core.batch import Batch, chunks, concat, count, take
from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.solution import Solution
from calo.files.headers import words
from calo.files.sites import SiteTable
from calo.files.table import TEXT


def site_columns(problem: Problem, site: Batch) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for parameter in problem.parameters:
        values = site[parameter.name].long() if parameter.integer else site[parameter.name]
        names = parameter.columns(values.shape[1:])
        columns |= zip(names, values.reshape(len(values), -1).T.numpy(), strict=True)
    return columns


def result_columns(problem: Problem, site: Batch, solution: Solution) -> dict[str, np.ndarray]:
    allocation, sizes = solution.allocation, problem._sizes(site)
    columns: dict[str, np.ndarray] = {}
    for budget in problem.budgets:
        parts = allocation[budget.name].long() if budget.integer else allocation[budget.name]
        columns |= dict(zip(budget.columns(sizes), parts.T.numpy(), strict=True))
    columns[problem.objective_name] = problem.evaluate(site, allocation).numpy()
    columns |= {k: v.numpy() for k, v in _by_chunks(problem.outputs, site, allocation).items()}
    notes = _by_chunks(problem.notes, site, allocation) | solution.notes
    columns["notes"] = _note_texts(notes, count(site))
    if solution.bound is not None:
        columns[problem.bound_name] = solution.bound.numpy()
    return columns


@torch.no_grad()
def _by_chunks(function: Any, site: Batch, allocation: Batch) -> Batch:
    if function is None:
        return {}
    return concat([function(take(site, rows), take(allocation, rows)) for rows in chunks(site)])


def _note_texts(notes: dict[str, Tensor], sites: int) -> np.ndarray:
    """Each site's notes as one text. Sites with the same notes share the string."""
    texts, codes = [""], np.zeros(sites, dtype=np.int64)
    for note, mask in notes.items():
        if mask.any():
            codes, kinds = pd.factorize(2 * codes + mask.numpy())
            texts = [
                "; ".join(filter(None, [texts[kind // 2], note * (kind % 2)])) for kind in kinds
            ]
    return np.array(texts, dtype=object)[codes]


def result_frame(problem: Problem, sites: SiteTable, solution: Solution) -> pd.DataFrame:
    """An earlier solve's results are replaced. Other columns with a result's name are renamed."""
    table, results = sites.table, result_columns(problem, sites.site, solution)
    sound = problem.feasible(sites.site, solution.allocation).numpy()
    for values in results.values():
        if values.dtype.kind == "f":
            sound &= np.isfinite(values)
    if not sound.all():
        raise CaloError(
            f"The solver found no feasible, finite result for {(~sound).sum():,} of the sites, the "
            f"first in row {table.rows[~sound][0]}. Check its values, or try another solver."
        )

    sizes, own = problem._sizes(sites.site), [words(header) for header in table.headers]
    parts = {b.name: {words(column) for column in b.columns(sizes)} for b in problem.budgets}
    replaced = {column for name in sites.kept for column in parts[name]}
    if set().union(*parts.values(), [words(problem.objective_name)]) <= set(own):
        replaced = {words(name) for name in [*results, problem.bound_name]}
    named = []
    for header, plain, column in zip(table.headers, own, table.columns, strict=True):
        if plain not in replaced:
            if header in results:
                while header in table.headers:
                    header = f"input_{header}"
            named.append((header, column.astype(object) if column.dtype == TEXT else column))
    named += results.items()
    frame = pd.DataFrame(dict(enumerate(_unchanged(column) for _, column in named)), copy=False)
    frame.columns = [header for header, _ in named]
    return frame if table.index is None else frame.set_axis(table.index)


def _unchanged(column: Any) -> Any:
    """pandas would look for a type that fits all objects, and overflow on a vast integer."""
    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith(
        ("mixed", "integer")
    )
    return pd.Series(column, dtype=object) if mixed else column
