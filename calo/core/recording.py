"""A torch function of one site, recorded once as Python arithmetic on floats.

torch spends a few microseconds on each operation, however small. Floats need a fiftieth of that.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FORMULAS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "rsub": "{1} - {0}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "rdiv": "{1} / {0}",
    "reciprocal": "1 / {}",
    "neg": "-{}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ne": "{} != {}",
    "or": "{} or {}",
    "invert": "not {}",
    "minimum": "{1} if {1} < {0} else {0}",
    "clamp_min": "{1} if {0} < {1} else {0}",
    "relu": "0.0 if {0} < 0 else {0}",
    "silu": "{0} / (1 + exp(-{0}))",
    "where": "{1} if {0} else {2}",
    "round": "round({})",
    "abs": "abs({})",
    **{name: name + "({})" for name in ("exp", "log", "log1p", "sqrt", "isfinite")},
}
_JOINTS = {"sum": " + ", "any": " or ", "all": " and "}
# These only move values about, so they do the same to the values' numbers.
_MOVES = {"T", "getitem", "cat", "stack", "split", "unbind", "expand", "reshape", "flatten"}
_MOVES |= {"unflatten", "permute", "movedim", "contiguous", "detach", "atleast_1d"}
_CASTS = {"to", "double"}
_FACTS = {"shape", "ndim", "len", "numel", "requires_grad", "is_complex"}


class Unrecordable(Exception):
    """The function branches on a value, or uses an operation that has no formula here."""


def record(
    function: Callable[[Tensor], Sequence[Tensor]], example: Tensor
) -> Callable[..., list[list[float]]]:
    """A function of the example's entries, which gives a flat list for each output.

    It computes in float64, and raises ArithmeticError or ValueError where torch gives inf or NaN.
    """
    tape = _Tape()
    inputs = [tape.numbered(f"x{i}") for i in range(len(example))]
    tape.follow(example, torch.tensor(inputs))
    with torch.no_grad(), tape:
        outputs = function(example)
    lists = (", ".join(tape.names(tape.numbers(output).flatten())) for output in outputs)
    lines = [f"def replay({', '.join(f'x{i}' for i in inputs)}):"]
    lines += [f"v{number} = {formula}" for formula, number in tape.formulas.items()]
    scope = dict(vars(math))
    exec("\n ".join([*lines, f"return [[{'], ['.join(lists)}]]"]), scope)
    return scope["replay"]


class _Tape(TorchFunctionMode):
    """Beside each tensor that depends on the input goes one that numbers its entries' formulas."""

    def __init__(self) -> None:
        super().__init__()
        self.formulas: dict[str, int] = {}
        self.constants: list[str] = []  # Their numbers count down from -1.
        self.followed: dict[int, tuple[Tensor, Tensor]] = {}

    def numbered(self, formula: str) -> int:
        return self.formulas.setdefault(formula, len(self.formulas))

    def follow(self, tensor: Tensor, numbers: Tensor) -> None:
        self.followed[id(tensor)] = tensor, numbers  # Holding the tensor keeps its id taken.

    def numbers(self, value: Any) -> Tensor:
        if id(value) in self.followed:
            return self.followed[id(value)][1]
        value, first = torch.as_tensor(value, dtype=torch.float64), len(self.constants)
        self.constants += [f"({number!r})" for number in value.flatten().tolist()]
        return ~torch.arange(first, len(self.constants)).reshape(value.shape)

    def names(self, numbers: Tensor) -> list[str]:
        return [f"v{n}" if n >= 0 else self.constants[~n] for n in numbers.tolist()]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, result = kwargs or {}, func(*args, **(kwargs or {}))
        given = [*args, *kwargs.values()]
        given += [item for arg in given if isinstance(arg, list | tuple) for item in arg]
        name = (func.__self__ if func.__name__ == "__get__" else func).__name__.strip("_")
        if name in _FACTS or not any(id(value) in self.followed for value in given):
            return result
        if name in _MOVES and id(args[-1] if name == "getitem" else None) not in self.followed:
            first = args[0]
            moved = (
                self.numbers(first) if isinstance(first, Tensor) else [*map(self.numbers, first)]
            )
            numbers = func(moved, *args[1:], **kwargs)
        elif name in _CASTS and result.is_floating_point():
            numbers = self.numbers(args[0])
        else:
            numbers = self._computed(name, args, kwargs).reshape(result.shape)
            if result is args[0]:  # In place, so its views change too.
                numbers = self.numbers(result).copy_(numbers)
        pairs = (
            [(result, numbers)] if isinstance(result, Tensor) else zip(result, numbers, strict=True)
        )
        for pair in pairs:
            self.follow(*pair)
        return result

    def _computed(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        if name == "clamp" and len(args) == 1 and kwargs.keys() == {"min"}:
            name, args, kwargs = "clamp_min", (*args, kwargs["min"]), {}
        if kwargs.keys() <= {"inplace", "keepdim"}:
            first = self.numbers(args[0])
            if name in _FORMULAS:
                return self._each(_FORMULAS[name], first, *map(self.numbers, args[1:]))
            if name in _JOINTS and len(args) == 2:
                terms = first.unbind(args[1])
                return self._each(_JOINTS[name].join(["{}"] * len(terms)), *terms)
            if name == "softmax":
                terms = first.unbind(args[1])
                most = self._each(f"max([{'{}, ' * len(terms)}])", *terms).unsqueeze(args[1])
                powers = self._each("exp({} - {})", first, most)
                total = self._each(" + ".join(["{}"] * len(terms)), *powers.unbind(args[1]))
                return self._each("{} / {}", powers, total.unsqueeze(args[1]))
            if name == "matmul" and args[0].ndim == args[1].ndim == 2:
                pairs = zip(first.T[..., None], self.numbers(args[1]), strict=True)
                factors = [factor for pair in pairs for factor in pair]
                return self._each(" + ".join(["{} * {}"] * first.shape[1]), *factors)
        raise Unrecordable(name)

    def _each(self, formula: str, *operands: Tensor) -> Tensor:
        table = torch.stack(torch.broadcast_tensors(*operands), -1)
        rows = table.reshape(-1, len(operands))
        numbers = [self.numbered(formula.format(*self.names(row))) for row in rows]
        return torch.tensor(numbers).reshape(table.shape[:-1])
