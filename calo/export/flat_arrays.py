"""Rewriting generated C so that every array has one axis.

Values share memory here. Seen through arrays of different shapes, that would mislead a compiler.
"""

import math
import re

_ARRAY = re.compile(r"(\w+)((?:\[[\w ]+\])+)")


def _lengths(brackets: str) -> list[int]:
    return [int(length) for length in re.findall(r"\d+", brackets)]


def flat_constant(text: str) -> str:
    declaration, values = text.split("=", 1)
    declaration = _ARRAY.sub(lambda m: f"{m[1]}[{math.prod(_lengths(m[2]))}]", declaration)
    entries = re.findall(r"[^\s{},;][^{},;\n]*", values)
    rows = (", ".join(entries[start : start + 6]) for start in range(0, len(entries), 6))
    return f"static {declaration}= {{\n    " + ",\n    ".join(rows) + "\n};"


def flat_function(text: str) -> str:
    head, body = text.split("{", 1)
    shapes = {name: _lengths(brackets) for name, brackets in _ARRAY.findall(head)}
    unused = (name for name in shapes if not re.search(rf"\b{name}\b", body))
    casts = "".join(f"\n    (void){name};" for name in unused)
    return _ARRAY.sub(r"*restrict \1", head) + "{" + casts + _flat_indices(body, shapes)


def _flat_indices(code: str, shapes: dict[str, list[int]]) -> str:
    """a[i][j] becomes a[(i) * n + (j)]. An index may hold further such terms."""
    pieces, start = [], 0
    while found := re.compile(r"\b(\w+)\[").search(code, start):
        pieces.append(code[start : found.end(1)])
        start, terms, shape = found.end(1), list[str](), shapes.get(found[1], [])
        while len(terms) < len(shape) and code[start] == "[":
            end = _closing(code, start)
            stride = math.prod(shape[len(terms) + 1 :])
            index = _flat_indices(code[start + 1 : end], shapes)
            terms.append(
                (index if index.isalnum() else f"({index})") + f" * {stride}" * (stride > 1)
            )
            start = end + 1
        if len(terms) < len(shape):  # A row, which stands for its address.
            pieces[-1] = f"{pieces[-1].removesuffix(found[1])}({found[1]} + {' + '.join(terms)})"
        elif terms:
            pieces.append(f"[{' + '.join(terms)}]")
    return "".join(pieces) + code[start:]


def _closing(code: str, opening: int) -> int:
    depth = 0
    for place in range(opening, len(code)):
        depth += (code[place] == "[") - (code[place] == "]")
        if depth == 0:
            break
    return place
