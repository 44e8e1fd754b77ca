"""Expressions as sums of terms, each scaled to about size 1, since SCIP's tolerances are absolute.

Like terms cancel in a sum, so that `total - signal` is the interference, with its true range.
"""

import math
from dataclasses import dataclass, field
from typing import Any

_CANCELLED = 1e-14  # Of a coefficient's parts.


@dataclass(eq=False)
class Term:
    """A variable, or a function of forms. `value` is that at the start, within `low` and `high`.

    Args:
        undefined: whether it, or a part of it, may have no value at some allocations.
    """

    kind: str
    low: float
    high: float
    value: float
    arguments: tuple["Form", ...] = ()
    exponent: float = 1.0
    undefined: bool = False


@dataclass(frozen=True, eq=False)
class Form:
    """A constant and multiples of terms."""

    constant: float
    terms: dict[Term, float] = field(default_factory=dict)

    @classmethod
    def of(cls, thing: Any) -> "Form":
        if isinstance(thing, Term):
            return cls(0.0, {thing: 1.0})
        return thing if isinstance(thing, Form) else cls(float(thing))

    def plus(self, other: "Form", times: float = 1.0) -> "Form":
        terms = dict(self.terms)
        for term, factor in other.terms.items():
            terms[term] = terms.get(term, 0) + times * factor
            if abs(terms[term]) <= _CANCELLED * abs(times * factor):
                del terms[term]
        return Form(self.constant + times * other.constant, terms)

    def times(self, number: float) -> "Form":
        return Form(0.0).plus(self, number)

    @property
    def value(self) -> float:
        return self.constant + sum(factor * term.value for term, factor in self.terms.items())

    @property
    def span(self) -> tuple[float, float]:
        ends = [sorted((k * term.low, k * term.high)) for term, k in self.terms.items()]
        return self.constant + sum(e[0] for e in ends), self.constant + sum(e[1] for e in ends)

    @property
    def unit(self) -> float:
        """Its greatest part. If it keeps away from 0, halfway from there to its least value."""
        size = max(map(abs, (self.constant, *self.terms.values()))) or 1.0
        return math.sqrt(size * low) if (low := self.span[0]) > 0 else size

    @property
    def undefined(self) -> bool:
        return any(term.undefined for term in self.terms)

    @property
    def key(self) -> tuple:
        return self.constant, frozenset(self.terms.items())
