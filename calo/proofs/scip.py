"""A program as SCIP's model, and what SCIP proves of it."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from calo.core.errors import import_extra
from calo.proofs.forms import Form, Term
from calo.proofs.program import Program

_RISING = "log", "exp", "min"
_NODES, _ON_TERMS = "limits/totalnodes", "constraints/nonlinear/branching/aux"


class Proof(NamedTuple):
    """`bound` is on the score: -inf if no answer exists. `entries` are SCIP's own best, if any."""

    bound: float
    score: float
    entries: dict[str, np.ndarray] | None


def prove(program: Program, size: float, gap: float, nodes: int, feasible: bool) -> Proof:
    """Until the bound is within `gap` of `size` of an answer, or there were so many nodes.

    Args:
        feasible: whether the terms' values at the start are an answer.
    """
    limits = {"limits/absgap": gap * feasible, "limits/gap": gap}
    first, stopped = _attempt(program, size, feasible, limits | {_NODES: nodes - nodes // 2})
    if not (stopped and nodes > 1):
        return first
    # Where splitting the variables' ranges stalls, splitting those of the terms often does not.
    second, _ = _attempt(program, size, feasible, limits | {_NODES: nodes // 2, _ON_TERMS: 0})
    better = max(first, second, key=lambda proof: proof.score)
    return better._replace(bound=min(first.bound, second.bound))


def _attempt(
    program: Program, size: float, feasible: bool, settings: dict[str, float]
) -> tuple[Proof, bool]:
    """Also whether it ran into a limit."""
    writer = _Writer(program)
    model, score = writer.model, program.score.times(1 / size)
    top = writer.variable("C", -math.inf, math.inf, score.value)
    model.addCons(top <= writer.expression(score))
    model.setObjective(top, "maximize")
    for form, equal in program.rows:
        if not form.terms and (form.constant < 0 or (equal and form.constant != 0)):
            return Proof(-math.inf, -math.inf, None), False
        writer.require(form, equal)
    entries = {
        name: [writer.expression(one) for one in forms.ravel()]
        for name, forms in program.entries.items()
    }
    if feasible and all(math.isfinite(value) for _, value in writer.starts):
        start = model.createSol()
        for variable, value in writer.starts:
            model.setSolVal(start, variable, value)
        model.addSol(start)
    model.setParams(settings)
    model.optimize()
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    bound = model.getDualbound()
    bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound * size
    if model.getStatus() in ("inforunbd", "unbounded"):
        bound = math.inf
    stopped = model.getStatus() not in ("optimal", "gaplimit", "infeasible")
    if not model.getNSols():
        return Proof(bound, -math.inf, None), stopped
    best = model.getBestSol()
    found = {
        name: np.reshape([model.getSolVal(best, one) for one in own], program.entries[name].shape)
        for name, own in entries.items()
    }
    return Proof(bound, model.getObjVal() * size, found), stopped


class _Writer:
    def __init__(self, program: Program) -> None:
        self.scip = import_extra("pyscipopt", "proof")
        self.model, self.algebra = self.scip.Model(), program.algebra
        self.model.hideOutput()
        # The search has done what SCIP's heuristics would.
        self.model.setHeuristics(self.scip.SCIP_PARAMSETTING.OFF)
        self.model.setParam("nlp/disable", True)
        self.starts: list[tuple[Any, float]] = []
        self.written: dict[Term, Any] = {}
        self.wishes: dict[Term, set[int]] = defaultdict(set)
        self._wish(program.score, 1)
        for form, equal in program.rows:
            for way in (1, -1)[: 1 + equal]:
                self._wish(form, way)

    def _wish(self, form: Form, way: int) -> None:
        """Notes for each term whether a greater value could help, or a lesser one, or both."""
        for term, factor in form.terms.items():
            if (own := way if factor > 0 else -way) in self.wishes[term]:
                continue
            self.wishes[term].add(own)
            positive = all(one.span[0] >= 0 for one in term.arguments)
            for place, argument in enumerate(term.arguments):
                if term.kind in _RISING or (
                    positive and term.kind in ("product", "ratio", "power")
                ):
                    falls = term.exponent < 0 or (term.kind, place) == ("ratio", 1)
                    self._wish(argument, -own if falls else own)
                else:
                    self._wish(argument, 1)
                    self._wish(argument, -1)

    def variable(self, kind: str, low: float, high: float, value: float) -> Any:
        low_, high_ = (None if math.isinf(end) else end for end in (low, high))
        variable = self.model.addVar(vtype=kind, lb=low_, ub=high_)
        self.starts.append((variable, value))
        return variable

    def require(self, form: Form, equal: bool = False) -> None:
        if form.terms:
            expression = self.expression(form.times(1 / form.unit))
            self.model.addCons(expression == 0 if equal else expression >= 0)

    def expression(self, form: Form) -> Any:
        terms = (factor * self._written(term) for term, factor in form.terms.items())
        return sum(terms, self.scip.Expr() + form.constant)

    def _written(self, term: Term) -> Any:
        if term not in self.written:
            self.written[term] = self._new(term)
        return self.written[term]

    def _new(self, term: Term) -> Any:
        kind = term.kind
        if kind in ("real", "integer"):
            return self.variable("C" if kind == "real" else "I", term.low, term.high, term.value)
        if kind == "min":
            return self._least(term)
        a, *others = (
            self.scip.scip.buildGenExprObj(self.expression(one)) for one in term.arguments
        )
        if kind == "step":
            holds = self.variable("B", 0, 1, term.value)
            self.model.addCons((1 - 2 * holds) * a >= 0)
            return holds
        if kind in ("product", "ratio"):
            return a * others[0] if kind == "product" else a / others[0]
        return a**term.exponent if kind == "power" else getattr(self.scip, kind)(a)

    def _least(self, term: Term) -> Any:
        """Below every piece. Only if less could help must it also reach one of them."""
        least = self.written[term] = self.variable("C", term.low, term.high, term.value)
        for piece in term.arguments:
            self.require(self.algebra.cleared(piece.plus(Form.of(term), -1)))
        if -1 in self.wishes[term]:
            lowest = np.argmin([piece.value for piece in term.arguments])
            chosen = [
                self.variable("B", 0, 1, float(n == lowest)) for n in range(len(term.arguments))
            ]
            self.model.addCons(sum(chosen) == 1)
            pieces = (
                one * self.expression(p) for one, p in zip(chosen, term.arguments, strict=True)
            )
            self.model.addCons(least >= sum(pieces))
        return least
