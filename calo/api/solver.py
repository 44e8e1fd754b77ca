"""Solving site tables, and the trained solver as users hold it."""

import copy
import functools
import logging
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from calo.api.loading import find_policy
from calo.api.single import solve_one
from calo.core.batch import Batch
from calo.core.errors import CaloError, advice, require_choice
from calo.core.problem import Problem, as_site
from calo.core.solution import Solution
from calo.core.state import own_state
from calo.export.compiled import CompiledSolver, compile_policy, export_c
from calo.export.onnx import export_onnx
from calo.files.paths import PathLike, as_path
from calo.files.results import Results
from calo.files.sites import SitesLike, read_sites
from calo.models.outline import first_change, outline
from calo.models.storage import load_policy, save_policy
from calo.networks.policy import Policy
from calo.problems import DEFAULT, get_problem, is_built_in, problem_file
from calo.solvers.auto import range_notes
from calo.solvers.dispatch import allocate, needs_model, solver_names

log = logging.getLogger(__name__)


class LearnedSolver:
    """A trained network for one problem. `calo.fit` and `calo.load` return one."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def problem(self) -> Problem:
        return self._policy.problem

    @property
    def quality(self) -> dict[str, Any] | None:
        """How near "net" and "auto" came to the best known answers on validation sites.

        None for a model that was saved without this, or taken from a checkpoint.
        """
        return copy.deepcopy(self._policy.quality)

    def solve(self, sites: SitesLike | None = None, **options: Any) -> pd.DataFrame:
        """`calo.solve` with this model."""
        return solve(sites, model=self, **options)

    def solve_arrays(self, sites: SitesLike | None = None, **options: Any) -> dict[str, np.ndarray]:
        """`calo.solve_arrays` with this model."""
        return solve_arrays(sites, model=self, **options)

    @own_state()
    def allocate(self, site: Batch) -> Batch:
        """The network alone, from tensors to tensors, with no checks: the fast path."""
        return allocate(self.problem, "net", as_site(self.problem, site), self._policy).allocation

    @own_state()
    def save(self, folder: PathLike) -> None:
        save_policy(self._policy, as_path(folder))

    @own_state()
    def export(self, path: PathLike, sizes: Mapping[str, int] | None = None) -> None:
        """Write the network with its decoding, repair and objective, as NAME.onnx or NAME.c."""
        path = as_path(path)
        if path.suffix.lower() not in (".onnx", ".c"):
            raise CaloError(f"The exported file's name must end in .onnx or .c, not {path.name!r}.")
        (export_c if path.suffix.lower() == ".c" else export_onnx)(self._policy, path, sizes)

    @own_state()
    def compile(self, sizes: Mapping[str, int] | None = None) -> CompiledSolver:
        """Build the exported C, and return it as a function on NumPy arrays."""
        return compile_policy(self._policy, sizes)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._policy)  # Plain pickle refuses a problem's lambdas.

    @own_state()
    def __setstate__(self, state: bytes) -> None:
        self._policy = pickle.loads(state)

    def __repr__(self) -> str:
        weights = self._policy.trainable_parameters()
        return f"<LearnedSolver for {self.problem.name}, {weights:,} weights>"


@own_state()
def load(folder: PathLike, problem: Problem | str | None = None) -> LearnedSolver:
    """A saved model, a run's folder or a checkpoint. An unfinished run gives its best epoch.

    The problem must be built in, given, or already declared in this program.
    """
    return LearnedSolver(find_policy(as_path(folder), problem))


def resolve(
    problem: Problem | str | None, model: LearnedSolver | PathLike | None, needed: bool = True
) -> tuple[Problem, Policy | None]:
    """The problem and its network, from whichever of the two the user named."""
    if isinstance(model, LearnedSolver):
        given = model.problem if problem in (None, model.problem.name) else get_problem(problem)
        if given.name != model.problem.name:
            raise CaloError(f"The model is for {model.problem.name!r}, not {given.name!r}.")
        ranges = model._policy.ranges
        if given is not model.problem and (
            change := first_change(outline(model.problem, ranges), given, ranges)
        ):
            log.warning("The model was trained with %s, so it may be far from optimal.", change)
        return given, model._policy.for_problem(given)
    if model is not None:
        policy = find_policy(as_path(model), problem)
        return policy.problem, policy
    problem = problem or DEFAULT
    if not isinstance(problem, Problem):
        name = str(problem)
        problem = get_problem(name) if problem_file(name) else _built_in(name)
    if not needed:
        return problem, None
    if problem.model is None:
        raise CaloError(
            f"No model comes with this variant of {problem.name}. Choose a solver from: "
            f"{', '.join(solver_names(problem)[2:])}."
            + advice(" Or train one, and name it with {}.", command="--model", python="model=")
        )
    return problem, (_shipped if is_built_in(problem) else _shipped.__wrapped__)(problem)


# Reading a problem's scenarios and its model takes far longer than solving a site.
_built_in = functools.cache(get_problem)


@functools.lru_cache(16)
def _shipped(problem: Problem) -> Policy:
    assert problem.model is not None
    return load_policy(problem.model, problem)


@own_state()
def solve(
    sites: SitesLike | None = None,
    *,
    problem: Problem | str | None = None,
    solver: str = "auto",
    model: LearnedSolver | PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    steps: int | None = None,
    start: SitesLike | None = None,
    keep_going: bool = False,
) -> pd.DataFrame:
    """An allocation for each site: the input's columns, then the results.

    Under constraints the column `status` says whether it is feasible. Otherwise it always is.

    Args:
        sites: a path, a DataFrame, a dict of columns or a list of dicts.
        problem: a Problem, or a name as `get_problem` takes it. By default the model's.
        solver: "net" is the network alone. "auto" polishes that, and also runs a classical
            solver outside the trained ranges. Or "search", "slsqp", or one of the problem's own.
        model: a trained solver or its folder. By default the one that comes with the problem.
        set: columns with one value for all sites. They replace the input's own.
        keep: variables whose values come from the input's result columns and stay fixed.
        encoding, decimal: of a text file that leaves its code page or decimal mark in doubt.
        steps: the most iterations of "auto", "search" or another iterative solver.
        start: an earlier result with a row for each site, for such a solver to go on from.
        keep_going: mark a site whose budgets cannot be met as `infeasible`, and solve the rest.
    """
    return results(
        sites,
        problem=problem,
        solver=solver,
        model=model,
        set=set,
        keep=keep,
        encoding=encoding,
        decimal=decimal,
        steps=steps,
        start=start,
        keep_going=keep_going,
    ).frame()


@own_state()
def solve_arrays(sites: SitesLike | None = None, **options: Any) -> dict[str, np.ndarray]:
    """`solve`, with each variable, the objective, other outputs and `notes` as arrays, sites first.

    Where sites differ in size, absent entries are NaN, and each size's name gives its lengths.
    """
    solver = options.get("solver", "auto")
    if options.keys() <= {"problem", "model", "solver"} and solver in ("auto", "net"):
        problem, policy = resolve(options.get("problem"), options.get("model"))
        assert policy is not None
        if arrays := solve_one(policy, solver, sites):
            return arrays
        options |= {"problem": problem, "model": LearnedSolver(policy)}
    return results(sites, **options).arrays()


def results(
    sites: SitesLike | None,
    *,
    problem: Problem | str | None = None,
    solver: str = "auto",
    model: LearnedSolver | PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    keep: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    steps: int | None = None,
    start: SitesLike | None = None,
    keep_going: bool = False,
) -> Results:
    keep = [keep] if isinstance(keep, str) else keep
    if keep and solver == "net":
        raise CaloError("The network cannot keep variables fixed. Use the solver auto.")
    problem, policy = resolve(problem, model, needs_model(solver, keep))
    require_choice("solver", solver, solver_names(problem))
    table = read_sites(problem, sites, set, keep, encoding, decimal, start, keep_going)
    total = len(table.table.rows)
    solutions: list[Solution | None] = []
    with tqdm(desc="Solving", total=total, unit="site", delay=1, leave=False, disable=None) as bar:
        for group in table.groups:
            if not group.solvable.any():
                solutions.append(None)
                continue
            site, kept, earlier = group.to_solve()
            plain = (
                total == 1 and solver in ("auto", "net") and steps is None and not (kept or earlier)
            )
            if plain and policy is not None and (one := solve_one(policy, solver, site)):
                solution = Solution(
                    {v.name: torch.from_numpy(one[v.name]) for v in problem.variables}
                )
            else:
                solution = allocate(
                    problem, solver, site, policy, bar.update, keep=kept, steps=steps, start=earlier
                )
            if policy is not None and needs_model(solver, keep):
                solution.notes |= range_notes(policy, site)
            solutions.append(solution)
    return Results(problem, table, solutions)
