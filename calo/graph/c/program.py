"""A graph as C functions that work in one block of memory.

Nodes are fused into the loops of whatever reads them, unless that would compute them again.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from calo.graph.c.expressions import Body, Buffer, literal
from calo.graph.c.indices import row_major
from calo.graph.c.kernels import Kernel, Nest
from calo.graph.evaluate import ELEMENTWISE, VIEWS
from calo.graph.loops import Block, Schedule
from calo.graph.nodes import F32, F64, Node

_CALLS_AT_ONCE = 200  # A compiler's time grows faster than the length of a function.
_DEEPEST = 60  # Of a fused expression, which is written by recursion.
_ALIGNED_ENTRIES = 8
_BY_ROWS = "scan", "top", "scatter"  # Functions of the template, on arrays in row-major order.
_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent), undefined=StrictUndefined, trim_blocks=True
)


class Program(NamedTuple):
    """`text` defines `workspace`, and for each graph `static void NAME(in, out, workspace *)`."""

    text: str
    workspace_bytes: int


@dataclass
class _Call:
    function: str
    buffers: list[Buffer]
    offset: int = 0
    numbers: Sequence[int] = ()


@dataclass
class _Repeat:
    """Steps while a mask has any entry that is set. Without `most`, once or else `otherwise`."""

    going: Buffer
    shared: list[Any]
    step: list[Any]
    most: int | None = None
    otherwise: list[Any] = field(default_factory=list)


def render(name: str, given: Node, result: Node) -> Program:
    """For a graph from one flat array of doubles to another."""
    writer, schedule = _Writer(), Schedule([result])
    first, last = (Buffer(x.shape, F64, row_major(x.shape)) for x in (given, result))
    stored = _Stored({given: first})
    steps = _Steps(writer, schedule, stored).of(schedule.main, [last])
    places, lengths = _shared_memory(steps, outside={first: "in", last: "out"})
    writer.parts.append((name, writer.lines(steps, places)))
    text = _TEMPLATES.get_template("program.c.j2").render(
        lengths=lengths,
        constants=writer.constants.values(),
        kernels=[text.replace("{name}", own) for text, own in writer.kernels.items()],
        used=writer.called,
        parts=writer.parts,
    )
    return Program(text, 8 * lengths["double"] + 4 * lengths["float"])


class _Stored(dict[Node, Buffer]):
    def get(self, node: Node) -> Buffer | None:  # type: ignore[override]
        if node.op == "constant" and node not in self:
            self[node] = Buffer(node.shape, node.dtype, row_major(node.shape), node.value)
        return super().get(node)


def _to_store(block: Block, schedule: Schedule, keeps_outputs: bool) -> set[Node]:
    """The nodes that get a buffer.

    A reading is a kernel, the way from it through views, and how many entries it computes.
    """
    readings: dict[Node, set[tuple]] = defaultdict(set)
    depths: dict[Node, int] = defaultdict(int)
    needed = set(block.outputs if keeps_outputs else ())
    for _, _, read in block.loops.values():
        needed |= set(read)
    for place, node in enumerate(block.outputs):
        readings[node].add((place, (), node.size))
    stored = set()
    for node in reversed(block.nodes):
        own = readings.pop(node, set())
        if node.op in VIEWS:
            needed |= set(node.inputs if node in needed else ())
        elif node.op in ELEMENTWISE or node.op == "gather":
            again = sum(entries for _, _, entries in own) > node.size
            if again or node in needed or depths[node] > _DEEPEST:
                stored.add(node)
        else:
            stored.add(node)
        for place, operand in enumerate(schedule.inputs(node)):
            if node in stored:
                fused = node.op in ELEMENTWISE
                entries = node.size if fused or node.op == "gather" else operand.size
                entries = node.size * node.inputs[0].shape[-1] if node.op == "matmul" else entries
                readings[operand].add((node, () if fused else place, entries))
                continue
            depths[operand] = max(depths[operand], depths[node] + 1)
            moved = node.op not in ELEMENTWISE
            readings[operand] |= {(k, (way, node, place) if moved else way, n) for k, way, n in own}
    return stored


@dataclass
class _Steps:
    """Turns blocks into calls."""

    writer: "_Writer"
    schedule: Schedule
    stored: _Stored

    def of(self, block: Block, targets: Sequence[Buffer] | None = None) -> list[Any]:
        """The block's outputs are copied to the targets, or else kept."""
        steps: list[Any] = []
        chosen = _to_store(block, self.schedule, keeps_outputs=targets is None)
        for node in (node for node in block.nodes if node in chosen and node.inputs):
            if node.op == "loop":
                steps += self._loop(node, *block.loops[node][:2])
            elif node.op == "result":
                self.stored[node] = self.stored[node.inputs[0], node.attribute]  # type: ignore[index]
            else:
                write = {"cat": self._cat, **dict.fromkeys(_BY_ROWS, self._by_rows)}
                steps += write.get(node.op, self._computed)(node)
        for node, target in zip(block.outputs, targets or (), strict=False):
            steps.append(self._copy(node, target))
        return steps

    def _entries(self, node: Node) -> Nest:
        return Nest(*Body.of(self.stored, node.shape, lambda b: b.entry(node, b.axes)), node.dtype)

    def _copy(self, node: Node, target: Buffer, offset: int = 0) -> _Call:
        return self.writer.call(self._entries(node).kernel(target, offset))

    def _computed(self, node: Node) -> list[_Call]:
        def term(body: Body) -> str:
            if node.op == "reduce":
                return body.entry(node.inputs[0], body.axes)
            if node.op != "matmul":
                return body.computed(node, body.axes)
            *batch, row, column, inner = body.axes
            a = body.entry(node.inputs[0], (*batch, row, inner))
            return body.apply(
                "mul", node.dtype, a, body.entry(node.inputs[1], (*batch, inner, column))
            )

        shape, op, summed = node.shape, "", tuple[int, ...]()
        if node.op == "reduce":
            shape, (op, summed) = node.inputs[0].shape, node.attribute
        elif node.op == "matmul":
            shape, op, summed = (*shape, node.inputs[0].shape[-1]), "add", (node.ndim,)
        nest = Nest(*Body.of(self.stored, shape, term), node.dtype, summed, op)
        self.stored[node] = Buffer(node.shape, node.dtype, row_major(node.shape, nest.best_order()))
        return [self.writer.call(nest.kernel(self.stored[node]))]

    def _cat(self, node: Node) -> list[_Call]:
        axis, nests = node.attribute, [self._entries(part) for part in node.inputs]
        order = max(zip(node.inputs, nests, strict=True), key=lambda pair: pair[0].size)[
            1
        ].best_order()
        strides = row_major(node.shape, order if axis in order else [axis, *order])
        whole = self.stored[node] = Buffer(node.shape, node.dtype, strides)
        calls, start = [], 0
        for part, nest in zip(node.inputs, nests, strict=True):
            calls.append(self.writer.call(nest.kernel(whole, start * strides[axis])))
            start += part.shape[axis]
        return calls

    def _by_rows(self, node: Node) -> list[_Call]:
        calls, buffers = [], []
        for one in node.inputs:
            held, plain = self.stored.get(one), Buffer(one.shape, one.dtype, row_major(one.shape))
            kept = held is not None and held.strides == plain.strides
            buffers.append(held if held and kept else plain)
            calls += [] if kept else [self._copy(one, plain)]
        result = self.stored[node] = Buffer(node.shape, node.dtype, row_major(node.shape))
        kind, first = f"{node.attribute}_".lower(), node.inputs[0]
        counted = node.inputs[-1] if node.op == "scatter" else node
        numbers = [math.prod(node.shape[:-1]), first.shape[-1], counted.shape[-1]]
        if node.op == "top":
            kind, numbers = "", [*numbers, int(node.attribute[1])]
            buffers.append(Buffer(first.shape[-1:], first.dtype, (1,)))
        return [
            *calls,
            _Call(f"{node.op}_{kind}{buffers[0].ctype}", [result, *buffers], 0, numbers),
        ]

    def _loop(self, node: Node, shared: Block, step: Block) -> list[Any]:
        body, places, first = node.attribute, self.schedule.places(node), self.schedule.inputs(node)
        nests = [self._entries(one) for one in first]
        state = [
            Buffer(one.shape, one.dtype, row_major(one.shape, nest.best_order()))
            for one, nest in zip(first, nests, strict=True)
        ]
        starts = [
            self.writer.call(nest.kernel(one)) for nest, one in zip(nests, state, strict=True)
        ]
        self.stored.update({(node, n): one for n, one in zip(places, state, strict=True)})  # type: ignore[misc]
        inner = _Steps(self.writer, self.schedule, _Stored(self.stored))
        if not body.state:
            return [
                starts[-1],
                _Repeat(state[-1], [], inner.of(step, state), otherwise=starts[:-1]),
            ]
        before = inner.of(shared)
        inner.stored.update({body.state[n]: one for n, one in zip(places, state, strict=True)})
        # A step reads the whole state, so the next one waits in buffers of its own.
        waiting = [Buffer(one.shape, one.dtype, one.strides) for one in state]
        steps = inner.of(step, waiting)
        for old, new in zip(state, waiting, strict=True):
            steps.append(_Call(f"copy_{old.ctype}", [old, new], 0, [math.prod(old.shape)]))
        return [*starts, _Repeat(state[-1], before, steps, body.most)]


def _shared_memory(
    steps: list[Any], outside: dict[Buffer, str]
) -> tuple[dict[Buffer, str], dict[str, int]]:
    """Each buffer takes the first gap that is free from its first to its last use."""
    spans: dict[Buffer, list[int]] = {}
    clock = 0

    def use(buffers: Iterable[Buffer]) -> None:
        nonlocal clock
        clock += 1
        for one in (one for one in buffers if one.values is None and one not in outside):
            spans.setdefault(one, [clock, clock])[1] = clock

    def walk(steps: list[Any]) -> None:
        for step in steps:
            if isinstance(step, _Call):
                use(step.buffers)
                continue
            use([step.going])
            walk(step.shared)
            start = clock
            walk(step.step + step.otherwise)
            # What a step reads from before the loop must last for the next step.
            use([one for one, (born, last) in spans.items() if born <= start < last and step.most])

    walk(steps)
    places, lengths = dict(outside), {"double": 0, "float": 0}
    taken: dict[str, list[tuple[int, int, int]]] = defaultdict(list)  # start, end, last use
    for buffer, (born, last) in spans.items():
        kind, length, start = buffer.ctype, math.prod(buffer.shape), 0
        unit = _ALIGNED_ENTRIES if length >= _ALIGNED_ENTRIES else 1
        taken[kind] = sorted(span for span in taken[kind] if span[2] >= born)
        for low, high, _ in taken[kind]:
            if start + length <= low:
                break
            start = high + -high % unit
        taken[kind].append((start, start + length, last))
        lengths[kind] = max(lengths[kind], start + length)
        places[buffer] = f"work->{kind}s + {start}"
    return places, lengths


class _Writer:
    """Keeps one of each kernel and constant."""

    def __init__(self) -> None:
        self.kernels: dict[str, str] = {}
        self.constants: dict[tuple[str, bytes], tuple[int, str, list[str]]] = {}
        self.parts: list[tuple[str, list[str]]] = []
        self.called: set[str] = set()

    def call(self, kernel: Kernel) -> _Call:
        self.called |= kernel.helpers
        name = self.kernels.setdefault(kernel.text, f"kernel{len(self.kernels)}")
        return _Call(name, kernel.buffers, kernel.offset)

    def _address(self, buffer: Buffer, places: dict[Buffer, str]) -> str:
        if buffer.values is None:
            return places[buffer]
        dtype = F32 if buffer.dtype == F32 else F64
        values = np.ascontiguousarray(buffer.values, dtype).ravel()
        if (key := (buffer.ctype, values.tobytes())) not in self.constants:
            texts = [literal(number, dtype) for number in values.tolist()]
            self.constants[key] = len(self.constants), buffer.ctype, texts
        return f"table{self.constants[key][0]}"

    def lines(self, steps: list[Any], places: dict[Buffer, str]) -> list[str]:
        groups = [self._statement(step, places) for step in steps]
        if len(groups) <= _CALLS_AT_ONCE:
            return [line for group in groups for line in group]
        lines = []
        for start in range(0, len(groups), _CALLS_AT_ONCE):
            lines.append(f"part{len(self.parts)}(in, out, work);")
            some = [line for group in groups[start : start + _CALLS_AT_ONCE] for line in group]
            self.parts.append((f"part{len(self.parts)}", some))
        return lines

    def _statement(self, step: Any, places: dict[Buffer, str]) -> list[str]:
        if isinstance(step, _Call):
            self.called.add(step.function)
            first, *rest = (self._address(one, places) for one in step.buffers)
            arguments = [
                first + f" + {step.offset}" * bool(step.offset),
                *rest,
                *map(str, step.numbers),
            ]
            return [f"{step.function}({', '.join(arguments)});"]

        def part(steps: list[Any]) -> str:
            lines = self.lines(steps, places)
            self.parts.append((f"part{len(self.parts)}", lines))
            return f"{self.parts[-1][0]}(in, out, work);"

        self.called.add("any")
        going = f"any({places[step.going]}, {math.prod(step.going.shape)})"
        if step.most is None:
            return [f"if ({going}) {part(step.step)}", f"else {part(step.otherwise)}"]
        loop = f"for (int step = 0; step < {step.most} && {going}; ++step) {part(step.step)}"
        return [*[f"if ({going}) {part(step.shared)}" for _ in step.shared[:1]], loop]
