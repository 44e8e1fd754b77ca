"""One ONNX file from raw site columns to a feasible allocation and its objective."""

import json
import logging
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from calo.core.batch import Batch
from calo.core.errors import CaloError, import_extra
from calo.core.problem import Problem
from calo.files.atomic import replacing
from calo.solvers.outline import probe_sites
from calo.solvers.policy import Policy, score_each

_ARITHMETIC = re.compile(r"_*r?(add|sub|mul|div|truediv|pow)_*")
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


class _ExactLiterals(TorchFunctionMode):
    """The exporter cuts Python floats to float32. As float64 tensors they keep every digit."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.unbind:  # Picking takes one node a part; the exporter's unbind, two.
            axis = args[1] if len(args) > 1 else (kwargs or {}).get("dim", 0)
            return tuple(args[0].select(axis, i) for i in range(args[0].shape[axis]))
        double = any(isinstance(arg, Tensor) and arg.dtype == torch.float64 for arg in args)
        if double and _ARITHMETIC.fullmatch(getattr(func, "__name__", "")):
            args = [
                torch.tensor(a, dtype=torch.float64) if isinstance(a, float) else a for a in args
            ]
        return func(*args, **(kwargs or {}))


class _Graph(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = policy

    def forward(self, site: Batch) -> tuple[Tensor, ...]:
        problem = self.policy.problem
        with _ExactLiterals():
            candidates = problem.decode(site, self.policy.logits(site))
            scores = score_each(problem, site, candidates)
            # One table for all budgets and the score: every node counts in a single site's time.
            table = torch.cat([*candidates.values(), scores[..., None]], -1)
            winner = scores.argmax(0, keepdim=True)[..., None].expand(1, -1, table.shape[-1])
            best, outputs, start = table.gather(0, winner)[0], [], 0
            allocation = {}
            for budget in problem.budgets:
                parts = candidates[budget.name].shape[-1]
                allocation[budget.name] = best[:, start : start + parts]
                if isinstance(budget.parts, str):
                    outputs.append(allocation[budget.name])
                else:
                    outputs += [best[:, start + part] for part in range(parts)]
                start += parts
            if problem.estimate is not None:
                return (*outputs, problem.objective(site, allocation))
            return (*outputs, best[:, -1] if problem.maximize else -best[:, -1])


def _output_names(problem: Problem) -> list[str]:
    names = [[b.name] if isinstance(b.parts, str) else b.columns({}) for b in problem.budgets]
    return [name for some in names for name in some] + [problem.objective_name]


def export_onnx(policy: Policy, path: Path) -> None:
    if path.suffix.lower() != ".onnx":
        raise CaloError(f"The name of the exported file must end in .onnx, not {path.name!r}.")
    content = to_onnx(policy)
    with replacing(path) as draft:
        draft.write_bytes(content)


def to_onnx(policy: Policy) -> bytes:
    """The serialised model, checked against torch."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    if torch.__version__ < _LEAST_TORCH:
        raise CaloError(f"The export needs torch {_LEAST_TORCH} or later, not {torch.__version__}.")
    import_extra("onnxscript", "onnx")
    problem = policy.problem
    axes = {name: torch.export.Dim(name) for name in ["sites", *problem._size_names]}
    free = set(problem._size_names) - set(policy.fixed_sizes)
    shapes = {
        p.name: {0: axes["sites"]} | {i + 1: axes[s] for i, s in enumerate(p.shape) if s in free}
        for p in problem.parameters
    }
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            program = torch.onnx.export(
                _Graph(policy).eval(),
                (),
                kwargs={"site": probe_sites(policy.problem, policy.ranges, 37)},
                input_names=list(shapes),
                output_names=_output_names(problem),
                dynamic_shapes={"site": shapes},
                external_data=False,
                verbose=False,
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
    site = probe_sites(policy.problem, policy.ranges, 9)
    try:
        found = open_session(content).run(None, as_feed(site))[-1]
    except CaloError:
        raise
    except Exception as error:
        raise CaloError(
            f"ONNX Runtime cannot run one of the problem's operations: {error}"
        ) from error
    expected = policy.problem.objective(site, policy(site)).numpy()
    # The median, since float32 noise may tip an integer part or a candidate at a rare site.
    if np.median(np.abs(found - expected)) > _AGREEMENT * np.abs(expected).max():
        raise CaloError("The exported model disagrees with torch, so nothing was written.")
