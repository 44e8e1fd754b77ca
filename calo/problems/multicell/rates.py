"""The sum rate of K interfering links, and WMMSE, its classical solver.

gain[s, k, j] is the power gain from transmitter j to receiver k at site s. Noise is 1.
"""

import math

import numpy as np
import torch
from torch import Tensor

Batch = dict[str, Tensor]
_VALUES_AT_ONCE = 2**16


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


def wmmse(site: Batch, start: Batch | None = None, iterations: int = 100) -> Batch:
    """Weighted minimum mean-square error iterations, from full power unless given a start.

    Each one raises the sum rate or keeps it, toward a local optimum.
    """
    direct, cross = (
        values.movedim(0, -1).contiguous().numpy() for values in split_gains(site["gain"])
    )
    power = np.ones_like(direct) if start is None else start["p"].T.numpy().copy()
    for rows in range(0, power.shape[1], step := max(16, _VALUES_AT_ONCE // len(direct) ** 2)):
        some = slice(rows, rows + step)
        power[:, some] = _iterate(
            direct[:, some].copy(), cross[..., some].copy(), power[:, some], iterations
        )
    return {"p": torch.from_numpy(power).T}


def _iterate(direct: np.ndarray, cross: np.ndarray, power: np.ndarray, times: int) -> np.ndarray:
    """Sites are on the last axis here, which vectorises better than small matrix products."""
    for _ in range(times):
        signal = direct * power
        disturbance = 1 + np.einsum("kjs,js->ks", cross, power)
        sinr = signal / disturbance
        weight = sinr / (disturbance + signal)  # w u², of MSE weight w and receiver gain u.
        cost = np.einsum("kjs,ks->js", cross, weight) + direct * weight
        # The floor spares the CPU denormal numbers as a link switches off.
        power = (power * (direct / (disturbance * cost + 1e-100)) ** 2).clip(1e-30, 1)
    return power
