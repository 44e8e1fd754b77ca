"""Running the core's search: on a problem's compiled functions, or on those in torch."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from calo.analysis.structure import structure
from calo.constraints.anchor import anchored
from calo.core.analysis import analysis_of
from calo.core.batch import Batch, count
from calo.core.deadline import TimeUp, seconds_left, share_of_time
from calo.core.errors import CaloError, Mismatch
from calo.core.problem import Problem, margins_at
from calo.core.state import outside_any_trace
from calo.graph.c.build import require_compiler
from calo.graph.c.flat import joined, split
from calo.graph.nodes import Untraceable
from calo.graph.stages import Routine
from calo.graph.trace import Traced
from calo.numerics.library import library
from calo.solvers.agreement import require_same_functions
from calo.solvers.compiled import Compiled, as_routine, stages_of
from calo.solvers.description import Description, description_of
from calo.solvers.in_torch import search_in_torch
from calo.solvers.options import Options, Record

log = logging.getLogger(__name__)
_BUILD_SHARE = 0.8  # Of a time limit.
_MOST_CHECKPOINTS = 42  # Enough for more steps than any solve can take.
_build_times_s: list[float] = []


class Run(Protocol):
    """The search, from sites, the variables to keep and options, to allocations and a record."""

    def __call__(
        self, problem: Problem, site: Batch, keep: Batch, options: Options
    ) -> tuple[Batch, Record]: ...


@dataclass
class _Build:
    """The build of one problem at one size. `compiled` is None before it, and after a failure."""

    compiled: Compiled | None = None
    failure: Exception | None = None
    too_short_s: float = 0.0  # A time that it cannot be made in.


def solving_clock_s() -> float:
    """A clock that stands still during builds, which are no part of a solver's time."""
    return time.perf_counter() - sum(_build_times_s)


def _builds(problem: Problem) -> dict[Description, _Build]:
    return analysis_of(problem).fact("builds", dict)


def is_built(problem: Problem) -> bool:
    return any(build.compiled for build in _builds(problem).values())


@dataclass
class Engine:
    """Runs the search, and keeps a record of each call. In a trace, the search is one operation.

    Args:
        compiled: whether the problem's functions run as machine code. By default they do if they
            can. If it is True, those that cannot be compiled are refused.
        on_progress: gets the number of sites that were finished since its last call.
    """

    compiled: bool | None = None
    on_progress: Callable[[int], object] = field(default=lambda sites: None)
    records: list[Record] = field(default_factory=list)

    def __call__(self, problem: Problem, site: Batch, keep: Batch, options: Options) -> Batch:
        values, record = self.run(problem, site, keep, options)
        self.records.append(record)
        return values

    def quietly(self) -> Run:
        """The search as this engine runs it, with no progress and no records."""
        return Engine(self.compiled).run

    def run(
        self, problem: Problem, site: Batch, keep: Batch, options: Options
    ) -> tuple[Batch, Record]:
        """The best allocations that the search finds, and how it went."""
        description = description_of(problem, site, keep)
        rows = _rows(description, site, keep, options)
        if isinstance(rows, Traced):
            results: Tensor = Traced(_routine(problem, description, options)(rows.value))
        else:
            results = torch.from_numpy(self._results(problem, site, description, rows, options))
        values, columns = split(
            results, (description.outline.values, [torch.float64, len(Record._fields)])
        )
        values, record = values | keep, Record.of_columns(columns)
        if problem.constraints and problem.anchor is not None:
            margins = margins_at(problem, site)
            values = anchored(problem, margins, margins.check(values), keep).values
        if rounded_names(problem, site, keep):
            record = record._replace(converged=torch.zeros_like(record.converged))
        return values, record

    def _results(
        self,
        problem: Problem,
        site: Batch,
        description: Description,
        rows: Tensor,
        options: Options,
    ) -> np.ndarray:
        table = description.table_for(_MOST_CHECKPOINTS * bool(options.monotone.any()))
        if compiled := self.prepare(problem, site, description):
            return compiled.search(table, rows.numpy(), self.on_progress)
        return search_in_torch(problem, description, table, rows.numpy(), self.on_progress)

    def prepare(
        self, problem: Problem, site: Batch, description: Description | None = None
    ) -> Compiled | None:
        """Builds all that a call with these sites needs, and returns the machine code, if any."""
        began_s = time.perf_counter()
        try:
            library()
            if self.compiled is False:
                return None
            return self._built(problem, site, description or description_of(problem, site, ()))
        finally:
            if (taken_s := time.perf_counter() - began_s) > 1e-3:
                _build_times_s.append(taken_s)

    def _built(self, problem: Problem, site: Batch, description: Description) -> Compiled | None:
        build = _builds(problem).setdefault(description, _Build())
        if self.compiled:
            require_compiler()
        elif not structure(problem, site).traced:  # The user has been told.
            return None
        allowed_s = _BUILD_SHARE * seconds_left()
        if not (build.compiled or build.failure) and allowed_s > build.too_short_s:
            try:
                with share_of_time(_BUILD_SHARE):
                    compiled = Compiled(problem, description)
                require_same_functions(problem, site, compiled)
                build.compiled = compiled
            except TimeUp:
                build.too_short_s = 2 * allowed_s
            except (Untraceable, CaloError) as error:
                build.failure = type(error)(str(error))  # Its traceback would keep the problem.
                if not self.compiled or isinstance(error, Mismatch):
                    log.warning(
                        "The search runs in torch, and slowly, as it was not compiled: %s", error
                    )
        if self.compiled and build.failure and not isinstance(build.failure, Mismatch):
            raise CaloError(f"The search cannot be compiled: {build.failure}")
        return build.compiled


def require_sound_build(problem: Problem, site: Batch) -> None:
    """Refuse functions whose machine code differs from torch, as an export must.

    Raises:
        Mismatch: with the name of the first that differs.
    """
    require_same_functions(problem, site, Compiled(problem, description_of(problem, site, ())))


def rounded_names(problem: Problem, site: Batch, keep: Batch) -> list[str]:
    """The free, continuous variables with which a function jumps. No gradient shows that."""
    rounded = structure(problem, site).rounded - keep.keys()
    return [v.name for v in problem.variables if v.name in rounded and not v.discrete]


def _rows(description: Description, site: Batch, keep: Batch, options: Options) -> Tensor:
    """What `begin_search` in `numerics/c/search.c` reads: options, site and first starts."""
    outline, sites = description.outline, count(site)
    given = tuple(
        {k: own[k] for k in names} for own, names in zip((site, keep), outline.given, strict=True)
    )
    choices = {name: options.values[name].flatten(0, 1) for name in outline.choices}
    starts = joined((options.logits.flatten(0, 1), choices)).reshape(sites, -1)
    return joined((options[2:], given, starts)).detach()


def _routine(problem: Problem, description: Description, options: Options) -> Routine:
    """The search as an operation of an export, with no more checkpoints than its steps need."""
    monotone, steps = (getattr(one, "value", None) for one in (options.monotone, options.steps))
    checkpoints = 0 if monotone and monotone.equals(0) else _MOST_CHECKPOINTS
    if checkpoints and steps and steps.source.value is not None:
        checkpoints = min(2 + int(math.log2(max(steps.source.value.max(), 1))), checkpoints)

    @outside_any_trace()
    def find() -> Routine:
        stages, _ = stages_of(problem, description)
        return as_routine(stages, description, description.table_for(checkpoints))

    return analysis_of(problem).fact(("routine", description, checkpoints), find)
