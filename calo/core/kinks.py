"""Rounding off the kinks of min and max in an objective, where gradient methods would crawl."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from calo.core.loops import surely

_SIGNS = {"amin": -1, "min": -1, "minimum": -1, "amax": 1, "max": 1, "maximum": 1}
_LEAST_EXPONENT = -60  # It spares the CPU denormal numbers.


class Blurred(TorchFunctionMode):
    """Within it, a min or max of values that depend on the allocation is smooth.

    Each is known by its number, in the order of the calls. `exponents` gets those of its pieces:
    their softmax is the share of the gradient that each piece takes.

    Args:
        blur: about the relative error that this makes; one number, or one for each site.
        log_weights: for the pieces of each. With the right weights, the blur moves no optimum.
    """

    def __init__(self, blur: Tensor | float, log_weights: Mapping[int, Tensor] | None = None):
        super().__init__()
        self.blur = torch.as_tensor(blur, dtype=torch.float64)
        self.log_weights, self.exponents, self._calls = log_weights or {}, dict[int, Tensor](), 0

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
        if not values.requires_grad or (not isinstance(other, Tensor) and other in (None, (), [])):
            return exact
        self._calls += 1
        if isinstance(other, Tensor):
            pieces = torch.stack(torch.broadcast_tensors(args[0], other), -1)
        else:
            axes = [other] if isinstance(other, int) else list(other or ())
            pieces = args[0].movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
        if self.blur.ndim and pieces.shape[:-1][:1] != self.blur.shape:
            return exact
        width = way * self.blur.reshape(-1, *[1] * (pieces.ndim - 1))
        smooth = self._soft_extreme(pieces, width).reshape(values.shape).to(values.dtype)
        return smooth if isinstance(exact, Tensor) else type(exact)((smooth, exact.indices))

    def _soft_extreme(self, pieces: Tensor, width: Tensor) -> Tensor:
        """A p-norm of positive values, and a log-sum-exp of others. Neither depends on the unit."""
        positive = (pieces > 0) & (pieces < torch.inf)
        if surely(positive):
            return self._log_sum_exp(pieces.log(), width).exp()
        positive = positive.all(-1, keepdim=True)
        size = pieces.nan_to_num(0, 0, 0).abs().mean(-1, keepdim=True) + 1e-100
        scaled = torch.where(
            positive, torch.where(positive, pieces, 1).log(), pieces.clamp(-1e100, 1e100) / size
        )
        soft = self._log_sum_exp(scaled, width)
        return torch.where(positive, torch.where(positive, soft, 0).exp(), soft * size)

    def _log_sum_exp(self, values: Tensor, width: Tensor) -> Tensor:
        exponents = values * (1 / width)
        if (weights := self.log_weights.get(self._calls)) is not None:
            exponents = exponents + weights
        self.exponents[self._calls] = exponents.detach()
        top = exponents.detach().amax(-1, keepdim=True)
        shares = (exponents - top).clamp(min=_LEAST_EXPONENT).exp()
        return width * (top + shares.sum(-1, keepdim=True).log())
