"""The sum rate of K interfering links.

gain[s, k, j] is the power gain from transmitter j to receiver k at site s. Noise is 1.
"""

import math

import torch
from torch import Tensor

from calo import Batch


def split_gains(gain: Tensor) -> tuple[Tensor, Tensor]:
    """The direct gains (sites, K), and the matrix of cross gains with a zero diagonal."""
    links = torch.arange(gain.shape[-1])
    return gain.diagonal(dim1=1, dim2=2), gain * (links[:, None] != links).to(gain.dtype)


def sum_rate(site: Batch, allocation: Batch) -> Tensor:
    """Σ_k log2(1 + SINR_k) in bit/s/Hz, for powers `p` of shape (..., sites, K)."""
    direct, cross = split_gains(site["gain"])
    power = allocation["p"]
    columns = power.reshape(-1, *direct.shape).permute(1, 2, 0).contiguous()  # (sites, K, ...)
    sinr = direct * power / (1 + (cross @ columns).permute(2, 0, 1).reshape(power.shape))
    return sinr.log1p().sum(-1) * (1 / math.log(2))
