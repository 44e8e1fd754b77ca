"""What perfect knowledge of the hidden parameters means under a constraint on a mean.

With `reveal`, a site is usually solved for one draw, in which every constraint must hold. For a
mean, that asks for more than the problem does. A transmitter that knows the fading may stay silent
in a deep fade, and still keep its mean rate. So there the draws are solved together.
"""

import copy
from dataclasses import replace

from calo.beams.linear import RULES
from calo.core.problem import Problem
from calo.core.variable import Variable
from calo.hidden.reduction import reduction_of
from calo.studies.scheme import Scheme


def needs_all_draws(problem: Problem, scheme: Scheme) -> bool:
    """Whether a mean ties the draws together, and the search can solve them so."""
    reduction = reduction_of(problem)
    if reduction is None or reduction.joint or scheme.solver not in ("search", "auto"):
        return False
    has_free = len(scheme.fixed or {}) < len(problem.variables)
    kinds = {bool(one.constraint.mean) for one in reduction.conditions}
    return has_free and kinds == {True}  # calo cannot choose the draws that an outage gives up.


def with_all_adapting(problem: Problem, scheme: Scheme) -> Problem:
    """The problem in which each variable follows the draws, unless its rule ignores them."""

    def adapting(variable: Variable) -> Variable:
        rule = (scheme.fixed or {}).get(variable.name)
        if not (rule is None or callable(rule) or (isinstance(rule, str) and rule in RULES)):
            return variable
        changed = copy.copy(variable)
        object.__setattr__(changed, "adapts", True)
        return changed

    return replace(problem, variables=[adapting(variable) for variable in problem.variables])
