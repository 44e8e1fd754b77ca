"""Rounding off the kinks of min and max in an objective, where gradient methods would crawl."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SIGNS = {"amin": -1, "min": -1, "minimum": -1, "amax": 1, "max": 1, "maximum": 1}


class Blurred(TorchFunctionMode):
    """Within it, a min or max of values that depend on the allocation is smooth.

    Args:
        blur: about the relative error that this makes; one number, or one for each site.
    """

    def __init__(self, blur: Tensor | float) -> None:
        super().__init__()
        self.blur, self.used = torch.as_tensor(blur, dtype=torch.float64), False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        exact = func(*args, **kwargs)
        way = _SIGNS.get(getattr(func, "__name__", ""))
        if way is None or not args:
            return exact
        values = exact if isinstance(exact, Tensor) else exact.values
        other = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
        if isinstance(other, Tensor):
            pieces, axes = torch.stack(torch.broadcast_tensors(args[0], other), -1), -1
        else:
            pieces, axes = args[0], other
        by_site = self.blur.ndim == 0 or values.shape[:1] == self.blur.shape
        if not (values.requires_grad and by_site) or axes in (None, (), []):
            return exact
        self.used = True
        width = way * self.blur.reshape(-1, *[1] * (pieces.ndim - 1))
        smooth = _soft_extreme(pieces, axes, width).reshape(values.shape).to(values.dtype)
        return smooth if isinstance(exact, Tensor) else type(exact)((smooth, exact.indices))


def _soft_extreme(pieces: Tensor, axes: Any, width: Tensor) -> Tensor:
    """A p-norm of positive values, and a log-sum-exp of others. Neither depends on the unit."""
    least, greatest = pieces.detach().aminmax()
    if least > 0 and greatest < torch.inf:
        return _log_sum_exp(pieces.log(), axes, width).exp()
    positive = ((pieces > 0) & pieces.isfinite()).all(axes, keepdim=True)
    size = pieces.nan_to_num(0, 0, 0).abs().mean(axes, keepdim=True) + 1e-100
    scaled = torch.where(
        positive, torch.where(positive, pieces, 1).log(), pieces.clamp(-1e100, 1e100) / size
    )
    soft = _log_sum_exp(scaled, axes, width)
    return torch.where(positive, torch.where(positive, soft, 0).exp(), soft * size)


def _log_sum_exp(values: Tensor, axes: Any, width: Tensor) -> Tensor:
    scaled = values / width
    top = scaled.detach().amax(axes, keepdim=True)
    # The floor spares the CPU denormal numbers.
    return width * (top + (scaled - top).clamp(min=-60).exp().sum(axes, keepdim=True).log())
