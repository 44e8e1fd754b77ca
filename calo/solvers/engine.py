"""Whether the local solves run as machine code or in torch."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

import torch

from calo.analysis.builds import Mismatch, require_same_functions
from calo.analysis.structure import structure
from calo.core.analysis import analysis_of
from calo.core.batch import Batch, count, values_per_site
from calo.core.deadline import TimeUp, seconds_left, share_of_time
from calo.core.errors import CaloError
from calo.core.loops import each_leaf, rows_of
from calo.core.problem import Problem
from calo.graph.c.batches import torch_on_one_thread
from calo.graph.c.build import find_compiler, require_compiler
from calo.graph.c.machine import Machine, shapes
from calo.graph.nodes import Untraceable
from calo.solvers.multistart import Options, Record, enough_chance, multistart, with_room

log = logging.getLogger(__name__)
_TORCH_LANES = 128  # Starts side by side, over which the cost of a torch call is spread.
_PILOT = 32  # Sites that go first. So many show how often optima are several.
_VALUES_AT_ONCE = 2_000_000  # It bounds torch's memory.
# Work is estimated, never timed, so that a program always takes the same way. The unit is about a
# second of torch: for a call, for each value of a site and start, and for a build.
_CALL, _VALUE, _BUILD = 0.07, 1e-5, 4.0
_RIDGES = 5  # Constraints, kinks and discrete variables each take so many times as long.
_DEARER = 4  # Each further size must repay so many times more than the last.
# Small calls build once they add up to so many builds. Not sooner, as their last digits change.
_MANY = 5
_BUILD_SHARE = 0.8  # Of a time limit.


@dataclass
class _Build:
    """The build for one problem at one size. `machine` is None before it, and after a failure."""

    machine: Machine | None = None
    failed: bool = False
    differs: bool = False
    work: float = 0.0
    too_short_s: float = _BUILD  # A time that it cannot be made in.


Key = tuple[str, int]  # The shapes of a site, and the room for first starts.
_build_times_s: list[float] = []
_foreseen: ContextVar[int | None] = ContextVar("foreseen", default=None)


@contextmanager
def repeatable(runs: int) -> Iterator[None]:
    """A context whose answers depend on neither earlier calls nor the number of threads.

    Machine code then runs exactly where so many calls like this one would repay its build.
    """
    token = _foreseen.set(runs)
    try:
        with torch_on_one_thread():
            yield
    finally:
        _foreseen.reset(token)


def _builds(problem: Problem) -> dict[Key, _Build]:
    return analysis_of(problem).fact("builds", dict)


def is_built(problem: Problem) -> bool:
    return any(build.machine for build in _builds(problem).values())


def solving_clock_s() -> float:
    """A clock that stands still during builds, which are no part of a solver's time."""
    return time.perf_counter() - sum(_build_times_s)


@dataclass
class Engine:
    """Runs `multistart`.

    Args:
        compiled: whether to use machine code. By default, where that is possible and pays.
        on_progress: gets the number of sites that were finished since its last call.
        runs: how many times as much work is to come as it is given.
        room: the first starts that a build should take, so that a later solver can use it too.
        records: one for each call.
    """

    compiled: bool | None = None
    on_progress: Callable[[int], object] = field(default=lambda sites: None)
    runs: int = 1
    room: int = 1
    records: list[Record] = field(default_factory=list)

    def __call__(
        self, problem: Problem, site: Batch, keep: Batch, options: Options, pilot: bool = False
    ) -> Batch:
        """The best allocations. A `pilot` of sites shows first how often optima are several."""
        sites, machine = torch.arange(count(site)), None
        if self.compiled is not False:
            machine, options = self._machine(problem, site, keep, options)
        run = partial(_run, problem, machine, on_progress=self.on_progress)
        if not pilot or count(site) < 2 * _PILOT:
            found, record = run((site, keep, options))
        else:
            first = torch.zeros_like(sites, dtype=torch.bool)
            first[torch.linspace(0, count(site) - 1, _PILOT).long()] = True
            ahead, rest = sites[first], sites[~first]
            early = run(rows_of((site, keep, options), ahead))
            options = options._replace(
                prior=options.prior * (early[1].several.sum() + 1) / (_PILOT + 1)
            )
            both = each_leaf(
                lambda *some: torch.cat(some), early, run(rows_of((site, keep, options), rest))
            )
            found, record = rows_of(both, torch.cat([ahead, rest]).argsort())
        self.records.append(record)
        return found

    def prepare(self, problem: Problem, site: Batch, options: Options) -> bool:
        """Build now, if a call with these sites would. Says whether there is machine code."""
        return self.compiled is not False and bool(self._machine(problem, site, {}, options)[0])

    def _machine(
        self, problem: Problem, site: Batch, keep: Batch, options: Options
    ) -> tuple[Machine | None, Options]:
        """A build with enough room for these first starts, and the options as it takes them."""
        builds, sizes = _builds(problem), repr(shapes((site, keep)))
        needed = options.logits.shape[1]
        rooms = [
            n for (own, n), one in builds.items() if own == sizes and n >= needed and one.machine
        ]
        key = sizes, min([] if _foreseen.get() else rooms, default=max(needed, self.room))
        roomy = with_room(options, key[1])
        machine = self._built(problem, builds, key, (site, keep, roomy))
        return machine, roomy if machine else options

    def _built(
        self, problem: Problem, builds: dict[Key, _Build], key: Key, arguments: tuple
    ) -> Machine | None:
        site, _, options = arguments
        build, work = builds.setdefault(key, _Build()), _work(problem, site, options)
        build.work += work
        runs = _foreseen.get()
        if runs and not self.compiled and runs * self.runs * work <= _BUILD:
            return None
        if build.machine:
            return build.machine
        cost = _BUILD * _DEARER ** max(0, sum(b.machine is not None for b in builds.values()) - 1)
        pays = (runs or max(self.runs * work, build.work / _MANY) > cost) and not build.failed
        pays = pays and structure(problem, site).traced  # If not, the user has been told.
        if self.compiled and not build.differs:
            require_compiler()
        elif not (pays and find_compiler()):
            return None
        if (allowed_s := _BUILD_SHARE * seconds_left()) <= build.too_short_s:
            return None
        began_s = time.perf_counter()
        try:
            with share_of_time(_BUILD_SHARE):
                require_same_functions(problem, site)
                build.machine = Machine(partial(multistart, problem, lanes=1), arguments)
        except TimeUp:
            build.too_short_s = allowed_s
        except (Untraceable, CaloError) as error:
            build.differs = isinstance(error, Mismatch)
            if self.compiled and not build.differs:
                raise CaloError(f"The search cannot be compiled: {error}") from None
            build.failed = True
            log.warning("The search runs in torch, and slowly, as it was not compiled: %s", error)
        _build_times_s.append(time.perf_counter() - began_s)
        return build.machine


def _run(
    problem: Problem,
    machine: Machine | None,
    arguments: tuple[Batch, Batch, Options],
    on_progress: Callable[[int], object],
) -> tuple[Batch, Record]:
    """Machine code that runs out of time gives nothing, but torch still gives its starts."""
    if machine:
        with suppress(TimeUp):
            return machine(arguments, on_progress)
    return _in_torch(problem, arguments, on_progress)


def _in_torch(
    problem: Problem, arguments: tuple[Batch, Batch, Options], on_progress: Callable[[int], object]
) -> tuple[Batch, Record]:
    site, _, options = arguments
    each, parts = values_per_site(site) + _TORCH_LANES * options.logits.shape[-1], []
    run = partial(multistart, problem, lanes=_TORCH_LANES)
    for rows in torch.arange(count(site)).split(max(1, _VALUES_AT_ONCE // each)):
        parts.append(run(*rows_of(arguments, rows)))
        on_progress(len(rows))
    return each_leaf(lambda *some: torch.cat(some), *parts)


def _work(problem: Problem, site: Batch, options: Options) -> float:
    width, discrete = options.logits.shape[-1], any(v.discrete for v in problem.variables)
    facts = structure(problem, site)
    ridges = bool(problem.constraints) + facts.kinked + discrete
    starts = options.most.minimum(options.least.clamp(min=enough_chance(problem, site) ** -0.5))
    passes = 1 + 3 * (starts.max().item() > 1)
    short = min(1, options.steps.max().item() / 100)
    each = _VALUE * max(facts.entries / 4, values_per_site(site) + 8 * width) * starts.sum().item()
    return _RIDGES**ridges * short * (_CALL * passes + each)
