"""From what a study varies to the work at each point: a problem, its sites and a scheme."""

import inspect
import itertools
import logging
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Number
from typing import Any

import numpy as np
from torch import Tensor

from calo.api.solver import LearnedSolver, resolve
from calo.core.analysis import sizes_name
from calo.core.errors import CaloError, require_choice, require_count
from calo.core.parameter import size_names
from calo.core.problem import Problem, Solver, constant_sizes
from calo.files.sites.reader import SitesLike
from calo.hidden.reduction import as_declared, as_reported, reduction_of
from calo.networks.policy import Policy
from calo.problems import is_built_in, maker
from calo.solvers.dispatch import classical_solver, needs_model, solver_names, takes
from calo.studies.draws import Sites, draw_sites, is_distribution, read_sites, with_values
from calo.studies.holding import Holding
from calo.studies.rules import check_rule
from calo.studies.scheme import Scheme

log = logging.getLogger(__name__)
STEPS, ANY = "steps", "**"
Point = dict[str, Any]
Maker = Callable[..., Problem | LearnedSolver]


@dataclass(eq=False)
class Subject:
    """A problem as one scheme solves it, with the network that it may use.

    Args:
        holdings: each scheme's rules at each set of sizes, so that they are built once.
    """

    problem: Problem
    policy: Policy | None
    built_in: bool
    holdings: dict[Hashable, Holding] = field(default_factory=dict)


@dataclass(eq=False)
class Cell:
    """One scheme at one point.

    Args:
        values: those of the parameters that take the place of the sites' own.
    """

    where: str
    subject: Subject
    scheme: Scheme
    solver: str | Solver
    drawn: list[Sites]
    values: dict[str, Any]
    steps: int | None
    seed: int

    def groups(self) -> list[Sites]:
        declared = as_declared(self.subject.problem)
        return [
            Sites(with_values(declared, site, self.values, self.seed, group), numbers)
            for group, (site, numbers) in enumerate(self.drawn)
        ]


def points_of(vary: Mapping[str, Iterable] | None) -> list[Point]:
    """Every combination of the values. The last name changes fastest."""
    if not isinstance(vary, Mapping | None):
        raise CaloError('vary must be a dict, such as {"power_dbm": range(0, 31, 5)}.')
    lists = {}
    for name, given in (vary or {}).items():
        given = given.numpy() if isinstance(given, Tensor) else given
        several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        values = list(given) if several and getattr(given, "ndim", None) != 0 else [given]
        lists[name] = [one.item() if isinstance(one, np.generic) else one for one in values]
        if not values:
            raise CaloError(f"vary has no values for {name!r}.")
        for twice in (k for k, n in Counter(map(_key, lists[name])).items() if n > 1):
            raise CaloError(f"vary has the value {twice} twice for {name!r}.")
    return [dict(zip(lists, one, strict=True)) for one in itertools.product(*lists.values())]


def shown(value: Any) -> Any:
    """A varied value as a table holds it: a real number, a truth value or text."""
    if isinstance(value, bool | int | float | str):
        return value
    return getattr(value, "__name__", None) or " ".join(str(value).split())


def described(point: Point) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in point.items())


def _key(value: Any) -> Hashable:
    """Equal for equal numbers and texts, and for anything else with itself."""
    if isinstance(value, Number | str | None):
        return value
    return f"at {id(value)}"


def _keys(values: Mapping[str, Any]) -> tuple:
    return tuple((name, _key(value)) for name, value in sorted(values.items()))


class Plan:
    """Makes each problem, each draw of sites and each cell once, however many points share it.

    Attributes:
        middle: the lengths that were taken for each size that has a range.
    """

    def __init__(
        self, source: Any, sites: SitesLike | int, scenario: str | None, seed: int
    ) -> None:
        self.sites, self.scenario, self.seed = sites, scenario, seed
        self.settings, self.make = _maker(source)
        self.made: dict[Hashable, Any] = {}
        self.middle: dict[str, set[int]] = {}
        require_count("seed", seed, least=0)
        if isinstance(sites, Number):
            require_count("sites", sites)
        elif scenario is not None:
            raise CaloError("A scenario draws the sites. Give their number, or leave it out.")

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.made:
            self.made[key] = make()
        return self.made[key]

    def cells(self, points: list[Point], schemes: Mapping[str, Scheme]) -> list[Cell]:
        """A cell for each point and scheme. Those that would be alike are the same object."""
        cells = [self._cell(point, *one) for point in points for one in schemes.items()]
        if any(c.scheme.reveal for c in cells) and not any(map(_has_hidden, cells)):
            raise CaloError("A scheme has reveal=True, but no parameter is hidden.")
        for name, lengths in self.middle.items():
            log.warning(
                "The size %r has a range, so the study takes its middle, %s. To choose it, give "
                "vary one value for it.",
                name,
                " or ".join(map(str, sorted(lengths))),
            )
        return cells

    def _cell(self, point: Point, label: str, scheme: Scheme) -> Cell:
        given = point | dict(scheme.set or {})
        settings = {name: given.pop(name) for name in self.settings if name in given}
        problem, model = self._made(settings)
        if ANY in self.settings:  # The function then gets all that its problem does not know.
            others = [name for name in given if name not in (*_names(problem), STEPS)]
            problem, model = self._made(settings | {name: given.pop(name) for name in others})
        known = [p.name for p in problem.parameters]
        every = _names(problem)[len(known) :]
        for name in given:
            require_choice("name to vary or set:", name, [*known, *every, *self.settings, STEPS])
        values = {name: given.pop(name) for name in known if name in given}
        sizes = {name: _length(name, given.pop(name)) for name in every if name in given}
        problem = self._declared_with(problem, values, sizes, scheme.reveal)
        drawn = self._drawn(problem, sizes, [name for name in point if name in values])
        subject, solver = self._subject(problem, model, scheme)
        steps = scheme.steps
        if STEPS in given:
            require_count(STEPS, given[STEPS], least=0)
            if steps is None and _takes_steps(subject.problem, solver):
                steps = given[STEPS]
        where = f"{label!r}{' at ' * bool(point)}{described(point)}"
        cell = Cell(where, subject, scheme, solver, drawn, values, steps, self.seed)
        for group, (site, _) in enumerate(drawn):  # It refuses bad values before any work.
            with_values(problem, {k: v[:1] for k, v in site.items()}, values, self.seed, group)
        return self._once(("cell", subject, scheme, id(drawn), _keys(values), steps), lambda: cell)

    def _made(self, settings: Point) -> tuple[Problem, LearnedSolver | None]:
        made = self._once(("made", _keys(settings)), lambda: self.make(**settings))
        if isinstance(made, LearnedSolver):
            return made.problem, made
        if not isinstance(made, Problem):
            raise CaloError(
                "The study's function must return a calo.Problem or a trained solver, not "
                f"{type(made).__name__}."
            )
        return made, None

    def _declared_with(
        self, problem: Problem, values: Point, sizes: dict[str, int], reveal: bool
    ) -> Problem:
        """The problem with those changes that no site can hold."""
        reduction, hidden = reduction_of(problem), {}
        declared = constant_sizes(problem) | (reduction.lengths if reduction else {})
        lengths = {k: n for k, n in sizes.items() if declared.get(k, n) != n}
        for p in (p for p in problem.parameters if p.hidden and p.name in values):
            if reduction and p.name in reduction.sources:
                hidden[p.name] = values[p.name]
            elif not reveal:
                raise CaloError(
                    f"The hidden parameter {p.name!r} is drawn with those that are seen, which "
                    "would no longer fit it. Change it in the sampler, through an argument of a "
                    "function that returns the problem."
                )
        if not (hidden or lengths):
            return problem

        def changed() -> Problem:
            sources = {
                k: v if is_distribution(v) or np.isreal(v) is True else np.asarray(v)[None]
                for k, v in hidden.items()
            }
            parameters = [
                replace(p, distribution=sources[p.name]) if p.name in sources else p
                for p in problem.parameters
            ]
            scenarios = {
                name: {k: spec for k, spec in specs.items() if k not in (*hidden, *lengths)}
                for name, specs in problem.scenarios.items()
            }
            own = {**problem.sizes, **lengths}
            return replace(problem, parameters=parameters, scenarios=scenarios, sizes=own)

        return self._once(("changed", problem, _keys(hidden), _keys(lengths)), changed)

    def _drawn(self, problem: Problem, sizes: dict[str, int], varied: list[str]) -> list[Sites]:
        def draw() -> list[Sites]:
            if isinstance(self.sites, Integral):
                number = int(self.sites)
                found, middle = draw_sites(problem, self.scenario, sizes, varied, number, self.seed)
                for name, length in middle.items():
                    self.middle.setdefault(name, set()).add(length)
                return [found]
            for name in sizes.keys() - constant_sizes(as_reported(problem)):
                raise CaloError(f"The given sites settle the size {name!r}. To vary it, draw them.")
            return read_sites(problem, self.sites, varied, self.seed)

        return self._once(("drawn", problem, sizes_name(sizes)), draw)

    def _subject(
        self, problem: Problem, model: LearnedSolver | None, scheme: Scheme
    ) -> tuple[Subject, str | Solver]:
        solver: Any = scheme.solver
        fixed = scheme.fixed or {}
        if isinstance(solver, LearnedSolver):
            solver, model = "net", solver
        variables = {v.name: v for v in problem.variables}
        for name, rule in fixed.items():
            require_choice("variable in fixed:", name, variables)
            check_rule(variables[name], rule)
        reduction = reduction_of(problem)
        reveals = scheme.reveal and reduction is not None
        if isinstance(solver, str):
            require_choice("solver", solver, [*solver_names(problem), *problem.baselines])
            solver = problem.baselines.get(solver, solver)
        if solver == "net" and (fixed or reveals):
            wanted = "see the hidden parameters" if reveals else "keep variables fixed"
            raise CaloError(f"A network cannot {wanted}. Use the solver search.")
        solver = "search" if solver == "auto" and reveals else solver
        learned = needs_model(solver, fixed)
        if learned and model is None and problem.model is None:
            raise CaloError(
                f"The solver {solver!r} needs a trained model of {problem.name}. Use the solver "
                "search; or give the study what calo.fit returns, or a function that returns it."
            )
        # Only a model can draw what a sampler hides. A function, or rules alone, need no draws.
        draws = bool(reduction and reduction.joint) and not reveals
        solves = isinstance(solver, str) and len(fixed) < len(variables)
        modelled = learned or (draws and (model is not None or solves))

        def made() -> Subject:
            own, policy = resolve(problem, model, learned) if modelled else (problem, None)
            return Subject(as_reported(own), policy if learned else None, is_built_in(problem))

        key = "subject", problem, modelled and model, learned, modelled
        return self._once(key, made), solver


def _maker(source: Any) -> tuple[list[str], Maker]:
    """The arguments of the study's function, and that function."""
    if isinstance(source, LearnedSolver):
        return [], lambda: source
    if isinstance(source, Problem | str):
        return maker(source)
    if not callable(source):
        raise CaloError(
            "A study takes a problem, a trained solver, or a function that returns one, not "
            f"{type(source).__name__}."
        )
    accepted = inspect.signature(source).parameters.values()
    named = [p for p in accepted if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]

    def make(**settings: Any) -> Any:
        for name in (p.name for p in named if p.default is p.empty and p.name not in settings):
            raise CaloError(f"The study's function needs {name!r}. Give vary a value for it.")
        return source(**settings)

    return [p.name for p in named] + [ANY for p in accepted if p.kind == p.VAR_KEYWORD], make


def _names(problem: Problem) -> list[str]:
    """Those of its parameters, and then of its sizes."""
    parameters = problem.parameters
    return [*(p.name for p in parameters), *size_names(parameters), *constant_sizes(problem)]


def _length(name: str, value: Any) -> int:
    whole = isinstance(value, float) and math.isfinite(value) and value.is_integer()
    require_count(f"The size {name!r}", int(value) if whole else value)
    return int(value)


def _takes_steps(problem: Problem, solver: str | Solver) -> bool:
    if solver in ("auto", "net"):
        return solver == "auto"
    return takes(classical_solver(problem, solver) if isinstance(solver, str) else solver, STEPS)


def _has_hidden(cell: Cell) -> bool:
    return reduction_of(cell.subject.problem) is not None
