"""Fast learned solvers for allocation problems, with checked answers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calo import channels as channels
    from calo import paper as paper
    from calo.api.compare import compare as compare
    from calo.api.compiling import compile as compile
    from calo.api.fit import fit as fit
    from calo.api.solver import LearnedSolver as LearnedSolver
    from calo.api.solver import load as load
    from calo.api.solver import solve as solve
    from calo.api.solver import solve_arrays as solve_arrays
    from calo.core.batch import Batch as Batch
    from calo.core.constraint import Constraint as Constraint
    from calo.core.distributions import ComplexNormal as ComplexNormal
    from calo.core.distributions import Exponential as Exponential
    from calo.core.distributions import Normal as Normal
    from calo.core.distributions import Uniform as Uniform
    from calo.core.errors import CaloError as CaloError
    from calo.core.parameter import Parameter as Parameter
    from calo.core.problem import Problem as Problem
    from calo.core.solution import Solution as Solution
    from calo.core.variable import Variable as Variable
    from calo.problems import get_problem as get_problem
    from calo.studies.result import Study as Study
    from calo.studies.running import study as study
    from calo.studies.scheme import Scheme as Scheme
    from calo.variables.beam import Beam as Beam
    from calo.variables.binary import Binary as Binary
    from calo.variables.budget import Budget as Budget
    from calo.variables.choice import Choice as Choice
    from calo.variables.complex import Complex as Complex
    from calo.variables.covariance import Covariance as Covariance
    from calo.variables.phase import Phase as Phase
    from calo.variables.real import Real as Real
    from calo.variables.unitary import Unitary as Unitary

# Names load on first use, so that solving never pays for importing Lightning.
_HOMES = {
    "Batch": "core.batch",
    "Beam": "variables.beam",
    "Binary": "variables.binary",
    "Budget": "variables.budget",
    "CaloError": "core.errors",
    "Choice": "variables.choice",
    "Complex": "variables.complex",
    "ComplexNormal": "core.distributions",
    "Constraint": "core.constraint",
    "Covariance": "variables.covariance",
    "Exponential": "core.distributions",
    "LearnedSolver": "api.solver",
    "Normal": "core.distributions",
    "Parameter": "core.parameter",
    "Phase": "variables.phase",
    "Problem": "core.problem",
    "Real": "variables.real",
    "Scheme": "studies.scheme",
    "Solution": "core.solution",
    "Study": "studies.result",
    "Uniform": "core.distributions",
    "Unitary": "variables.unitary",
    "Variable": "core.variable",
    "compare": "api.compare",
    "compile": "api.compiling",
    "fit": "api.fit",
    "get_problem": "problems",
    "load": "api.solver",
    "solve": "api.solver",
    "solve_arrays": "api.solver",
    "study": "studies.running",
}
__all__ = list(_HOMES)
__version__ = "0.3.0"


def __getattr__(name: str) -> Any:
    if name in ("channels", "paper"):
        return import_module(f"calo.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'calo' has no attribute {name!r}")
    return getattr(import_module(f"calo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "channels", "paper"]
