"""Solvers as machine code and as files."""

from pathlib import Path
from typing import Any

from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.sizes import SeveralSizes, each_of
from calo.core.state import own_state
from calo.export.building import compile_method, export_c
from calo.export.matlab import export_matlab
from calo.export.method import Method
from calo.export.onnx import export_onnx
from calo.problems import get_problem


@own_state()
def compile(
    problem: Problem | str,
    sizes: SeveralSizes | None = None,
    steps: int | None = None,
    restarts: int | None = None,
) -> Any:
    """The solver "search" as machine code, with no training.

    What the problem's functions read from outside, such as a constant, is fixed from now on.

    Args:
        sizes: a length for each named size that the problem leaves open, or a list of lengths.
        steps: the most iterations from one start.
        restarts: how many starts it takes. By default it decides at each site.

    Returns:
        A function. It takes one site as a flat array in the order of its `inputs`, or several as
            (sites, inputs), and returns arrays in the order of its `outputs`. Given a dict of
            parameters, it returns a dict of the variables and the objective, more slowly. Under
            constraints the last output is `feasible`, 1 or 0. An invalid site raises CaloError.
            With `start=`, an earlier result, it goes on from there. For several sizes it takes
            the one that its sites have, and `at(users=4)` gives the function for one.

    Examples:
        >>> problem = calo.Problem(
        ...     "water_filling",
        ...     [calo.Parameter("gain", calo.Uniform(0.1, 10), shape=3)],
        ...     [calo.Budget("p", 3, total=1)],
        ...     lambda site, x: torch.log2(1 + site["gain"] * x["p"]).sum(-1),
        ... )
        >>> calo.compile(problem)({"gain": [10, 4, 1]})["p"].round(3)
        array([0.575, 0.425, 0.   ])
    """
    return compile_method(Method.search(get_problem(problem), sizes, steps, restarts), sizes)


def export(method: Method, path: Path, sizes: SeveralSizes | None) -> None:
    ending = path.suffix.lower()
    if ending in (".c", ".m"):
        (export_c if ending == ".c" else export_matlab)(method, path, sizes)
    elif ending != ".onnx":
        raise CaloError(f"The exported file's name must end in .onnx, .c or .m, not {path.name!r}.")
    elif not (method.policy and method.solver == "net"):
        raise CaloError(f"ONNX takes only the solver net. Export {method.solver} as C.")
    elif len(every := each_of(sizes)) > 1:
        raise CaloError("ONNX takes one length for a size. Leave a size out, and it stays open.")
    else:
        export_onnx(method.policy, path, every[0])
