"""Fast, always-feasible learned solvers for budget-constrained problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calo.api.compare import compare as compare
    from calo.api.fit import fit as fit
    from calo.api.solver import LearnedSolver as LearnedSolver
    from calo.api.solver import load as load
    from calo.api.solver import solve as solve
    from calo.core.budget import Budget as Budget
    from calo.core.distributions import Exponential as Exponential
    from calo.core.distributions import Normal as Normal
    from calo.core.distributions import Uniform as Uniform
    from calo.core.errors import CaloError as CaloError
    from calo.core.parameter import Parameter as Parameter
    from calo.core.problem import Problem as Problem
    from calo.core.solution import Solution as Solution
    from calo.problems import get_problem as get_problem

# Names load on first use, so that solving never pays for importing Lightning.
_HOMES = {
    "Budget": "core.budget",
    "CaloError": "core.errors",
    "Exponential": "core.distributions",
    "LearnedSolver": "api.solver",
    "Normal": "core.distributions",
    "Parameter": "core.parameter",
    "Problem": "core.problem",
    "Solution": "core.solution",
    "Uniform": "core.distributions",
    "compare": "api.compare",
    "fit": "api.fit",
    "get_problem": "problems",
    "load": "api.solver",
    "solve": "api.solver",
}
__all__ = list(_HOMES)
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calo' has no attribute {name!r}")
    return getattr(import_module(f"calo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
