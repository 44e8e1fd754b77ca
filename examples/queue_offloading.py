"""One second of edge computing with queues of data and energy (Bi, Huang, Wang and Zhang, 2021).

Each device computes on its own, or sends its data in a share of the time. By Lyapunov's method,
its queues say what a bit is worth and what a joule costs.
"""

import torch

import calo

CYCLES_A_MBIT, KAPPA, PEAK_W, MOST_HZ = 1e8, 1e-26, 0.1, 3e8
MBIT_A_BIT_HZ, NOISE_W = 2 / 1.1, 8e-15  # 2 MHz, less an overhead.


def worth(site, x):
    on_its_own = site["worth"] * x["clock_hz"] / CYCLES_A_MBIT
    on_its_own = on_its_own - site["price"] * KAPPA * x["clock_hz"] ** 3
    offloaded = site["worth"] * x["sent_mbit"] - site["price"] * x["energy_j"]
    return ((1 - x["offload"]) * on_its_own + x["offload"] * offloaded).sum(-1)


def spare_mbit(site, x):
    snr = site["gain"] * x["energy_j"] / (x["time_s"] * NOISE_W)
    return MBIT_A_BIT_HZ * x["time_s"] * torch.log2(1 + snr) - x["sent_mbit"]


def most_clock_hz(site):
    return (CYCLES_A_MBIT * site["queue_mbit"]).clamp(max=MOST_HZ)


problem = calo.Problem(
    "queue_offloading",
    [
        calo.Parameter("gain", calo.Uniform(3e-13, 1e-10, log=True), shape="devices"),
        calo.Parameter("queue_mbit", calo.Uniform(2, 100), shape="devices"),
        calo.Parameter("worth", calo.Uniform(20, 130), shape="devices"),
        calo.Parameter("price", calo.Uniform(1, 1600), shape="devices"),
    ],
    [
        calo.Binary("offload", "devices"),
        calo.Budget("time_s", "devices", total=1, at_most=True),
        calo.Real("clock_hz", "devices", 0, most_clock_hz),
        calo.Real("energy_j", "devices", 0, PEAK_W),
        calo.Real("sent_mbit", "devices", 0, "queue_mbit"),
    ],
    worth,
    constraints=[
        calo.Constraint("capacity", spare_mbit, at_least=0),
        calo.Constraint("peak", lambda site, x: x["energy_j"] - PEAK_W * x["time_s"], at_most=0),
    ],
    sizes={"devices": 10},
)

if __name__ == "__main__":
    print(calo.solve_arrays(problem.sample(3), problem=problem, solver="search")["objective"])
