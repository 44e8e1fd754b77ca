"""The mean rate over the worst draws of log-normal shadowing on the three hops."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from calo.problems.double_ris.physics import Batch, allocated_noise, from_db, inverse_snr, to_rate

DEVIATIONS = ["shadow1_db", "shadow2_db", "shadow3_db"]
TAIL = 0.05
_ESTIMATE_DRAWS = 1000
_EVALUATION_DRAWS = 20_000
_EVALUATION_SEED = 0x5EED_E7A1  # Used for nothing else, so nothing is fitted to these draws.
_VALUES_AT_ONCE = 2**16
# Powers of 1/g, where g⁴ = g + 1: steps that fill a cube evenly (a Kronecker sequence).
_STEPS = 1.2207440846057596 ** -np.arange(1.0, 4.0)


def normal_draws(draws: int, rng: np.random.Generator) -> Tensor:
    """Shape (3, draws). A random shift of an even lattice: unbiased, and steadier than i.i.d."""
    uniform = (rng.random((3, 1)) + _STEPS[:, None] * np.arange(draws)) % 1
    return torch.from_numpy(ndtri(uniform.clip(1e-12, 1 - 1e-12)))


def estimate(site: Batch, allocation: Batch, rng: np.random.Generator) -> Tensor:
    return tail_rate(site, allocation, normal_draws(_ESTIMATE_DRAWS, rng))


def outage_rate(site: Batch, allocation: Batch) -> Tensor:
    """The rate that is reported, in bit/s/Hz, on draws that no solver optimises on."""
    rng = np.random.default_rng(_EVALUATION_SEED)
    return tail_rate(site, allocation, normal_draws(_EVALUATION_DRAWS, rng))


def tail_rate(site: Batch, allocation: Batch, draws: Tensor) -> Tensor:
    """The mean rate over the worst TAIL of these standard normal draws, shape (sites,)."""
    hops = [*allocated_noise(site, allocation), *allocation["elements"].unbind(-1)]
    columns = torch.stack(hops + [site[name] for name in DEVIATIONS])[..., None]
    # Ranking needs neither gradients nor float64, and only the tail then needs either.
    worst = _worst(columns.detach().float(), draws.float())
    return to_rate(_noise(columns, draws[:, worst])).mean(-1)


def _noise(columns: Tensor, draws: Tensor) -> Tensor:
    r1, r2, r3, n1, n2, *deviations_db = columns.unbind()
    # The amplifiers hold their power, so a hop's factor only divides that hop's r.
    fade1, fade2, fade3 = (from_db(-deviations_db[hop] * draws[hop]) for hop in range(3))
    return inverse_snr(r1 * fade1, r2 * fade2, r3 * fade3, n1, n2)


def _worst(columns: Tensor, draws: Tensor) -> Tensor:
    """For each site, the indices of its worst draws."""
    tail = round(TAIL * draws.shape[1])
    if torch.compiler.is_exporting():
        return _noise(columns, draws).topk(tail).indices
    pieces = columns.split(max(1, _VALUES_AT_ONCE // draws.shape[1]), 1)
    # NumPy's selection is several times quicker than torch.topk.
    worst = [
        np.argpartition(_noise(piece, draws).numpy(), -tail)[:, -tail:].copy() for piece in pieces
    ]
    return torch.from_numpy(np.concatenate(worst))
