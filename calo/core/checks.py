"""Find the mistakes in a problem's declaration before any time goes into training."""

import re
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from calo.core.batch import Batch, count, stack, take
from calo.core.errors import CaloError
from calo.core.problem import Problem, margins_at, space_at
from calo.core.ranking import score
from calo.core.space import Space
from calo.core.state import seeded_logits
from calo.core.variable import Variable

# A prime, so that a sum over the wrong axis is unlikely to have the right length by chance.
_PROBE_SITES = 61


def check_limits(problem: Problem, site: Batch) -> None:
    """Refuse sites at which some variable can have no value."""
    for variable, reason, mask in space_at(problem, site).conflicts():
        if mask.any():
            raise CaloError(f"{_label(variable)} {reason}, {_example(site, mask)}.")


def without_conflicts(problem: Problem, site: Batch) -> Batch:
    """The sites at which every variable can have a value."""
    masks = [mask for _, _, mask in space_at(problem, site).conflicts()]
    broken = torch.stack(masks).any(0) if masks else None
    return take(site, ~broken) if broken is not None and broken.any() else site


def check_problem(problem: Problem, site: Batch) -> None:
    """Try the variables, the objective and its gradient on these sites."""
    check_limits(problem, site)
    site = take(site, torch.arange(_PROBE_SITES) % count(site))
    space = space_at(problem, site)
    logits = seeded_logits(_PROBE_SITES, space.width)
    _check_decoding(space, logits)
    _checked_value("objective", problem.objective, site, space.decode(logits))
    # At exact zeros and ones, a gradient may rightly vanish or be infinite.
    allocation = {k: values.requires_grad_() for k, values in space.decode(logits, True).items()}
    with torch.enable_grad():
        what = "objective" if problem.estimate is None else "estimate"
        function = problem.objective if problem.estimate is None else partial(score, problem)
        value = _checked_value(what, function, site, allocation)
        if problem.constraints:  # A variable may act through the constraints alone.
            margin = _checked_margins(problem, site, allocation)
            value = value + (margin.asinh() * margin.detach().cos()).sum(-1)
        _check_gradient(value, site, allocation, strict=not problem.constraints)
    if problem.broadcasts:
        twice = score(problem, site, stack([allocation, allocation]))
        if twice.shape != (2, _PROBE_SITES) or not _close(
            twice[1], score(problem, site, allocation)
        ):
            raise CaloError("The objective does not take a candidate axis. Drop `broadcasts`.")


def _checked_margins(problem: Problem, site: Batch, allocation: Batch) -> Tensor:
    margins, half = margins_at(problem, site), slice(_PROBE_SITES // 2)
    margin, again = margins(allocation), margins.take(half)(take(allocation, half))
    parts = map(margins.by_side, (margin[half], again, margins.bound))
    for side, whole, alone, bound in zip(margins.sides, *parts, strict=True):
        name = side.constraint.name
        if bound.isnan().any():
            raise CaloError(f"The {side.kind} of constraint {name!r} is NaN.")
        if not side.constraint.function(site, allocation).requires_grad:
            raise CaloError(
                f"The constraint {name!r} has no gradient. Compute it from the allocation with "
                "torch, without .detach(), NumPy or comparisons on the way."
            )
        if not torch.allclose(whole, alone, rtol=1e-4, atol=1e-6):
            raise CaloError(
                f"The constraint {name!r} of a site changes from call to call, or with the other "
                "sites in the batch. Reduce over the last axes only."
            )
    return margin


def _label(variable: Variable) -> str:
    return f"{type(variable).__name__} {variable.name!r}"


def _check_decoding(space: Space, logits: Tensor) -> None:
    """For kinds that users write."""
    allocation, shapes = space.decode(logits[None]), space.shapes(_PROBE_SITES)
    for variable in space.variables:
        value, dtype = (
            allocation[variable.name],
            torch.complex128 if variable.complex else torch.float64,
        )
        if (value.shape, value.dtype) != (shape := (1, *shapes[variable.name]), dtype):
            raise CaloError(
                f"{_label(variable)} decodes to {value.dtype} of shape {tuple(value.shape)}, but "
                f"must give {dtype} of shape {shape}: candidates, sites, then its own shape."
            )
    for variable, reason, mask in space.violations(take(allocation, 0)):
        if mask.any():
            raise CaloError(f"{_label(variable)} decodes to a value that {reason}.")


def _checked_value(
    what: str, function: Callable[[Batch, Batch], Tensor], site: Batch, allocation: Batch
) -> Tensor:
    try:
        value = function(site, allocation)
    except Exception as error:
        raise CaloError(
            f"The {what} raised {type(error).__name__}: {error}\nIt was given the site "
            f"{_shapes(site)} and the allocation {_shapes(allocation)}, as torch tensors."
            + _likely_cause(error)
        ) from error
    if isinstance(value, tuple) and hasattr(value, "values"):
        raise CaloError(
            f"The {what} returned the pair (values, indices) of .{type(value).__name__}(axis). "
            "Add .values, or use .amin or .amax."
        )
    if isinstance(value, Tensor) and value.is_complex():
        raise CaloError(
            f"The {what} is complex, but must be real. For a power, take .abs() ** 2; where the "
            "imaginary part is 0 anyway, take .real."
        )
    if not isinstance(value, Tensor) or not value.is_floating_point():
        kind = getattr(value, "dtype", type(value).__name__)
        raise CaloError(f"The {what} must return a torch tensor of real numbers, not {kind}.")
    if value.shape != (_PROBE_SITES,):
        raise CaloError(
            f"The {what} returned shape {tuple(value.shape)} for {_PROBE_SITES} sites, but must "
            f"return ({_PROBE_SITES},): one number a site. Sum over the parts with .sum(-1)."
        )
    if not value.isfinite().all():
        raise CaloError(
            f"The {what} is NaN or infinite, {_example(site, ~value.isfinite())}. Look for a "
            "logarithm or root of a negative number, or a division by a part that can be 0."
        )
    half = slice(_PROBE_SITES // 2)
    again = function(take(site, half), take(allocation, half))
    if not _close(again, value[half]):
        raise CaloError(
            f"The {what} of a site changes from call to call, or with the other sites in the "
            "batch. Reduce over the last axes only, and put random draws in `estimate`."
        )
    return value


def _likely_cause(error: Exception) -> str:
    text = str(error)
    if "torch.return_types" in text:
        return " .min(axis) and .max(axis) return (values, indices): use .amin or .amax."
    if re.search("complex", text, re.IGNORECASE):
        return (
            " torch neither orders complex numbers nor mixes them with real ones in a matrix "
            "product: use .abs(), .real or .to(torch.complex128)."
        )
    if re.search(r"dtype|scalar type|\bdouble\b", text, re.IGNORECASE):
        return " They are float64: make your own tensors with dtype=torch.float64."
    if re.search(r"numpy", text, re.IGNORECASE):
        return " Gradients need torch's functions, not NumPy's. Wrap arrays in torch.as_tensor."
    if re.search(r"size of tensor|broadcast|expanded size", text):
        return " To broadcast a scalar parameter over parts, write site[name][:, None]."
    return ""


def _close(found: Tensor, expected: Tensor) -> bool:
    return torch.allclose(found, expected, rtol=1e-4, atol=1e-6 * expected.abs().max().item())


def _check_gradient(value: Tensor, site: Batch, allocation: Batch, strict: bool) -> None:
    for name, parts in allocation.items():
        gradient = None
        if value.requires_grad:
            (gradient,) = torch.autograd.grad(
                value.sum(), parts, retain_graph=True, allow_unused=True
            )
        if gradient is None or not gradient.any():
            raise CaloError(
                f"The objective has no gradient with respect to {name!r}. Compute it from "
                f"allocation[{name!r}] with torch, without .detach(), NumPy, rounding or "
                "comparisons on the way."
            )
        broken = ~gradient.isfinite().reshape(len(value), -1).all(-1)
        # A constraint may be undefined in places, which then count as breaking it.
        if broken.any() if strict else broken.all():
            raise CaloError(
                f"The objective's gradient with respect to {name!r} is NaN or infinite, "
                f"{_example(site, broken)}. A root or logarithm of a part "
                "that is 0 does this: give it a minimum, or add a small constant."
            )


def _shapes(batch: Batch) -> dict[str, tuple[int, ...]]:
    return {name: tuple(values.shape) for name, values in batch.items()}


def _example(site: Batch, mask: Tensor) -> str:
    row = int(mask.nonzero()[0])
    values = [f"{name}={values[row]:g}" for name, values in site.items() if values.ndim == 1]
    where = "at every site" if mask.all() else f"at {int(mask.sum())} of {len(mask)} sites"
    return where + (f" (for example {', '.join(values)})" if values else "")
