"""Solving site tables, and the trained solver as users hold it."""

import copy
import functools
import html
import logging
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from calo.api.compiling import export
from calo.api.loading import find_policy
from calo.core.batch import Batch
from calo.core.deadline import seconds_left, share_of_time, time_limit
from calo.core.errors import CaloError, advice, require_choice, require_flag, require_number
from calo.core.problem import Problem, as_site
from calo.core.progress import Pulse, progress_bar, say
from calo.core.sizes import SeveralSizes
from calo.core.solution import Solution
from calo.core.state import own_state
from calo.evaluation.advice import summary
from calo.export.building import compile_method
from calo.export.method import Method
from calo.files.paths import PathLike, as_path
from calo.files.results import Arrays, Results
from calo.files.sites.reader import Group, SitesLike
from calo.hidden.reading import read_table
from calo.hidden.reduction import as_declared, as_reported, reduction_of
from calo.models.outline import behaviour, first_change, is_stale, outline
from calo.models.storage import load_policy, save_policy
from calo.networks.policy import Policy
from calo.problems import DEFAULT, get_problem, is_built_in, problem_file
from calo.solvers.dispatch import (
    allocate,
    check,
    check_effort,
    needs_model,
    noted,
    require_keeping_time,
    solver_names,
)
from calo.solvers.results import group_arrays, require_details
from calo.solvers.uncertain import revealed_if_asked

log = logging.getLogger(__name__)
_SOLVING_SHARE = 0.95  # Of a time limit.


class LearnedSolver:
    """A trained network for one problem. `calo.fit` and `calo.load` return one.

    Examples:
        >>> solver = calo.load(calo.get_problem("multicell").model)
        >>> site = solver.problem.sample(5, "k10")
        >>> solver.allocate(site)["p"].shape
        torch.Size([5, 10])
        >>> solver.solve_arrays(site)["rate_bps_hz"].shape
        (5,)
        >>> solver.save("my_model")
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    @property
    def problem(self) -> Problem:
        """The declaration that it solves."""
        return as_declared(self._policy.problem)

    @property
    def quality(self) -> dict[str, Any] | None:
        """How near "net" and "auto" came to the best known answers on unseen sites.

        Each has `mean_gap` and `worst_gap`, as shares of the best objective, a 95%
        `mean_gap_interval`, and `us_per_site`.
        So have the other solvers that ran. "fastest" lists, for a mean `gap` of 1%, 0.1% and 0.01%,
        the fastest `solver` that kept to it, or None. "local_steps" is how many steps of the local
        method end "net". "left_out_sites", "left_out_steps" and "went_back" count the faults of
        training, and "hurried" says that the time was too short for a sound reference.

        It is None for a model that was saved without this, taken from a checkpoint, or loaded for
        another objective or constraint than it was measured on.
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
        """The solver `net`, unchecked, from parameters to variables as (sites, *shape)."""
        site = as_site(self.problem, site)
        check(self._policy.problem, "net", site)
        return allocate(self._policy.problem, "net", site, self._policy).allocation

    @own_state()
    def save(self, folder: PathLike) -> None:
        """Write model.json and weights.safetensors into this folder, for `calo.load`."""
        save_policy(self._policy, as_path(folder))

    @own_state()
    def export(
        self,
        path: PathLike,
        sizes: SeveralSizes | None = None,
        solver: str = "net",
        steps: int | None = None,
        restarts: int | None = None,
    ) -> None:
        """Write a solver with its decoding, repair and objective, as NAME.c, NAME.m or NAME.onnx.

        C comes with NAME.h. NAME.m is a function for MATLAB and Octave, and comes with those two
        and NAME_mex.c. ONNX needs the `onnx` extra. Each is checked against torch before it is
        written; the first two only if there is a compiler.

        Args:
            sizes: named sizes to fix. C and MATLAB need each that varied in training, and take a
                list of lengths too, as in {"users": [4, 8]}.
            solver: "net"; or, but for ONNX, "auto" or "search", limited by `steps` and `restarts`.
        """
        export(Method.learned(self._policy, solver, steps, restarts), as_path(path), sizes)

    @own_state()
    def compile(
        self,
        sizes: SeveralSizes | None = None,
        solver: str = "net",
        steps: int | None = None,
        restarts: int | None = None,
    ) -> Any:
        """Build the exported C, and return it as a function on NumPy arrays.

        The arguments are those of `export`.

        Returns:
            A function like that of `calo.compile`.

        Examples:
            >>> fast = calo.load(calo.get_problem().model).compile()
            >>> site = np.array([100, 4, 2, 26, 30, 750, -30, -70, -70, -80, 0.0])
            >>> fast.outputs[-1], fast(site)[-1].round(2).item()
            ('rate_bps_hz', 25.43)
        """
        return compile_method(Method.learned(self._policy, solver, steps, restarts), sizes)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._policy)  # Plain pickle refuses a problem's lambdas.

    @own_state()
    def __setstate__(self, state: bytes) -> None:
        self._policy = pickle.loads(state)

    def _repr_html_(self) -> str:
        title, policy = html.escape(repr(self)[1:-1]), self._policy
        if policy.quality is None:
            return f"<p><b>{title}</b></p>"
        remark, table, advised = summary(policy)
        ending = f"<pre>{html.escape(advised)}</pre>"
        return f"<p><b>{title}</b><br>{html.escape(remark)}</p>{table.to_html()}{ending}"

    def __repr__(self) -> str:
        weights = self._policy.trainable_parameters()
        return f"<LearnedSolver for {self.problem.name}, {weights:,} weights>"


@own_state()
def load(folder: PathLike, problem: Problem | str | None = None) -> LearnedSolver:
    """A saved model, a run's folder or a checkpoint. An unfinished run gives its best epoch.

    The problem must be built in, given, or already declared in this program.

    Returns:
        The solver. Loading runs no code that is stored in the folder.

    Examples:
        >>> calo.load(calo.get_problem("double_ris").model)
        <LearnedSolver for double_ris, 2,766 weights>
    """
    return LearnedSolver(find_policy(as_path(folder), problem))


def resolve(
    problem: Problem | str | None, model: LearnedSolver | PathLike | None, needed: bool = True
) -> tuple[Problem, Policy | None]:
    """The reported problem and its network, from whichever of the two the user named."""
    problem, policy = _named(problem, model, needed)
    return as_reported(policy.problem if policy else problem), policy


def _named(
    problem: Problem | str | None, model: LearnedSolver | PathLike | None, needed: bool
) -> tuple[Problem, Policy | None]:
    if isinstance(model, LearnedSolver):
        given = model.problem if problem in (None, model.problem.name) else get_problem(problem)
        if given.name != model.problem.name:
            raise CaloError(f"The model is for {model.problem.name!r}, not {given.name!r}.")
        trained, ranges = model._policy.problem, model._policy.ranges
        policy = model._policy.for_problem(given)
        if policy is not model._policy:
            if change := first_change(outline(trained, ranges), policy.problem, ranges):
                log.warning("The model was trained with %s, so it may be far from optimal.", change)
            else:
                is_stale(behaviour(trained, ranges), policy.problem, ranges)
        return given, policy
    if model is not None:
        policy = find_policy(as_path(model), problem)
        return policy.problem, policy
    problem = problem or DEFAULT
    if not isinstance(problem, Problem):
        name = str(problem)
        problem = get_problem(name) if problem_file(name) else _built_in(name)
    reduction = reduction_of(problem)
    if not (needed or (reduction and reduction.joint)):
        return problem, None
    if problem.model is None:
        if reduction and reduction.joint:
            reduction.required_posterior()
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
    sites_last: bool | None = None,
    restarts: int | None = None,
    compiled: bool | None = None,
    seconds: float | None = None,
    details: bool = False,
) -> pd.DataFrame:
    """An allocation for each site: the input's columns, then the results.

    Under constraints the column `status` says whether it is feasible. Otherwise it always is.

    Args:
        sites: a path, a DataFrame, a dict of columns or a list of dicts.
        problem: a Problem, or a name as `get_problem` takes it. By default the model's.
        solver: "net" is the network alone. "auto" polishes that, and also runs a classical
            solver outside the trained ranges. Or "search", "exact", "slsqp", "ipopt", or one of
            the problem's own.
        model: a trained solver or its folder. By default the one that comes with the problem.
        set: columns with one value for all sites. They replace the input's own.
        keep: variables whose values come from the input's result columns and stay fixed.
        encoding: the code page of a text file that is not Unicode.
        decimal: "." or ",", for a text file that leaves its decimal mark in doubt.
        steps: the most iterations of "auto", "search" or another iterative solver.
        start: an earlier result with a row for each site, for such a solver to go on from.
        keep_going: mark a site whose budgets cannot be met as `infeasible`, and solve the rest.
        sites_last: whether the last axis of a file's arrays runs over sites, or the first. By
            default the first; in a .mat file, whichever fits the problem's sizes.
        restarts: how many starts "search" or "auto" takes. By default it decides.
        compiled: whether those two call the problem's functions as machine code, or in torch. By
            default they are compiled if they can be.
        seconds: a time limit for the whole call, which its sites share. Each gets its best answer
            so far, with a note if it was cut short.
        details: for "search" and "auto", add the columns `starts`, `starts_at_best`, `iterations`
            and `optimality`. The last is the value of the test, as a share of the objective.

    Returns:
        A row for each site. An array takes a column for each entry, in the problem's units.

    Examples:
        >>> table = calo.solve({"gain": [[2, 0.1], [1.5, 0.4]]}, problem="multicell")
        >>> table[["p1", "p2", "rate_bps_hz"]].round(2)
            p1   p2  rate_bps_hz
        0  1.0  1.0         1.71
    """
    reading = encoding, decimal, steps, start, keep_going, sites_last
    job = Job(problem, solver, model, set, keep, *reading, restarts, compiled, seconds, details)
    return job.results(sites).frame()


@own_state()
def solve_arrays(sites: SitesLike | None = None, **options: Any) -> dict[str, np.ndarray]:
    """`solve`, with each variable, the objective, other outputs and `notes` as arrays, sites first.

    Where sites differ in size, absent entries are NaN, and each size's name gives its lengths.

    Returns:
        Each variable as (sites, *shape), and the objective, `notes` and any `status` as (sites,).

    Examples:
        >>> found = calo.solve_arrays(calo.get_problem("double_ris").default_site)
        >>> found["placement"].round(1), found["elements"]  # In metres, and counts.
        (array([[ 2.8, 96.8,  0.3]]), array([[361., 389.]]))
    """
    return Job(**options).arrays(sites)


@dataclass
class Job:
    """The options of `solve`."""

    problem: Problem | str | None = None
    solver: str = "auto"
    model: LearnedSolver | PathLike | None = None
    set: Mapping[str, Any] | None = None
    keep: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    steps: int | None = None
    start: SitesLike | None = None
    keep_going: bool = False
    sites_last: bool | None = None
    restarts: int | None = None
    compiled: bool | None = None
    seconds: float | None = None
    details: bool = False

    def __post_init__(self) -> None:
        self.keep = [self.keep] if isinstance(self.keep, str) else self.keep
        if self.keep and self.solver == "net":
            raise CaloError("The network cannot keep variables fixed. Use the solver auto.")
        check_effort(self.steps, self.restarts, self.compiled)
        if self.seconds is not None:
            require_number("seconds", self.seconds, above=0)
        require_flag("details", self.details)
        self._began_s = time.monotonic()
        learned = needs_model(self.solver, self.keep)
        self.resolved, policy = resolve(self.problem, self.model, learned)
        require_choice("solver", self.solver, solver_names(self.resolved))
        if self.seconds is not None:
            require_keeping_time(self.resolved, self.solver)
        if self.details:
            require_details(self.resolved, self.solver)
        self.policy = policy if learned else None
        # Whether arrays can be taken as they are.
        self.plain = not (self.set or self.keep_going or self.decimal or self.sites_last)

    def arrays(self, sites: SitesLike | None) -> Arrays:
        return self.results(sites, self.plain).arrays()

    def results(self, sites: SitesLike | None, plain: bool = False) -> Results:
        options: dict[str, Any] = {"values": self.set, "keep": self.keep, "start": self.start}
        for key in ("encoding", "decimal", "keep_going", "sites_last"):
            options[key] = getattr(self, key)
        given, table = read_table(self.resolved, sites, plain, **options)
        problem = revealed_if_asked(self.resolved, table.groups[0], self.keep)
        with Pulse(say, announces=True) as pulse:
            with time_limit(self._seconds_left()):
                solutions = self._solutions(problem, table.groups, pulse)
            pulse.text = "Checking the answers"
            pairs = zip(table.groups, solutions, strict=True)
            arrays = [group_arrays(problem, *pair, self.compiled, self.details) for pair in pairs]
        return Results(given if problem is self.resolved else problem, table, arrays)

    def _seconds_left(self) -> float:
        """For solving. A little of the limit is kept for checking the answers."""
        if self.seconds is None:
            return seconds_left()
        return _SOLVING_SHARE * self.seconds - (time.monotonic() - self._began_s)

    def _solutions(
        self, problem: Problem, groups: Sequence[Group], pulse: Pulse
    ) -> list[Solution | None]:
        sites = [int(group.solvable.sum()) for group in groups]
        total, solved, solutions = sum(sites), 0, list[Solution | None]()
        with progress_bar(desc="Solving", total=total, unit="site", delay=1) as bar:

            def on_progress(more: int) -> None:
                nonlocal solved
                solved += more
                bar.update(more)
                pulse.text = f"Solved {solved:,} of {total:,} sites"

            on_progress(0)
            for number, group in enumerate(groups):
                with share_of_time(sites[number] / sum(sites[number:]) if sites[number] else 1):
                    found = self._solution(problem, group, on_progress) if sites[number] else None
                solutions.append(found)
        return solutions

    def _solution(
        self, problem: Problem, group: Group, on_progress: Callable[[int], object]
    ) -> Solution:
        site, kept, earlier = group.to_solve()
        earlier = earlier if len(earlier) == len(problem.variables) else {}  # None of what adapts.
        options: Any = {"steps": self.steps, "start": earlier}
        options |= {"restarts": self.restarts, "compiled": self.compiled}
        return noted(problem, self.solver, site, self.policy, on_progress, kept, **options)
