"""From an ONNX graph to C: a function for each operation, and the calls that join them.

emx-onnx-cgen writes the functions and the constants. We keep one of each that is used, make the
constants private, and let intermediate values share one workspace.
"""

import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

from calo.core.errors import CaloError, import_extra
from calo.export import kernels
from calo.export.flat_arrays import flat_constant, flat_function

_DEFINITION = re.compile(
    r"^(?:static|EMX_NODE_FN|const|void) [^(=\n]*?(\w+)[(\[].*?^};?$", re.M | re.S
)
_TEMPORARY = re.compile(r"^ +([\w ]+?) (tmp\w+)((?:\[\d+\])+);$", re.M)
_CALL = re.compile(r"^ +(node\w+)\((.*)\);$", re.M)
_SAME_VALUES = ("reshape", "squeeze", "unsqueeze", "identity", "flatten")
_ALIGNED_ENTRIES = 8


class Call(NamedTuple):
    function: str
    arguments: list[str]


class Program(NamedTuple):
    includes: list[str]
    definitions: list[str]
    calls: list[Call]  # They read `site`, write `answer`, and use `work`.
    workspace: dict[str, int]  # For each C type, the length of the member `of_<type>`.


def generate(model: Any) -> Program:
    """The model takes one array and returns one, both of a fixed length."""
    nodes = _prepare(model)
    source = re.sub(r"/\*.*?\*/", "", _emx(model), flags=re.S)
    definitions = {found[1]: found[0] for found in _DEFINITION.finditer(source)}
    main = definitions.pop("model")
    constants = {k: flat_constant(v) for k, v in definitions.items() if v.startswith("const")}
    definitions = kernels.SCALARS | definitions | kernels.SCALARS | constants  # Ours come first.
    temporaries = {
        name: (kind, math.prod(map(int, re.findall(r"\d+", shape))))
        for kind, name, shape in _TEMPORARY.findall(main)
    }
    calls: list[Call] = []
    aliases: dict[str, str] = {}
    first_with_body: dict[str, str] = {}
    for function, listed in _CALL.findall(main):
        arguments = [aliases.get(argument, argument) for argument in listed.split(", ")]
        _, operation, number = function.split("_")[:3]
        if operation in _SAME_VALUES and arguments[-1] in temporaries:
            aliases[arguments[-1]] = arguments[0]
            continue
        text = kernels.faster(nodes[int(number)], function) or definitions[function]
        first = first_with_body.setdefault(text.replace(function, ""), function)
        if first == function:
            definitions[function] = flat_function(text)
        calls.append(Call(first, arguments))
    places, workspace = _share_memory(calls, temporaries)
    calls = [Call(name, [places.get(one, one) for one in arguments]) for name, arguments in calls]
    includes = re.findall(r"^#include <(.*)>", source, re.M)
    return Program(includes, _used(definitions, str(calls)), calls, workspace)


def _prepare(model: Any) -> list[Any]:
    """Its nodes, after tidying. Plain names replace all others, which may hold a user's text."""
    from onnx_ir.passes import common

    graph = model.graph
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    common.DeduplicateInitializersPass(size_limit=2**30)(model)
    common.CommonSubexpressionEliminationPass()(model)
    for node in filter(kernels.is_dense, graph):
        kernels.turn_weights(node)
    common.RemoveUnusedNodesPass()(model)
    nodes = list(graph)
    values = [*graph.initializers.values(), *(value for node in nodes for value in node.outputs)]
    for number, node in enumerate(nodes):
        node.name = f"{node.op_type.lower()}_{number}"
    for number, value in enumerate(values):
        value.name = f"x{number}x"
    graph.inputs[0].name, graph.outputs[0].name = "site", "answer"
    return nodes


def _emx(model: Any) -> str:
    compiler, ir = import_extra("emx_onnx_cgen.compiler", "c"), import_extra("onnx_ir", "c")
    # Any other threshold brings malloc, or a file of weights.
    options = compiler.CompilerOptions(large_temp_threshold_bytes=0, large_weight_threshold=0)
    try:
        return compiler.Compiler(options).compile(ir.to_proto(model))
    except compiler.CompilerError as error:
        raise CaloError(f"One of the problem's operations has no C form: {error}") from error


def _share_memory(
    calls: list[Call], temporaries: dict[str, tuple[str, int]]
) -> tuple[dict[str, str], dict[str, int]]:
    """Each intermediate value takes the first gap that is free from its first to its last use."""
    last_use = {name: step for step, call in enumerate(calls) for name in call.arguments}
    places: dict[str, str] = {}
    workspace: dict[str, int] = defaultdict(int)
    taken: dict[str, list[tuple[int, int, int]]] = defaultdict(list)  # start, end, last use
    for step, call in enumerate(calls):
        for name in (a for a in call.arguments if a in temporaries and a not in places):
            kind, length = temporaries[name]
            if length >= _ALIGNED_ENTRIES:
                length += -length % _ALIGNED_ENTRIES
            taken[kind], start = sorted(span for span in taken[kind] if span[2] >= step), 0
            for low, high, _ in taken[kind]:
                if start + length <= low:
                    break
                start = high
            taken[kind].append((start, start + length, last_use[name]))
            workspace[kind] = max(workspace[kind], start + length)
            places[name] = f"work->of_{kind} + {start}"
    return places, dict(workspace)


def _used(definitions: dict[str, str], code: str) -> list[str]:
    """In their order, those that the code needs. An unused one would draw a warning."""
    needed: set[str] = set()
    while found := definitions.keys() & set(re.findall(r"\b[a-z]\w+", code)) - needed:
        needed |= found
        code = " ".join(definitions[name] for name in found)
    return [text for name, text in definitions.items() if name in needed]
