"""Routes and powers together, for 20 flows among 50 nodes with 388 links.

After Xiao, Johansson and Boyd (2004), "Simultaneous routing and resource allocation via dual
decomposition". The objective is the flows' geometric mean, which has the optimum of their
summed logarithms.
"""

import casadi
import numpy as np
import torch

import calo
from benchmarks.real_sizes.tools import by_ipopt, parameters_like

NODES, ENDS, POWER = 50, 5, 100
rng = np.random.default_rng(1)
APART = abs((PLACES := rng.random((NODES, 2)) @ [1, 1j])[:, None] - PLACES)
TAILS, HEADS = np.nonzero((APART > 0) & (APART < 0.25))
LEAVING = np.eye(NODES)[:, TAILS]
INCIDENCE, LINKS = LEAVING - np.eye(NODES)[:, HEADS], len(TAILS)
PAIRS = [(source, end) for source in range(ENDS) for end in range(ENDS) if source != end]
SUPPLY = np.zeros((NODES, ENDS, len(PAIRS)))
for flow, (source, end) in enumerate(PAIRS):
    SUPPLY[[source, end], end, flow] = 1, -1
LENGTHS = APART[TAILS, HEADS]
sites = {"snr": (LENGTHS.min() / LENGTHS) ** 2 / rng.uniform(0.01, 0.1, (2, LINKS))}


def surplus(site, x):
    sent = (torch.tensor(SUPPLY) * x["rate"][:, None, None]).sum(-1)
    return torch.tensor(INCIDENCE) @ x["flow"] - sent


def spare(site, x):
    return torch.log(1 + site["snr"] * x["power"]) - x["flow"].sum(-1)


problem = calo.Problem(
    "routing",
    parameters_like(sites),
    [
        calo.Real("flow", (LINKS, ENDS), minimum=0),
        calo.Real("rate", len(PAIRS), minimum=0),
        calo.Real("power", LINKS, minimum=0),
    ],
    lambda site, x: x["rate"].log().mean(-1).exp(),
    constraints=[
        calo.Constraint("conservation", surplus, equals=0),
        calo.Constraint("capacity", spare, at_least=0),
        calo.Constraint("power", lambda s, x: x["power"] @ torch.tensor(LEAVING.T), at_most=POWER),
    ],
)


def by_hand(sites):
    """IPOPT on a sparse model, without each destination's own row, which the others imply."""
    flow, rate, power = (casadi.SX.sym("x", *n) for n in ((LINKS, ENDS), [len(PAIRS)], [LINKS]))
    x, sparse = casadi.veccat(flow, rate, power), lambda one: casadi.sparsify(casadi.DM(one))
    kept = [np.arange(NODES) != end for end in range(ENDS)]
    surpluses = [
        sparse(INCIDENCE[rows]) @ flow[:, end] - sparse(SUPPLY[rows, end]) @ rate
        for end, rows in enumerate(kept)
    ]

    def best(snr):
        spares = casadi.log1p(snr * power) - casadi.sum2(flow), POWER - sparse(LEAVING) @ power
        most = np.repeat([0, np.inf], [ENDS * (NODES - 1), LINKS + NODES])
        cost, rows = -casadi.sum1(casadi.log(rate)), casadi.vertcat(*surpluses, *spares)
        return -by_ipopt(x, cost, rows, [0.1], lbx=0, lbg=0, ubg=most) / len(PAIRS)

    return np.exp([best(snr) for snr in sites["snr"]])
