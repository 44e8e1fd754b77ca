"""A small graph as Python arithmetic on floats.

torch spends a few microseconds on each operation, however small. Floats need a fiftieth of that.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from calo.graph.evaluate import VIEWS, evaluate
from calo.graph.loops import reachable
from calo.graph.nodes import BOOL, INT, Node, Untraceable

_FORMULAS = {
    **{k: f"{{0}} {s} {{1}}" for k, s in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items()},
    **{k: f"{{0}} {s} {{1}}" for k, s in {"lt": "<", "le": "<=", "eq": "=="}.items()},
    **{k: f"{{0}} {k} {{1}}" for k in ("and", "or")},
    **{k: k + "({0})" for k in ("abs", "round", "floor", "sqrt", "exp", "log", "log1p")},
    **{k: k + "({0})" for k in ("log2", "log10")},
    "fmod": "fmod({0}, {1})",
    "neg": "-{0}",
    "not": "not {0}",
    "max": "{1} if {0} < {1} else {0}",
    "min": "{1} if {1} < {0} else {0}",
    "sigmoid": "1 / (1 + exp(-{0}))",
    "where": "{1} if {0} else {2}",
}
_CASTS = {BOOL: "{0} != 0", INT: "int({0})"}
_DEEPEST = 50  # Python's parser takes only so many brackets.


def render(given: Node, outputs: Sequence[Node]) -> Callable[..., list[list[float]]]:
    """A function of the input's entries, which gives a flat list for each output.

    It computes in float64, and raises ArithmeticError or ValueError where torch gives inf or NaN.
    """
    # An entry is a number's text, or the place of a formula with its operands.
    formulas: dict[tuple, int] = {}

    def each(formula: str, *operands: Any) -> Any:
        def numbered(*entries: Any) -> int:
            return formulas.setdefault((formula, *entries), len(formulas))

        return np.asarray(np.frompyfunc(numbered, len(operands), 1)(*operands), object)

    def joined(op: str, entries: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        for axis in axes:
            terms = np.split(entries, entries.shape[axis], axis)
            entries = functools.reduce(functools.partial(each, _FORMULAS[op]), terms)
        return entries

    arguments = [f"x{n}" for n in range(given.size)]
    entries = {given: np.array(arguments, object).reshape(given.shape)}
    for node in (node for node in reachable(outputs, lambda n: n.inputs) if node is not given):
        operands = [entries[one] for one in node.inputs]
        if node.op == "constant":
            found = np.array([f"({x!r})" for x in node.value.ravel().tolist()], object)
        elif node.op in VIEWS or node.op == "cat":
            found = evaluate(node.op, node.attribute, node.shape, *operands)
        elif node.op == "cast":
            found = each(_CASTS[node.dtype], *operands) if node.dtype in _CASTS else operands[0]
        elif node.op == "reduce":
            found = joined(node.attribute[0], operands[0], node.attribute[1])
        elif node.op == "matmul":
            terms = each(_FORMULAS["mul"], operands[0][..., None], operands[1][..., None, :, :])
            found = joined("add", terms, [-2])
        elif node.op in _FORMULAS:
            found = each(_FORMULAS[node.op], *operands)
        else:
            raise Untraceable(f"`{node.op}` has no form in plain Python")
        entries[node] = found.reshape(node.shape)
    lines = _lines(list(formulas), [entries[one].ravel().tolist() for one in outputs])
    scope = dict(vars(math))
    exec("\n ".join([f"def replay({', '.join(arguments)}):", *lines]), scope)
    return scope["replay"]


def _lines(formulas: list[tuple], results: list[list[Any]]) -> list[str]:
    """What is used once is written where it is used, and what is not used is left out."""
    uses = Counter(entry for result in results for entry in result)
    for number, (formula, *operands) in reversed(list(enumerate(formulas))):
        for place, entry in enumerate(operands if uses[number] else ()):
            uses[entry] += formula.count(f"{{{place}}}")
    lines, texts, depths = [], dict[Any, str](), Counter[Any]()
    for number, (formula, *operands) in enumerate(formulas):
        text = formula.format(*(texts.get(entry, entry) for entry in operands))
        depth = 1 + max(depths[entry] for entry in operands)
        if uses[number] == 1 and depth < _DEEPEST:
            texts[number], depths[number] = f"({text})", depth
        elif uses[number]:
            lines.append(f"v{number} = {text}")
            texts[number] = f"v{number}"
    lists = (", ".join(texts.get(entry, entry) for entry in result) for result in results)
    return [*lines, f"return [[{'], ['.join(lists)}]]"]
