"""What users get back: arrays by name, or a table of their own columns and then the results."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from calo.constraints.status import judge
from calo.core.batch import Batch, chunks, concat, count, take
from calo.core.errors import CaloError
from calo.core.problem import Problem, sizes_at, space_at
from calo.core.sizes import Shape, Sizes, entry_names, lengths
from calo.core.solution import FEASIBLE, INFEASIBLE, Solution
from calo.files.headers import HeaderMatcher, words
from calo.files.sites import Group, SiteTable
from calo.files.table import TEXT

Arrays = dict[str, np.ndarray]
_OUTPUT = "_output"


def site_columns(problem: Problem, site: Batch) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for parameter in problem.parameters:
        values = site[parameter.name].numpy()
        columns |= _columns(parameter.columns(values.shape[1:]), values, parameter.integer)
    return columns


def result_tensors(problem: Problem, site: Batch, allocation: Batch) -> tuple[Batch, Batch]:
    """The variables, the objective and further outputs; and the masks of the problem's notes."""
    results = {variable.name: allocation[variable.name] for variable in problem.variables}
    results[problem.objective_name] = problem.evaluate(site, allocation)
    for name, values in _by_chunks(problem.outputs, site, allocation).items():
        # Tables tell an output from a variable of the same name by their columns.
        results[f"{name}{_OUTPUT}" if name in allocation else name] = values
    return results, _by_chunks(problem.notes, site, allocation)


def result_arrays(problem: Problem, site: Batch, solution: Solution) -> Arrays:
    results, notes = result_tensors(problem, site, solution.allocation)
    arrays = {name: values.resolve_conj().numpy() for name, values in results.items()}
    texts = _note_texts(notes | solution.notes, count(site))
    if problem.constraints:
        arrays["status"], breaches = judge(problem, site, solution)
        texts = _joined(breaches, texts)
    arrays["notes"] = texts
    if solution.bound is not None:
        arrays[problem.bound_name] = solution.bound.numpy()
    return arrays


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first + np.where((first != "") & (second != ""), "; ", "").astype(object) + second


def _group_arrays(
    problem: Problem, group: Group, solution: Solution | None
) -> tuple[Arrays, np.ndarray]:
    """The results of a group's sites, and which are sound. A refused site's are blank."""
    site, solved = group.site, group.solvable
    if solution is None:  # Any allocation shows what the results look like.
        site = take(site, slice(1))
        space = space_at(problem, site)
        any_one = space.decode(torch.zeros(1, space.width, dtype=torch.float64))
        solution = Solution({name: value.nan_to_num(0, 0, 0) for name, value in any_one.items()})
    elif not solved.all():
        site = take(site, torch.from_numpy(solved))
    arrays = result_arrays(problem, site, solution)
    finite = np.ones(count(site), bool)
    for values in (v for v in arrays.values() if v.dtype.kind in "fc"):
        finite &= np.isfinite(values).reshape(len(finite), -1).all(1)
    if problem.constraints:
        finite |= arrays["status"] != FEASIBLE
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


def result_columns(problem: Problem, arrays: Arrays, sizes: Sizes) -> dict[str, Any]:
    variables = {variable.name: variable for variable in problem.variables}
    columns: dict[str, Any] = {}
    for name, values in arrays.items():
        if variable := variables.get(name):
            columns |= _columns(variable.columns(sizes), values, variable.discrete)
        else:
            name = name.removesuffix(_OUTPUT) if name.removesuffix(_OUTPUT) in variables else name
            columns |= _columns(entry_names(name, values.shape[1:]), values)
    return columns


def _columns(
    names: Sequence[str], values: np.ndarray, counts: bool = False
) -> Iterator[tuple[str, Any]]:
    counts = counts and np.isrealobj(values) and not np.nan_to_num(values % 1).any()
    for name, column in zip(names, values.reshape(len(values), -1).T, strict=True):
        if counts:
            yield name, pd.array(column, "Int64") if np.isnan(column).any() else column.astype(int)
        else:
            yield from _real_columns([(name, column)])


def _real_columns(named: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    for name, column in named:
        if column.dtype.kind == "c":
            column = np.where(np.isnan(column), complex(np.nan, np.nan), column)
            yield from ((f"{name}_re", column.real), (f"{name}_im", column.imag))
        else:
            yield name, column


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


class Results:
    """The results for a whole table, from a solution for each of its groups of equal size."""

    def __init__(
        self, problem: Problem, sites: SiteTable, solutions: Sequence[Solution | None]
    ) -> None:
        self.problem, self.sites = problem, sites
        parts, sound = [], np.ones(len(sites.table.rows), bool)
        for group, solution in zip(sites.groups, solutions, strict=True):
            if solution is not None:
                gaps = group.placing.gaps().items()
                solution.notes |= {k: torch.from_numpy(v[group.solvable]) for k, v in gaps}
            arrays, sound[group.placing.index(())] = _group_arrays(problem, group, solution)
            parts.append(arrays)
        if not sound.all():
            raise CaloError(
                f"The solver found no feasible, finite result for {(~sound).sum():,} of the sites, "
                f"the first in row {sites.table.rows[~sound][0]}. "
                "Check its values, or try another solver."
            )
        self.whole = sites.groups[0].placing.rows is None
        self.results = (
            parts[0]
            if self.whole
            else {name: self._gathered(name, [p[name] for p in parts]) for name in parts[0]}
        )

    def _gathered(self, name: str, parts: list[np.ndarray]) -> np.ndarray:
        groups, sizes = self.sites.groups, self.sites.sizes
        shape: Shape = next((v.shape for v in self.problem.variables if v.name == name), ())
        # An output's axis is taken for the named size that it matches at every site.
        for axis in range(1 + len(shape), parts[0].ndim):
            found = [part.shape[axis] for part in parts]
            fitting = (
                k for k in sizes if found == [sizes_at(self.problem, g.site)[k] for g in groups]
            )
            shape += (next(fitting, max(found)),)
        whole = len(self.sites.table.rows), *lengths(shape, sizes)
        dtype = np.result_type(*parts, *[float] * bool(shape))
        array = np.full(whole, np.nan if shape else 0, dtype)
        for group, part in zip(groups, parts, strict=True):
            own = tuple(
                s if isinstance(s, str) else n for s, n in zip(shape, part.shape[1:], strict=True)
            )
            array[group.placing.index(own)] = part
        return array

    def arrays(self) -> Arrays:
        """Where sites differ in size, absent entries are NaN, and each site's sizes are given."""
        arrays = {k: v.astype(str) if v.dtype == object else v for k, v in self.results.items()}
        for size in () if self.whole else self.sites.sizes:
            found = [np.array([g.placing.indices[size].shape[1]]) for g in self.sites.groups]
            arrays.setdefault(size, self._gathered("", found))
        return arrays

    def with_inputs(self) -> dict[str, Any]:
        """For a file of arrays: the user's other columns, the parameters and the results."""
        arrays, is_input = self.arrays(), HeaderMatcher(self.problem)
        parameters = {
            f"input_{k}" if k in arrays else k: v for k, v in self.sites.parameters.items()
        }
        others = [(k, v) for k, v in self._passing(arrays) if not is_input(k)]
        if len(dict(others)) < len(others):
            raise CaloError("A file of arrays cannot hold two columns of one name. Rename one.")
        return dict(others) | parameters | arrays

    def frame(self) -> pd.DataFrame:
        results = result_columns(self.problem, self.results, self.sites.sizes)
        named = [*_real_columns(self._passing(results)), *results.items()]
        frame = pd.DataFrame(dict(enumerate(_unchanged(column) for _, column in named)), copy=False)
        frame.columns = [header for header, _ in named]
        index = self.sites.table.index
        return frame if index is None else frame.set_axis(index)

    def _passing(self, taken: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
        """An earlier solve's results go. Other columns with a result's name are renamed."""
        problem, table, sizes = self.problem, self.sites.table, self.sites.sizes
        own = [words(header) for header in table.headers]
        stems = [name.removesuffix("_re").removesuffix("_im") for name in own]
        parts = {v.name: set(map(words, v.columns(sizes))) for v in problem.variables}
        replaced = {column for name in self.sites.groups[0].kept for column in parts[name]}
        if set().union(*parts.values(), [words(problem.objective_name)]) <= {*own, *stems}:
            columns = result_columns(problem, {k: v[:1] for k, v in self.results.items()}, sizes)
            outputs = self.results.keys() - parts.keys()
            replaced = set(map(words, [*columns, *outputs, problem.bound_name])).union(
                *parts.values()
            )
        halves = set().union(*(parts[v.name] for v in problem.variables if v.complex)) & replaced
        for header, plain, stem, column in zip(
            table.headers, own, stems, table.columns, strict=True
        ):
            if plain not in replaced and stem not in halves:
                if header in taken or (column.dtype.kind == "c" and f"{header}_re" in taken):
                    while header in table.headers:
                        header = f"input_{header}"
                yield header, column.astype(object) if column.dtype == TEXT else column


def _unchanged(column: Any) -> Any:
    """pandas would look for a type that fits all objects, and overflow on a vast integer."""
    mixed = column.dtype == object and pd.api.types.infer_dtype(column).startswith(
        ("mixed", "integer")
    )
    return pd.Series(column, dtype=object) if mixed else column
