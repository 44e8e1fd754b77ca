"""The traffic of 400 places is split among five stations, for the fewest flows in their queues.

After Kim, de Veciana, Yang and Venkatachalam (2012), "Distributed α-optimal user association and
cell load balancing in wireless networks", with α = 2. A hot spot overloads its nearest station.
"""

import numpy as np

import calo
from benchmarks.real_sizes.tools import parameters_like

STATIONS_M = 1000 * np.array([0.2 + 0.2j, 0.8 + 0.2j, 0.5 + 0.5j, 0.2 + 0.8j, 0.8 + 0.8j])
PLACES_M = (np.indices((20, 20)).reshape(2, -1).T + 0.5) @ [50, 50j]
rng = np.random.default_rng(0)
received_w = 1e-3 * abs(PLACES_M[:, None] - STATIONS_M) ** -3.5 * rng.lognormal(0, 0.9, (4, 400, 5))
sinr = received_w / (0.1 * (received_w.sum(-1, keepdims=True) - received_w) + 4e-14)
density = 1 + 6 * np.exp(-((abs(PLACES_M - 250 - 250j) / 200) ** 2))
sites = {
    "rate": 1e7 * np.log2(1 + sinr),
    "traffic": np.linspace(0.9e8, 1.3e8, 4)[:, None] * density / density.sum(),
}


def flows(site, x):
    load = (x["share"] * site["traffic"][..., None] / site["rate"]).sum(1)
    return (load / (1 - load)).sum(-1)


def loads(site, x):
    return (x["share"] * site["traffic"][..., None] / site["rate"]).sum(1)


problem = calo.Problem(
    "load_balancing",
    parameters_like(sites),
    [calo.Budget("share", len(STATIONS_M), total=1, per=len(PLACES_M))],
    flows,
    maximize=False,
    constraints=[calo.Constraint("stable", loads, at_most=1)],
)


def by_hand(sites):
    """The paper's iteration: each place joins its best station at the present loads, which move a
    falling share of the way there. The mean of those choices is an allocation."""
    cost, load = sites["traffic"][..., None] / sites["rate"], np.zeros((len(sinr), 1, 5))
    for step in range(50000):
        best = (cost / (1 - load.clip(max=0.999)) ** 2).argmin(-1)
        load += 2 / (step + 2) * ((np.eye(5)[best] * cost).sum(1, keepdims=True) - load)
    assert (load < 1).all()
    return (load / (1 - load)).sum((1, 2))
