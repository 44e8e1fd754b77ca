"""One ONNX file from raw site columns to a feasible allocation and its objective."""

import json
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from calo.core.batch import Batch
from calo.core.errors import CaloError, import_extra
from calo.core.parameter import size_names
from calo.core.problem import space_at
from calo.core.scenario import probe_sites
from calo.export.graph import Graph, allocation_in, output_names
from calo.files.atomic import replacing
from calo.networks.policy import Policy

_AGREEMENT = 1e-4
_LEAST_TORCH = "2.13"


def open_session(model: Path | bytes) -> Any:
    """An ONNX Runtime session on one thread, which is quickest for few sites."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    runtime = import_extra("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    return runtime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def as_feed(site: Batch) -> dict[str, np.ndarray]:
    return {name: values.numpy() for name, values in site.items()}


def export_onnx(policy: Policy, path: Path) -> None:
    if path.suffix.lower() != ".onnx":
        raise CaloError(f"The name of the exported file must end in .onnx, not {path.name!r}.")
    content = to_onnx(policy)
    with replacing(path) as draft:
        draft.write_bytes(content)


def to_onnx(policy: Policy) -> bytes:
    """The serialised model, checked against torch."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    problem = policy.problem
    parts: list[Any] = [*problem.parameters, *problem.variables]
    if names := [part.name for part in parts if part.complex]:
        raise CaloError(
            f"ONNX Runtime has no complex arithmetic, which {', '.join(names)} would need. "
            "Deploy this model with calo.load and solver.allocate."
        )
    if torch.__version__ < _LEAST_TORCH:
        raise CaloError(f"The export needs torch {_LEAST_TORCH} or later, not {torch.__version__}.")
    import_extra("onnxscript", "onnx")
    axes = {name: torch.export.Dim(name) for name in ["sites", *size_names(problem.parameters)]}
    free = set(size_names(problem.parameters)) - {
        k for k, (low, high) in policy.size_limits.items() if low == high
    }
    shapes = {
        p.name: {0: axes["sites"]} | {i + 1: axes[s] for i, s in enumerate(p.shape) if s in free}
        for p in problem.parameters
    }
    site = probe_sites(problem.parameters, policy.ranges, 37)
    if problem.constraints:
        policy.repair(site, space_at(problem, site))  # What it learns by gradients, it keeps.
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            program = torch.onnx.export(
                Graph(policy).eval(),
                (),
                kwargs={"site": site},
                input_names=list(shapes),
                output_names=output_names(problem),
                dynamic_shapes={"site": shapes},
                external_data=False,
                verbose=False,
                optimize=False,  # It takes a small constant, such as a noise of 1e-13 W, for 0.
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise CaloError(
            "The problem uses an operation that does not export to ONNX, such as a Python branch "
            f"on a tensor or a call to NumPy: {cause}"
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    optimizer = import_extra("onnxscript.optimizer", "onnx")
    optimizer.inline(program.model)
    optimizer.fold_constants(program.model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(program.model)
    model = program.model_proto
    _finish(model, policy)
    content = model.SerializeToString()
    _verify(content, policy)
    return content


def _finish(model: Any, policy: Policy) -> None:
    """Record the trained ranges, and drop the source paths that the exporter notes."""
    graph = model.graph
    values = *graph.input, *graph.output, *graph.value_info, *graph.initializer
    for item in (graph, *graph.node, *values):
        del item.metadata_props[:]
    model.metadata_props.add(key="problem", value=policy.problem.name)
    model.metadata_props.add(key="trained_ranges", value=json.dumps(policy.ranges))


@torch.no_grad()
def _verify(content: bytes, policy: Policy) -> None:
    """Refuse a file that does not run, or that disagrees with torch."""
    site = probe_sites(policy.problem.parameters, policy.ranges, 9)
    try:
        outputs = open_session(content).run(None, as_feed(site))
    except CaloError:
        raise
    except Exception as error:
        raise CaloError(
            f"ONNX Runtime cannot run one of the problem's operations: {error}"
        ) from error
    problem = policy.problem
    allocation = allocation_in(outputs, problem, site)
    answer, feasible = policy(site), problem.feasible(site, allocation).numpy()
    claimed = outputs.pop() if problem.constraints else np.ones_like(feasible)
    own, expected = (problem.objective(site, one).numpy() for one in (allocation, answer))
    size, solved = np.abs(expected).max(), problem.feasible(site, answer).numpy()
    # The median, since float32 noise may tip a discrete value or a candidate at a rare site.
    errors = np.abs(outputs[-1] - expected)[solved & claimed]
    typical = 0.25 if problem.constraints else 0.5  # The file also cuts its repairs short.
    same_answers = len(errors) == 0 or np.quantile(errors, typical) <= _AGREEMENT * size
    same_objective = (np.abs(outputs[-1] - own)[claimed] <= _AGREEMENT / 100 * size).all()
    if not (same_answers and same_objective and feasible[claimed].all()):
        raise CaloError("The exported model disagrees with torch, so nothing was written.")
