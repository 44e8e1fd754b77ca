"""A phone places ten tasks on itself or on one of two access points, and sets its own clock.

After Dinh, Tang, La and Quek (2017), "Offloading in mobile edge computing: task allocation and
computational frequency scaling". The cost is half the seconds plus half the joules.
"""

import numpy as np
import torch

import calo
from benchmarks.real_sizes.tools import parameters_like

TASKS, CYCLES_A_BIT, OUTPUT_SHARE, KAPPA = 10, 330 / 8, 0.2, 1.25e-26
SENDING_W, RECEIVING_W, SERVERS_HZ, CLOCKS_HZ = 1.258, 1.181, np.array([2e9, 2.2e9]), (2e8, 8e8)
rng = np.random.default_rng(0)
sites = {"bits": rng.uniform(8e5, 4e7, (16, TASKS)), "rate": rng.uniform(1e6, 2e7, (16, 2))}


def cost(site, x):
    bits = (x["place"] * site["bits"][..., None]).sum(1)
    cycles, sending_s = CYCLES_A_BIT * bits, bits[:, 1:] / site["rate"]
    remote_s = (1 + OUTPUT_SHARE) * sending_s + cycles[:, 1:] / torch.tensor(SERVERS_HZ)
    time_s = torch.cat([cycles[:, :1] / x["clock_hz"][:, None], remote_s], 1).amax(1)
    radio_j = (SENDING_W + OUTPUT_SHARE * RECEIVING_W) * sending_s.sum(1)
    return (time_s + radio_j + KAPPA * x["clock_hz"] ** 2 * cycles[:, 0]) / 2


problem = calo.Problem(
    "task_allocation",
    parameters_like(sites),
    [calo.Choice("place", 3, per=TASKS), calo.Real("clock_hz", (), *CLOCKS_HZ)],
    cost,
    maximize=False,
)


def by_hand(sites):
    """All 59,049 placements. The best clock is the free optimum, unless a server is slower."""
    places = np.eye(3)[np.indices([3] * TASKS).reshape(TASKS, -1).T]

    def least(bits, rate):
        bits = bits @ places
        cycles, sending_s = CYCLES_A_BIT * bits, bits[:, 1:] / rate
        remote_s = ((1 + OUTPUT_SHARE) * sending_s + cycles[:, 1:] / SERVERS_HZ).max(1) + 1e-30
        clock = np.minimum((2 * KAPPA) ** (-1 / 3), cycles[:, 0] / remote_s).clip(*CLOCKS_HZ)
        energy_j = (SENDING_W + OUTPUT_SHARE * RECEIVING_W) * sending_s.sum(1)
        energy_j += KAPPA * clock**2 * cycles[:, 0]
        return (np.maximum(cycles[:, 0] / clock, remote_s) + energy_j).min() / 2

    return np.array([least(*one) for one in zip(sites["bits"], sites["rate"], strict=True)])
