"""One ONNX file from raw site columns to a feasible allocation and its objective."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from calo.core.batch import Batch
from calo.core.errors import CaloError, import_extra
from calo.core.parameter import size_names
from calo.core.sizes import Sizes
from calo.export.agreement import CHECKED_SITES, require_agreement
from calo.export.graph import Graph, allocation_in, output_names
from calo.export.tracing import example_sites, fixed_sizes, require_exportable, trace
from calo.files.atomic import replacing
from calo.networks.policy import Policy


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


def export_onnx(policy: Policy, path: Path, sizes: Sizes | None = None) -> None:
    content = to_onnx(policy, sizes)
    with replacing(path) as draft:
        draft.write_bytes(content)


def to_onnx(policy: Policy, sizes: Sizes | None = None) -> bytes:
    """The serialised model, checked against torch. Sizes that are not given stay open."""
    require_exportable(policy, "ONNX Runtime", "onnx")
    problem, sizes = policy.problem, fixed_sizes(policy, sizes, all_needed=False)
    free = [name for name in size_names(problem.parameters) if name not in sizes]
    axes = {name: torch.export.Dim(name) for name in ["sites", *free]}
    shapes = {
        p.name: {0: axes["sites"]} | {i + 1: axes[s] for i, s in enumerate(p.shape) if s in free}
        for p in problem.parameters
    }
    site = example_sites(policy, 37, sizes)
    traced = trace(
        policy,
        Graph(policy),
        site,
        site,
        input_names=list(shapes),
        output_names=output_names(problem),
        dynamic_shapes={"site": shapes},
    )
    model = import_extra("onnx_ir", "onnx").to_proto(traced)
    _finish(model, policy)
    content = model.SerializeToString()
    _verify(content, policy, example_sites(policy, CHECKED_SITES, sizes))
    return content


def _finish(model: Any, policy: Policy) -> None:
    """Record the trained ranges, and drop the source paths that the exporter notes."""
    graph = model.graph
    values = *graph.input, *graph.output, *graph.value_info, *graph.initializer
    for item in (graph, *graph.node, *values):
        del item.metadata_props[:]
    model.metadata_props.add(key="problem", value=policy.problem.name)
    model.metadata_props.add(key="trained_ranges", value=json.dumps(policy.ranges))


def _verify(content: bytes, policy: Policy, site: Batch) -> None:
    try:
        outputs = open_session(content).run(None, as_feed(site))
    except CaloError:
        raise
    except Exception as error:
        raise CaloError(
            f"ONNX Runtime cannot run one of the problem's operations: {error}"
        ) from error
    allocation = allocation_in(outputs, policy.problem, site)
    claimed = outputs.pop() if policy.problem.constraints else np.ones(CHECKED_SITES, bool)
    require_agreement(policy, site, allocation, outputs[-1], claimed)
