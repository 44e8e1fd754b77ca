"""The graph's operations on forms, rewritten where SCIP bounds another way of writing better."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from calo.proofs.forms import Form, Term

ONE = Form(1.0)


class Unprovable(Exception):
    """The text names what SCIP cannot take."""


class Negative(NamedTuple):
    """The condition that a form is below 0. At 0 it may hold or not, which only widens a bound."""

    form: Form


class Either(NamedTuple):
    conditions: tuple


def _product_span(a: Sequence[float], b: Sequence[float]) -> tuple[float, float]:
    ends = [x * y if x and y else 0.0 for x, y in itertools.product(a, b)]
    return min(ends), max(ends)


class Algebra:
    """Its methods have the names of the graph's operations. It makes each term once."""

    def __init__(self) -> None:
        self.terms: dict[tuple, Term] = {}

    def _term(
        self,
        kind: str,
        span: Sequence[float] | np.ndarray,
        value: float,
        *arguments: Form,
        exponent: float = 1.0,
        undefined: bool = False,
    ) -> Form:
        undefined = undefined or any(one.undefined for one in arguments)
        new = Term(kind, min(span), max(span), float(value), arguments, exponent, undefined)
        key = kind, exponent, *(one.key for one in arguments)
        return Form.of(self.terms.setdefault(key, new))

    def add(self, a: Form, b: Form) -> Form:
        return a.plus(b)

    def sub(self, a: Form, b: Form) -> Form:
        return a.plus(b, -1)

    def neg(self, a: Form) -> Form:
        return a.times(-1)

    def mul(self, a: Form, b: Form) -> Form:
        if not (a.terms and b.terms):
            return a.times(b.constant) if a.terms else b.times(a.constant)
        if a.key == b.key:
            return self.pow(a, Form(2.0))
        unit, (a, b) = a.unit * b.unit, (a.times(1 / a.unit), b.times(1 / b.unit))
        return self._term("product", _product_span(a.span, b.span), a.value * b.value, a, b).times(
            unit
        )

    def div(self, a: Form, b: Form) -> Form:
        if not b.terms:
            return a.times(float(np.divide(1, b.constant)))
        if not (a.terms or a.constant) or (span := b.span)[0] <= 0:
            return self.mul(a, self.pow(b, Form(-1.0)))
        unit, (a, b) = a.unit / b.unit, (a.times(1 / a.unit), b.times(1 / b.unit))
        span = _product_span(a.span, [1 / end for end in b.span])
        return self._term("ratio", span, a.value / b.value, a, b).times(unit)

    def pow(self, a: Form, exponent: Form) -> Form:
        if exponent.terms:
            return self.exp(self.mul(exponent, self.log(a)))
        power, unit = exponent.constant, a.unit
        a, whole = a.times(1 / unit), power == round(power)
        low, high = a.span if whole else np.maximum(a.span, 0)
        ends = [*np.power([low, high], power), *[0.0] * bool(low < 0 < high)]
        ends += [-math.inf, math.inf] * bool(power < 0 and low < 0 <= high)
        undefined = (not whole and a.span[0] < 0) or (power < 0 and low <= 0 <= high)
        value = np.power(a.value, power)
        term = self._term("power", ends, value, a, exponent=power, undefined=undefined)
        return term.times(unit**power)

    def sqrt(self, a: Form) -> Form:
        return self.pow(a, Form(0.5))

    def hypot(self, a: Form, b: Form) -> Form:
        return self.sqrt(self.mul(a, a).plus(self.mul(b, b)))

    def abs(self, a: Form) -> Form:
        low, high = a.span
        return a if low >= 0 else a.times(-1) if high <= 0 else self.max(a, a.times(-1))

    def exp(self, a: Form) -> Form:
        shift = a.value if math.isfinite(a.value) else 0.0
        a = a.plus(ONE, -shift)
        return self._term("exp", np.exp(a.span), 1.0, a).times(float(np.exp(shift)))

    def expm1(self, a: Form) -> Form:
        return self.exp(a).plus(ONE, -1)

    def sigmoid(self, a: Form) -> Form:
        return self.div(ONE, ONE.plus(self.exp(a.times(-1))))

    def tanh(self, a: Form) -> Form:
        return self.sigmoid(a.times(2)).times(2).plus(ONE, -1)

    def log(self, a: Form) -> Form:
        """That of 1 + SINR becomes a difference of two, each of a linear form."""
        if not a.terms:
            return Form(float(np.log(a.constant)))
        if len(a.terms) == 1 and (term := next(iter(a.terms))).kind == "ratio":
            return self.log(self.cleared(a)).plus(self.log(term.arguments[1]), -1)
        unit, a = a.unit, a.times(1 / a.unit)
        ends, undefined = np.log(np.maximum(a.span, 0)), a.span[0] <= 0
        return self._term("log", ends, np.log(a.value), a, undefined=undefined).plus(
            ONE, math.log(unit)
        )

    def log1p(self, a: Form) -> Form:
        return self.log(ONE.plus(a))

    def sin(self, a: Form) -> Form:
        return self._term("sin", (-1, 1), np.sin(a.value), a)

    def cos(self, a: Form) -> Form:
        return self._term("cos", (-1, 1), np.cos(a.value), a)

    def min(self, *pieces: Form) -> Form:
        highest = min(one.span[1] for one in pieces)
        pieces = tuple(one for one in pieces if one.span[0] <= highest)
        if len(pieces) == 1 or not any(one.terms for one in pieces):
            return min(pieces, key=lambda one: one.constant)
        value = min(one.value for one in pieces)
        greatest = max(one.unit for one in pieces)
        unit = abs(value) if abs(value) > 1e-9 * greatest else greatest
        span = min(one.span[0] for one in pieces) / unit, highest / unit
        return self._term(
            "min", span, value / unit, *(one.times(1 / unit) for one in pieces)
        ).times(unit)

    def max(self, *pieces: Form) -> Form:
        return self.min(*(one.times(-1) for one in pieces)).times(-1)

    def lt(self, a: Form, b: Form) -> Any:
        low, high = (difference := a.plus(b, -1)).span
        return True if high < 0 else False if low >= 0 else Negative(difference)

    def le(self, a: Form, b: Form) -> Any:
        return self.not_(self.lt(b, a))

    def eq(self, a: Form, b: Form) -> Any:
        return self.not_(self.or_(self.lt(a, b), self.lt(b, a)))

    def not_(self, a: Any) -> Any:
        if isinstance(a, Negative):
            return Negative(a.form.times(-1))
        return ONE.plus(self.number(a), -1) if isinstance(a, Either | Form) else not a

    def or_(self, a: Any, b: Any) -> Any:
        for one, other in (a, b), (b, a):
            if isinstance(one, bool | np.bool_):
                return bool(one) or other
        return Either((a, b))

    def and_(self, a: Any, b: Any) -> Any:
        return self.not_(self.or_(self.not_(a), self.not_(b)))

    def number(self, condition: Any) -> Form:
        """1 where it holds, and 0 elsewhere."""
        if isinstance(condition, Either):
            fails = (ONE.plus(self.number(one), -1) for one in condition.conditions)
            return ONE.plus(functools.reduce(self.mul, fails), -1)
        if isinstance(condition, Negative):
            form = condition.form.times(1 / condition.form.unit)
            return self._term("step", (0, 1), form.value < 0, form)
        return Form.of(condition)

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        if isinstance(condition, bool | np.bool_):
            return a if condition else b
        a, b = self.number(a), self.number(b)
        difference = a.plus(b, -1)
        if isinstance(condition, Negative):  # A clamp.
            extremes: list[tuple[int, Callable[..., Form]]] = [(-1, self.min), (1, self.max)]
            for way, extreme in extremes:
                if difference.plus(condition.form, way).key == Form(0.0).key:
                    return extreme(a, b)
        if a.undefined or b.undefined or not math.isfinite(difference.constant):
            raise Unprovable("`where` around a value that is not always finite")
        return b.plus(self.mul(self.number(condition), difference))

    def cleared(self, form: Form) -> Form:
        """One of the same sign, without its lone ratio or its pair of logarithms."""
        ratios = [term for term in form.terms if term.kind == "ratio"]
        if len(ratios) == 1:
            (top, bottom), factor = ratios[0].arguments, form.terms[ratios[0]]
            return self.mul(form.plus(Form.of(ratios[0]), -factor), bottom).plus(top, factor)
        factors = sorted(form.terms.items(), key=lambda pair: pair[1])
        if len(factors) == 2 and all(t.kind == "log" and not t.undefined for t in form.terms):
            (under, negative), (over, factor) = factors
            if factor > 0 and math.isclose(factor, -negative, rel_tol=1e-13):
                least = float(np.exp(-form.constant / factor))
                return over.arguments[0].plus(under.arguments[0], -least)
        return form
