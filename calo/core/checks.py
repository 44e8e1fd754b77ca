"""Find the mistakes in a problem's declaration before any time goes into training."""

import re
from collections.abc import Callable

import torch
from torch import Tensor

from calo.core.batch import Batch, count, take
from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.core.state import seeded_logits

# A prime, so that a sum over the wrong axis is unlikely to have the right length by chance.
_PROBE_SITES = 61


def check_budgets(problem: Problem, site: Batch) -> None:
    """Refuse sites at which some budget cannot be met."""
    sizes = problem._sizes(site)
    for budget in problem.budgets:
        for reason, mask in budget.conflicts(budget.limits(site, sizes)).items():
            if mask.any():
                raise CaloError(f"Budget {budget.name!r} {reason}, {_example(site, mask)}.")


def check_problem(problem: Problem, site: Batch) -> None:
    """Try the budgets, the objective and its gradient on these sites."""
    check_budgets(problem, site)
    site = take(site, torch.arange(_PROBE_SITES) % count(site))
    width = problem._logit_width(problem._sizes(site))
    logits = seeded_logits(_PROBE_SITES, width)
    allocation = {k: parts.requires_grad_() for k, parts in problem.decode(site, logits).items()}
    with torch.enable_grad():
        value = _checked_value("objective", problem.objective, site, allocation)
        if problem.estimate is not None:
            value = _checked_value("estimate", problem._score, site, allocation)
        _check_gradient(value, site, allocation)
    if problem.broadcasts:
        twice = problem._score(site, {k: torch.stack([v, v]) for k, v in allocation.items()})
        if twice.shape != (2, _PROBE_SITES) or not _close(twice[1].abs(), value.abs()):
            raise CaloError("The objective does not take a candidate axis. Drop `broadcasts`.")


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
    if re.search(r"dtype|scalar type|\bdouble\b", text, re.IGNORECASE):
        return " They are float64: make your own tensors with dtype=torch.float64."
    if re.search(r"numpy", text, re.IGNORECASE):
        return " Gradients need torch's functions, not NumPy's. Wrap arrays in torch.as_tensor."
    if re.search(r"size of tensor|broadcast|expanded size", text):
        return " To broadcast a scalar parameter over parts, write site[name][:, None]."
    return ""


def _close(found: Tensor, expected: Tensor) -> bool:
    return torch.allclose(found, expected, rtol=1e-4, atol=1e-6 * expected.abs().max().item())


def _check_gradient(value: Tensor, site: Batch, allocation: Batch) -> None:
    for name, parts in allocation.items():
        gradient = None
        if value.requires_grad:
            (gradient,) = torch.autograd.grad(
                value.sum(), parts, retain_graph=True, allow_unused=True
            )
        if gradient is None or not gradient.any():
            raise CaloError(
                f"The objective has no gradient with respect to budget {name!r}. Compute it from "
                f"allocation[{name!r}] with torch, without .detach(), NumPy, rounding or "
                "comparisons on the way."
            )
        if not gradient.isfinite().all():
            raise CaloError(
                f"The objective's gradient with respect to budget {name!r} is NaN or infinite, "
                f"{_example(site, ~gradient.isfinite().all(-1))}. A root or logarithm of a part "
                "that is 0 does this: give the budget a minimum, or add a small constant."
            )


def _shapes(batch: Batch) -> dict[str, tuple[int, ...]]:
    return {name: tuple(values.shape) for name, values in batch.items()}


def _example(site: Batch, mask: Tensor) -> str:
    row = int(mask.nonzero()[0])
    values = [f"{name}={values[row]:g}" for name, values in site.items() if values.ndim == 1]
    where = "at every site" if mask.all() else f"at {int(mask.sum())} of {len(mask)} sites"
    return where + (f" (for example {', '.join(values)})" if values else "")
