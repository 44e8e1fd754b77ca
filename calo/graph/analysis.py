"""How a graph's result depends on some of its inputs."""

from collections.abc import Mapping
from typing import NamedTuple

from calo.graph.evaluate import VIEWS
from calo.graph.loops import reachable
from calo.graph.nodes import Node
from calo.graph.pairs import Value
from calo.graph.rewrites import CLAMPS

_SUMS = *VIEWS, "add", "sub", "neg", "cat", "cast"


class Dependence(NamedTuple):
    """What one function of the variables is like.

    Args:
        variables: those that it depends on at all.
        linear: whether it is a sum of multiples of them, and a constant.
        kinked: whether its gradient passes through a min or max.
        steps: whether it jumps, as by rounding or a comparison.
        rounded: the variables with which it jumps, outside of any matrix's elimination.
        spectral: whether its gradient passes through eigenvalues or singular values.
        clamped: whether a clamp may leave it flat.
        entries: how many numbers it computes from them, or 0 if that is not known.
        traced: whether a graph has shown all this.
    """

    variables: frozenset[str]
    linear: bool
    kinked: bool
    steps: bool
    entries: int = 0
    traced: bool = True
    rounded: frozenset[str] = frozenset()
    spectral: bool = False
    clamped: bool = False


def dependence(result: Value, variables: Mapping[Node, str]) -> Dependence:
    """The graph must have kept its stops."""
    moving, smooth = set(variables), set(variables)
    nodes, linear, jumps = reachable(result.parts, operands), True, []
    for node in nodes:
        if not any(moves := [one in moving for one in operands(node)]):
            continue
        moving.add(node)
        linear = linear and is_linear(node, moves)
        real = node.dtype.kind == "f"
        whole = node.op == "cast" and real != (node.inputs[0].dtype.kind == "f")
        chosen = node.op == "where" and moves[0] and not any(moves[1:])
        jumps += [node] * (node.op in ("round", "floor") or whole or chosen)
        if (real or node.op == "loop") and node.op != "stop" and not smooth.isdisjoint(node.inputs):
            smooth.add(node)
    passed = reachable(result.parts, lambda node: node.inputs if node in smooth else ())
    kinked = any(operation(node) in ("max", "min") for node in passed if node in smooth)
    entries = sum(node.size for node in nodes if node in moving and node.op not in VIEWS)
    used = frozenset(variables[node] for node in nodes if node in variables)
    before = reachable((node for node in jumps if not _of_a_matrix(node)), operands)
    rounded = frozenset(variables[node] for node in before if node in variables)
    spectral = any(is_spectral(node) for node in passed if node in smooth)
    clamped = any(node.origin.rpartition(".")[2] in CLAMPS for node in passed if node in smooth)
    return Dependence(used, linear, kinked, bool(jumps), entries, True, rounded, spectral, clamped)


def is_spectral(node: Node) -> bool:
    """Whether it is a step towards eigenvalues or singular values, or their vectors."""
    return node.origin.endswith(("_eigh", "_svd"))


def _of_a_matrix(node: Node) -> bool:
    """Whether it is a step of an elimination or the like, whose jumps leave the result smooth."""
    return bool(node.within) or "linalg" in node.origin


def operands(node: Node) -> list[Node]:
    return [*node.inputs, *(node.attribute.after if node.op == "loop" else ())]


def operation(node: Node) -> str:
    return (
        node.attribute[0]
        if node.op == "reduce"
        else node.attribute
        if node.op == "scan"
        else node.op
    )


def is_linear(node: Node, moves: list[bool]) -> bool:
    if node.op in ("mul", "matmul"):
        return not all(moves)
    if node.op in ("div", "gather", "scatter"):
        return not moves[1]
    if node.op == "where":
        return not moves[0]
    return node.dtype.kind == "f" and operation(node) in _SUMS
