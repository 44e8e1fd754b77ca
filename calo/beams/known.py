"""The layouts of a problem's beams, found once for each size."""

import logging
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from calo.beams.discovery import beam_names, discover
from calo.beams.layout import BeamLayout, Form
from calo.core.parameter import size_names
from calo.core.problem import Problem
from calo.core.sizes import Sizes
from calo.core.state import outside_any_trace

log = logging.getLogger(__name__)
_known: WeakKeyDictionary[Problem, dict[str, list[BeamLayout]]] = WeakKeyDictionary()


def layouts_at(
    problem: Problem, sizes: Sizes, forms: Mapping[str, Form] | None = None
) -> list[BeamLayout]:
    """Of every beam whose channel does not depend on another's, or of those in `forms`."""
    if not any(variable.complex for variable in problem.variables):
        return []
    sizes, known = {name: int(n) for name, n in sizes.items()}, _known.setdefault(problem, {})
    if (key := repr((sorted(sizes.items()), forms))) not in known:
        with outside_any_trace():
            known[key] = _discovered(problem, sizes, forms)
    return known[key]


def forget_layouts(problem: Problem) -> None:
    """A layout may hold the noise, which changes with a constant in the problem's functions."""
    _known.pop(problem, None)


def _discovered(
    problem: Problem, sizes: Sizes, forms: Mapping[str, Form] | None
) -> list[BeamLayout]:
    found: list[BeamLayout] = []
    for name in forms or beam_names(problem, sizes):
        try:
            layout = discover(problem, name, sizes, forms[name] if forms else None)
        except Exception as error:  # The sites are made up, and a function may refuse them.
            log.debug("No channel was found for %s: %r", name, error, exc_info=True)
            continue
        if not any(name in one.moving or one.name in layout.moving for one in found):
            found.append(layout)
    return found


def trained_layouts(
    problem: Problem, forms: Mapping[str, Form], trained: Sizes, sizes: Sizes
) -> list[BeamLayout]:
    """Those of the trained sizes, if they hold at any size. An ONNX file can then leave it open."""
    layouts, names = layouts_at(problem, trained, forms), size_names(problem.parameters)
    if all(type(sizes[name]) is int and sizes[name] == trained[name] for name in names):
        return layouts
    larger = {name: trained[name] + 1 + place for place, name in enumerate(names)}
    ours, theirs = map(tree_leaves, (layouts, layouts_at(problem, {**trained, **larger}, forms)))
    with outside_any_trace():
        same = len(ours) == len(theirs) and all(map(_same, ours, theirs))
    return layouts if same else layouts_at(problem, sizes, forms)


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        return torch.equal(one, other)
    return type(one) is type(other) and one == other
