"""A problem at one site, as forms: its objective, and all that must be at least 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from calo.core.amounts import evaluate
from calo.core.batch import Batch
from calo.core.constraint import values_of
from calo.core.problem import Problem, space_at
from calo.core.ranking import sign
from calo.core.variable import Variable
from calo.graph.nodes import Untraceable
from calo.graph.trace import trace
from calo.proofs.algebra import ONE, Algebra, Either, Negative, Unprovable
from calo.proofs.forms import Form, Term
from calo.proofs.translation import translated

_LEAST_UNIT = 1e-3  # Of a variable's range, where its start is nearer to 0.


@dataclass
class Program:
    """Maximise `score`.

    Args:
        entries: each variable's, with a last axis of two if it is complex.
        rows: each with whether it must be 0, and not only at least 0.
    """

    algebra: Algebra
    score: Form = ONE
    entries: dict[str, np.ndarray] = field(default_factory=dict)
    rows: list[tuple[Form, bool]] = field(default_factory=list)

    def require(self, form: Form, equal: bool = False) -> None:
        if form.constant < math.inf or equal:
            self.rows.append((self.algebra.cleared(form), equal))

    def forbid(self, condition: Any) -> None:
        if isinstance(condition, Either):
            for one in condition.conditions:
                self.forbid(one)
        else:
            is_sign = isinstance(condition, Negative)
            self.require(condition.form if is_sign else self.algebra.number(condition).times(-1))


def program_at(problem: Problem, site: Batch, start: Batch, keep: Batch) -> Program:
    """Each of these has one row. The site is a constant to the trace, so torch computes its terms.

    Raises:
        Unprovable: with what SCIP cannot take, and where.
    """
    program, space = Program(Algebra()), space_at(problem, site)
    free = [variable for variable in problem.variables if variable.name not in keep]
    for v in free:
        add = _add_complex if v.complex else _add_real
        program.entries[v.name] = add(program, v, space.limits[v.name], start[v.name])

    def forms(what: str, function: Callable[[Batch], list[Tensor]]) -> list[np.ndarray]:
        try:
            found = trace(
                lambda values: function(keep | values), {v.name: start[v.name] for v in free}
            )
            inputs = {node: program.entries[name] for name, node in found.inputs.items()}
            return translated(program.algebra, found.outputs, inputs)
        except Untraceable as error:
            raise Unprovable(f"{what} cannot be traced: {error}") from None
        except Unprovable as error:
            raise Unprovable(f"{what} uses {error}, which SCIP cannot take") from None

    for v in (v for v in free if v.complex and not v.discrete):
        broken = lambda x, v=v: [*v.violations(space.limits[v.name], x[v.name]).values()]  # noqa: E731
        for mask in forms(f"the kind of {v.name!r}", broken):
            for condition in mask.ravel():
                program.forbid(condition)
    (score,) = forms("the objective", lambda x: [problem.objective(dict(site), x)])
    program.score = program.algebra.number(score.item()).times(sign(problem))
    for c in problem.constraints:
        (values,) = forms(f"the constraint {c.name!r}", lambda x, c=c: [values_of(c, site, x)])  # type: ignore[misc]
        for kind, way in ("equals", 1), ("at_least", 1), ("at_most", -1):
            if (amount := getattr(c, kind)) is not None:
                bounds = evaluate(
                    f"{kind} of constraint {c.name!r}", amount, site, values.shape[1:]
                )
                for value, bound in zip(values.ravel(), bounds.numpy().ravel(), strict=True):
                    form = program.algebra.number(value).plus(ONE, -bound).times(way)
                    program.require(form, kind == "equals")
    return program


def _variables(kind: str, low: Any, high: Any, start: np.ndarray) -> np.ndarray:
    low, high, _ = np.broadcast_arrays(low, high, start)
    reach = np.maximum(abs(low), abs(high))
    reach = np.where(reach < math.inf, reach, abs(start).max() or 1)
    units = np.maximum(abs(start), _LEAST_UNIT * reach) if kind == "real" else np.ones_like(start)
    forms = np.empty(start.shape, object)
    for at in np.ndindex(start.shape):
        unit = float(units[at]) or 1.0
        term = Term(kind, low[at] / unit, high[at] / unit, float(start[at]) / unit)
        forms[at] = Form(float(low[at])) if low[at] == high[at] else Form.of(term).times(unit)
    return forms


def _total(forms: np.ndarray, weights: Any = 1.0) -> Form:
    total = Form(0.0)
    for form, weight in np.broadcast(forms, weights):
        total = total.plus(form, float(weight))
    return total


def _add_real(program: Program, variable: Variable, limits: Any, start: Tensor) -> np.ndarray:
    if (hull := variable.hull(limits)) is None or (variable.discrete and (start % 1).any()):
        raise Unprovable(f"the kind of {variable.name!r} gives no `hull` around its values")
    low, high = (
        np.broadcast_to(np.asarray(way * math.inf if one is None else one, float), start.shape)
        for one, way in ((hull.low, -1), (hull.high, 1))
    )
    if hull.total is not None and np.isfinite(low).all():
        high = np.minimum(high, low + (hull.total.numpy() - low.sum(-1, keepdims=True)).clip(0))
    forms = _variables("integer" if variable.discrete else "real", low, high, start.numpy())
    for at in np.ndindex(start.shape[:-1]) if hull.total is not None else ():
        assert hull.total is not None
        total = Form(hull.total.expand(*start.shape[:-1], 1)[at].item())
        program.require(total.plus(_total(forms[at]), -1), equal=not hull.at_most)
    return forms


def _add_complex(program: Program, variable: Variable, limits: Any, start: Tensor) -> np.ndarray:
    radius, points = variable.disc(limits)
    pairs = torch.view_as_real(start).numpy()
    if not variable.discrete:
        most = np.asarray(radius)[..., None]
        # Both parts take the unit of the modulus, since a phase may well turn.
        forms = _variables("real", -most, most, np.abs(start.numpy())[..., None].repeat(2, -1))
        for form, value in zip(forms.ravel(), pairs.ravel(), strict=True):
            for term, unit in form.terms.items():
                term.value = value / unit
        return forms
    if points is None:
        raise Unprovable(f"the kind of {variable.name!r} does not list its values in `disc`")
    nearest = (start[..., None] - points).abs().argmin(-1, keepdim=True) == torch.arange(
        len(points)
    )
    chosen, forms = (
        _variables("integer", 0, 1, nearest.double().numpy()),
        np.empty(pairs.shape, object),
    )
    for at in np.ndindex(start.shape):
        program.require(_total(chosen[at]).plus(ONE, -1), equal=True)
        for part, weights in enumerate(torch.view_as_real(points).numpy().round(15).T):
            forms[*at, part] = _total(chosen[at], weights)
    return forms
