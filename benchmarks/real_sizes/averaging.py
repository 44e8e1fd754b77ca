"""The weights with which 50 sensors on 200 links agree on their mean most quickly.

After Xiao and Boyd (2004), "Fast linear iterations for distributed averaging", as its two matrix
inequalities. The objective is the time constant, -1 / log(factor).
"""

import numpy as np
import torch

import calo
from benchmarks.real_sizes.tools import parameters_like

NODES, LINKS = 50, 200
CENTRING = np.eye(NODES) - 1 / NODES


def draw_incidence(rng):
    while True:
        places, (first, second) = rng.random((NODES, 2)) @ [1, 1j], np.triu_indices(NODES, 1)
        near = abs(places[first] - places[second]).argsort()[:LINKS]
        incidence = np.eye(NODES)[:, first[near]] - np.eye(NODES)[:, second[near]]
        if np.linalg.matrix_rank(incidence) == NODES - 1:
            return incidence


sites = {"incidence": np.array([draw_incidence(rng) for rng in np.random.default_rng(0).spawn(3)])}


def least_eigenvalues(site, x):
    laplacian = (site["incidence"] * x["weight"][:, None]) @ site["incidence"].mT
    error, bound = torch.tensor(CENTRING) - laplacian, x["factor"][:, None, None] * torch.eye(NODES)
    return torch.linalg.eigvalsh(torch.stack([bound - error, bound + error], 1))[..., 0]


problem = calo.Problem(
    "averaging",
    parameters_like(sites),
    [calo.Real("weight", LINKS), calo.Real("factor", minimum=0.01, maximum=0.9999)],
    lambda site, x: -1 / x["factor"].log(),
    maximize=False,
    constraints=[calo.Constraint("spectrum", least_eigenvalues, at_least=0)],
)


def by_hand(sites):
    """The paper's interior-point method: damped Newton steps on the log-det barrier."""

    def least_factor(incidence):
        weight, factor = np.zeros(LINKS), 1.5
        for steepness in 5.0 ** np.arange(3, 14):
            decrement = np.inf
            while decrement > 0.05:
                error = CENTRING - (incidence * weight) @ incidence.T
                gradient, hessian = np.r_[np.zeros(LINKS), steepness], np.zeros((LINKS + 1,) * 2)
                for way in (1, -1):
                    inverse = np.linalg.inv(factor * np.eye(NODES) - way * error)
                    inner = incidence.T @ (half := inverse @ incidence)
                    gradient -= np.r_[way * inner.diagonal(), inverse.trace()]
                    mixed = way * (half**2).sum(0)
                    hessian += np.block([[inner**2, mixed[:, None]], [mixed, (inverse**2).sum()]])
                step = -np.linalg.solve(hessian, gradient)
                decrement = np.sqrt(-gradient @ step)
                weight, factor = (
                    weight + step[:-1] / (1 + decrement),
                    factor + step[-1] / (1 + decrement),
                )
        return factor

    return -1 / np.log([least_factor(one) for one in sites["incidence"]])
