"""A solver as a C file and its header."""

import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from calo import __version__
from calo.analysis.structure import structure
from calo.core.errors import CaloError
from calo.core.parameter import Parameter
from calo.core.scenario import probe_sites
from calo.core.sizes import Sizes
from calo.export.answer import fixed_sizes, prepare, traced
from calo.export.flat import FlatLayout, input_layout, output_layout
from calo.export.method import Method
from calo.export.samples import Sample
from calo.graph.c.program import render
from calo.hidden.reduction import reduction_of
from calo.solvers.dispatch import check
from calo.solvers.moves import MOST_TRIED
from calo.solvers.uncertain import analyse_levels

CODES = {"INVALID_INPUT": 1, "NOT_FEASIBLE": 2, "BAD_BUILD": 3, "NO_MEMORY": 4, "NOT_CONVERGED": 5}
MOST_STACK_BYTES = 1 << 20  # A larger workspace comes from the heap, unless the caller gives it.
_FRAMES_KIB = 16  # Of stack, beside the workspace.


class Source(NamedTuple):
    """An export before its samples are known. `facts` fill its templates."""

    name: str
    sizes: Sizes
    facts: dict[str, Any]

    def text(self, ending: str, samples: Sequence[Sample] = ()) -> str:
        """The file that ends in c or in h."""
        return _TEMPLATES.get_template(f"solver.{ending}.j2").render(self.facts, samples=samples)


def to_c(method: Method, name: str, sizes: Sizes | None) -> Source:
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise CaloError(
            f"The file's name also names its C function, so {name!r} must be a letter followed by "
            "letters, digits or '_', as in my_solver.c."
        )
    problem, sizes = method.problem, fixed_sizes(method, sizes, all_needed=True)
    inputs, outputs = input_layout(problem, sizes), output_layout(problem, sizes)
    iterates, ranges = method.solver != "net", method.ranges
    probe = probe_sites(problem.parameters, ranges, 3, sizes)
    if iterates:
        check(problem, "search", probe)
        if reduction := reduction_of(problem):  # These are traces of their own, so they come first.
            analyse_levels(reduction, probe)
        else:
            structure(problem, probe)
    if method.policy:
        prepare(method.policy, sizes)

    hidden = reduction_of(problem) is not None
    given_length = inputs.length + (iterates or hidden) * (outputs.length + 1)
    example = {"flat": torch.zeros(1, given_length, dtype=torch.float64)}
    graph = traced(lambda given: [method.on_flat(sizes, given["flat"])], example)
    answer_length = outputs.length + (not problem.constraints) + iterates
    spare = answer_length + (iterates or hidden) * given_length
    program = render("compute", graph.inputs["flat"], graph.outputs[0], spare)
    facts = {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "problem": problem,
        "solver": method.solver,
        "hidden": hidden,
        "limits": iterates and method.limits(probe),
        "moves": MOST_TRIED * any(variable.discrete for variable in problem.variables),
        "inputs": inputs,
        "outputs": outputs,
        "program": program,
        "answer_length": answer_length,
        "ranges": ranges,
        "trained_sizes": all(ranges[k][0] <= n <= ranges[k][1] for k, n in sizes.items()),
        "workspace_kib": math.ceil(program.workspace_bytes / 1024),
        "frames_kib": _FRAMES_KIB,
        "most_stack_bytes": MOST_STACK_BYTES,
        "codes": CODES,
        "about": {p.name: _about(method, p) for p in problem.parameters},
    }
    return Source(name, sizes, facts)


def _about(method: Method, parameter: Parameter) -> str:
    low, high = method.ranges[parameter.name]
    default = "" if parameter.default is None else f"; usually {parameter.default:g}"
    trained = f"trained on {low:.4g} to {high:.4g} " * (method.policy is not None)
    text = (f"{trained}{parameter.unit}".strip() + default).removeprefix("; ")
    return text and f"({text})"


def _comment(text: object) -> str:
    """The text without any character that could end a comment or a line, or begin a trigraph."""
    return re.sub(r"[^\w .,;:()\[\]+=-]", "_", str(text), flags=re.ASCII)


def _literal(limit: float) -> str:
    """An infinite limit becomes the greatest double, which then refuses infinite values."""
    return repr(max(-sys.float_info.max, min(float(limit), sys.float_info.max)))


def _place(layout: FlatLayout, name: str) -> str:
    span, shape = layout.spans[name], layout.shapes[name]
    columns = layout.columns[span]
    where = f"{span.start}..{span.stop - 1}" if len(columns) > 1 else str(span.start)
    parts = f": {', '.join(columns)}" if shape and len(columns) <= 6 else ""
    parts = " complex" + parts if name in layout.complex_names else parts
    return _comment(f"{f'[{where}]':<10} {name}{''.join(f'[{n}]' for n in shape)}{parts}")


_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent),
    undefined=StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {"comment": _comment, "literal": _literal, "place": _place}
