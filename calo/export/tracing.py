"""From a torch module to an ONNX graph, which both kinds of export start from."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from calo.core.batch import Batch
from calo.core.errors import CaloError, advice, import_extra, require_choice, require_count
from calo.core.parameter import size_names
from calo.core.problem import space_at
from calo.core.scenario import probe_sites
from calo.core.sizes import Sizes
from calo.networks.policy import Policy

_LEAST_TORCH = "2.13"


def require_exportable(policy: Policy, target: str, extra: str) -> None:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    parts: list[Any] = [*policy.problem.parameters, *policy.problem.variables]
    if names := [part.name for part in parts if part.complex]:
        raise CaloError(
            f"{target} has no complex arithmetic, which {', '.join(names)} would need. "
            "Deploy this model with calo.load and solver.allocate."
        )
    if torch.__version__ < _LEAST_TORCH:
        raise CaloError(f"The export needs torch {_LEAST_TORCH} or later, not {torch.__version__}.")
    import_extra("onnxscript", extra)


def fixed_sizes(policy: Policy, given: Sizes | None, *, all_needed: bool) -> dict[str, int]:
    """The sizes that the user gave, and those that leave no choice."""
    names, given = size_names(policy.problem.parameters), {} if given is None else given
    if not isinstance(given, Mapping):
        raise CaloError('sizes must be a dict, such as {"users": 8}.')
    for name, length in given.items():
        require_choice("size", name, names)
        require_count(f"The size {name}", length)
        low, high = policy.size_limits.get(name, (length, length))
        if not low <= length <= high:
            raise CaloError(f"This network takes {name} from {low} to {high}, not {length}.")
    spans = policy.ranges if all_needed else policy.size_limits
    sizes = {k: round(spans[k][0]) for k in names if k in spans and spans[k][0] == spans[k][1]}
    sizes |= {name: int(length) for name, length in given.items()}
    if all_needed and (free := {k: round(spans[k][1]) for k in names if k not in sizes}):
        words = " ".join(f"{name}={length}" for name, length in free.items())
        raise CaloError(
            f"C arrays have fixed lengths, but this model takes any number of {', '.join(free)}."
            + advice(" Fix that, as in {}.", command=f"--sizes {words}", python=f"sizes={free}")
        )
    return sizes


def example_sites(policy: Policy, sites: int, sizes: Sizes) -> Batch:
    parameters, ranges = policy.problem.parameters, policy.ranges
    middle = {name: round(sum(ranges[name]) / 2) for name in size_names(parameters)}
    return probe_sites(parameters, ranges, sites, middle | dict(sizes))


def trace(policy: Policy, module: nn.Module, site: Batch, inputs: Any, **options: Any) -> Any:
    """The module's graph, as an onnx_ir model. `inputs` is `site` as the module takes it."""
    from onnxscript import optimizer

    if policy.problem.constraints:
        policy.repair(
            site, space_at(policy.problem, site)
        )  # What it learns by gradients, it keeps.
    try:
        with _quiet(), torch.no_grad():
            program = torch.onnx.export(
                module.eval(),
                (),
                kwargs={"site": inputs},
                external_data=False,
                verbose=False,
                optimize=False,  # It takes a small constant, such as a noise of 1e-13 W, for 0.
                **options,
            )
            assert program is not None
            optimizer.inline(program.model)
            optimizer.fold_constants(program.model, onnx_shape_inference=True)
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise CaloError(
            "The problem uses an operation that does not export to ONNX or C, such as a Python "
            f"branch on a tensor or a call to NumPy: {cause}"
        ) from error
    optimizer.remove_unused_nodes(program.model)
    return program.model


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter's remarks concern its own workings, and no user can act on them."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
