"""Our own C for the operations on which a network spends its time.

emx-onnx-cgen sums each output of a dense layer on its own, and calls the maths library for each
activation. Neither vectorises unless the compiler may reorder sums. It also selects the
greatest values by insertion, which is slow for the tail of many draws, and joins and splits
arrays by calls to memcpy, which cost more than a few values do.
"""

import itertools
import math
from typing import Any

import numpy as np

_EXP = """static inline float exp_polynomial(float x) {
    /* 2^n exp(r) with |r| <= ln(2) / 2, to 2e-7. Masks, unlike branches, vectorise. */
    union { float value; uint32_t bits; } n, scale, y;
    n.value = x * 1.44269504f + 12582912.0f;
    const float whole = (float)((int32_t)(n.bits & 0x7fffffu) - 0x400000);
    const float r = x - whole * 0.693359375f + whole * 2.12194440e-4f, s = r * r;
    const float tail = (1.0f / 24 + r * (1.0f / 120)) + s * (1.0f / 720 + r * (1.0f / 5040));
    scale.bits = (n.bits + 127u) << 23;
    y.value = scale.value * (1.0f + (r + s * ((0.5f + r * (1.0f / 6)) + s * tail)));
    const uint32_t over = 0u - (uint32_t)(x > 88.37f), under = 0u - (uint32_t)(x < -87.3f);
    y.bits = (y.bits & ~(over | under)) | (over & 0x7f800000u);
    return y.value;
}"""


def _scalar(name: str, kind: str, arguments: str, value: str) -> tuple[str, str]:
    name = f"ref_scalar_f{32 if kind == 'float' else 64}_{name}"
    declared = ", ".join(f"{kind} {argument}" for argument in arguments)
    return name, f"static inline {kind} {name}({declared}) {{\n    return {value};\n}}"


# In place of the generator's functions of these names. Unlike fmax, torch passes NaN on.
SCALARS = dict(
    [
        ("exp_polynomial", _EXP),
        _scalar("exp", "float", "a", "exp_polynomial(a)"),
        _scalar("exp", "double", "a", "a == 0 ? 1 : exp(a)"),  # Each softmax asks for that.
        _scalar("sigmoid", "float", "a", "1.0f / (1.0f + exp_polynomial(-a))"),
        *(
            _scalar(name, kind, "ab", f"((a {sign} b) | (a != a)) ? a : b")
            for name, sign in (("maximum", ">"), ("minimum", "<"))
            for kind in ("float", "double")
        ),
    ]
)

_DENSE = """EMX_NODE_FN void {name}({parameters}) {{
    for (idx_t row = 0; row < {rows}; ++row) {{
        {kind} {sums};
        for (idx_t k = 0; k < {inner}; k += {step}) {{
            {steps}
        }}
        {stores}
    }}
}}"""
_VECTOR = 8
_BUSY_LANES = 64  # So many separate sums hide the wait for each addition.
# gcc unrolls a loop over so few lanes, and then vectorises the one around it, badly. So there we
# write out the terms of that loop ourselves.
_FEW_LANES, _MOST_TERMS, _CHAINS = 16, 32, 4

# A heap with the least on top: build it, offer it the other values, then empty it in order.
_TOP = """EMX_NODE_FN void {name}(const {kind} *in, {kind} *values, int64_t *places) {{
    for (idx_t row = 0; row < {rows}; ++row, in += {length}, values += {k}, places += {k}) {{
        for (idx_t i = 0; i < {k}; ++i) places[i] = i, values[i] = in[i];
        for (idx_t step = -({k} / 2), size = {k}; step < {length} - 1; ++step) {{
            const idx_t next = step + {k};
            if (step >= 0 && next < {length} && !(in[next] > values[0])) continue;
            idx_t hole = step < 0 ? -step - 1 : 0;
            const int64_t place = step < 0 ? places[hole] : next < {length} ? next : places[--size];
            if (next >= {length}) places[size] = places[0], values[size] = values[0];
            for (idx_t child; (child = 2 * hole + 1) < size; hole = child) {{
                child += child + 1 < size && values[child + 1] < values[child];
                if (!(values[child] < in[place])) break;
                places[hole] = places[child], values[hole] = values[child];
            }}
            places[hole] = place, values[hole] = in[place];
        }}
    }}
}}"""
_KINDS = {"FLOAT": "float", "DOUBLE": "double"}
_COPIED = _KINDS | {"BOOL": "bool"}
_LONG_SELECTION = 16


def faster(node: Any, name: str) -> str | None:
    """Our own function for this node, if there is one."""
    if is_dense(node):
        return _dense(node, name)
    if node.op_type in ("Concat", "Split") and node.inputs[0].dtype.name in _COPIED:
        return _copy(node, name)
    if node.op_type == "TopK" and node.inputs[0].dtype.name in _KINDS:
        *leading, length = node.inputs[0].shape
        k, kind = node.outputs[0].shape[-1], _KINDS[node.inputs[0].dtype.name]
        if _LONG_SELECTION <= k < length and node.attributes.get_int("largest", 1):
            return _TOP.format(name=name, kind=kind, rows=math.prod(leading), length=length, k=k)
    return None


def is_dense(node: Any) -> bool:
    """Whether this node multiplies by one matrix."""
    if node.op_type not in ("Gemm", "MatMul"):
        return False
    plain = all(node.attributes.get_float(key, 1.0) == 1 for key in ("alpha", "beta"))
    return plain and len(node.inputs[1].shape) == 2 and node.outputs[0].dtype.name in _KINDS


def turn_weights(node: Any) -> None:
    """Store a constant factor so that the weights of neighbouring outputs are neighbours."""
    import onnx_ir as ir

    if len(node.inputs[0].shape) != 2:
        return
    node.op_type = "Gemm"
    for place, flag, wanted in ((0, "transA", 1), (1, "transB", 0)):
        weights = node.inputs[place].const_value
        if weights is not None and node.attributes.get_int(flag, 0) != wanted:
            name = f"turned_{node.name}_{place}"
            tensor = ir.tensor(np.ascontiguousarray(weights.numpy().T), name=name)
            turned = ir.val(name, const_value=tensor)
            node.graph.register_initializer(turned)
            node.replace_input_with(place, turned)
            node.attributes[flag] = ir.AttrInt64(flag, wanted)


def _dense(node: Any, name: str) -> str:
    """A product whose inner loop runs over outputs, along the axis that is contiguous and long."""
    a, _, *bias = node.inputs
    turned_a, turned_b = (node.attributes.get_int(flag, 0) for flag in ("transA", "transB"))
    *leading, columns = node.outputs[0].shape
    rows, inner = math.prod(leading), a.shape[0 if turned_a else -1]
    down = turned_a and (turned_b or rows >= columns)
    i, j = ("lane", "row") if down else ("row", "lane")
    left = f"a[{{k}} * {rows} + {i}]" if turned_a else f"a[{i} * {inner} + {{k}}]"
    right = f"b[{j} * {inner} + {{k}}]" if turned_b else f"b[{{k}} * {columns} + {j}]"
    offset = ""
    if bias:
        high, wide = (1, 1, *bias[0].shape)[-2:]
        offset = f" + c[{i} * {wide * (high > 1)} + {j} * {int(wide > 1)}]"
    lanes = rows if down else columns
    step, products = _unrolled(f"{left} * {right}", lanes, inner)
    sums, steps, stores = [], [], []
    for low, high in _spans(lanes):
        loop = f"for (idx_t lane = {low}; lane < {high}; ++lane)"
        terms = [f"sum{low}_{part}[lane - {low}]" for part in range(len(products))]
        sums += [f"sum{low}_{part}[{high - low}] = {{0}}" for part in range(len(products))]
        steps += [f"{loop} {t} += {product};" for t, product in zip(terms, products, strict=True)]
        stores.append(f"{loop} out[{i} * {columns} + {j}] = {' + '.join(terms)}{offset};")
    kind = _KINDS[a.dtype.name]
    inputs = [f"const {kind} *restrict {letter}" for letter in "abc"[: len(node.inputs)]]
    return _DENSE.format(
        name=name,
        parameters=", ".join([*inputs, f"{kind} *restrict out"]),
        kind=kind,
        rows=columns if down else rows,
        inner=inner,
        step=step,
        sums=", ".join(sums),
        steps="\n            ".join(steps),
        stores="\n        ".join(stores),
    )


def _spans(lanes: int) -> list[tuple[int, int]]:
    """Whole vectors, where there is room: the last overlaps the one before."""
    if lanes > _VECTOR and lanes % _VECTOR:
        return [(lanes - _VECTOR, lanes), (0, lanes - lanes % _VECTOR)]
    return [(0, lanes)]


def _unrolled(product: str, lanes: int, inner: int) -> tuple[int, list[str]]:
    """How many terms one pass of the loop over k takes, and what it adds to each separate sum."""
    most = _MOST_TERMS if lanes <= _FEW_LANES else max(1, _BUSY_LANES // lanes)
    step = max(n for n in range(1, most + 1) if inner % n == 0)
    products = [product.format(k=f"(k + {n})") for n in range(step)]
    if lanes > _FEW_LANES:
        return step, products
    chains = (products[start::_CHAINS] for start in range(min(step, _CHAINS)))
    return step, [" + ".join(f"({' + '.join(chain)})" for chain in chains)]


def _copy(node: Any, name: str) -> str | None:
    """Between one array and its pieces along an axis."""
    joins, axis = node.op_type == "Concat", node.attributes.get_int("axis", 0)
    whole, pieces = (node.outputs[0], node.inputs) if joins else (node.inputs[0], node.outputs)
    widths = [math.prod(piece.shape[axis:]) for piece in pieces]
    if 0 in widths:
        return None
    kind = _COPIED[node.inputs[0].dtype.name]
    arrays = [f"{kind} *restrict piece{number}" for number in range(len(pieces))]
    one = [f"{kind} *restrict whole"]
    inputs, outputs = (arrays, one) if joins else (one, arrays)
    lines = [f"for (idx_t row = 0; row < {math.prod(whole.shape[:axis])}; ++row) {{"]
    for number, (width, end) in enumerate(zip(widths, itertools.accumulate(widths), strict=True)):
        sides = (
            f"whole[row * {sum(widths)} + {end - width} + i]",
            f"piece{number}[row * {width} + i]",
        )
        lines.append(
            f"    for (idx_t i = 0; i < {width}; ++i) {' = '.join(sides[:: 1 if joins else -1])};"
        )
    parameters = ", ".join([*(f"const {array}" for array in inputs), *outputs])
    return "\n    ".join([f"EMX_NODE_FN void {name}({parameters}) {{", *lines, "}\n}"])
