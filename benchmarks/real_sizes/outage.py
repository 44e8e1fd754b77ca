"""Powers for 50 links in Rayleigh fading, with the least outage of the worst one.

After Kandukuri and Boyd (2002), "Optimal power control in interference-limited fading wireless
channels with outage-probability specifications".
"""

import numpy as np

import calo
from benchmarks.real_sizes.tools import parameters_like

LINKS = 50
cross = np.random.default_rng(0).uniform(0, 1e-3, (8, LINKS, LINKS)) * (1 - np.eye(LINKS))
sites = {"cross": cross, "threshold": np.linspace(3, 10, 8)}


def worst_outage(site, x):
    ratios = site["cross"] * x["p"][:, None] / x["p"][:, :, None]
    return (1 - (1 / (1 + site["threshold"][:, None, None] * ratios)).prod(-1)).amax(-1)


problem = calo.Problem(
    "outage",
    parameters_like(sites),
    [calo.Real("p", LINKS, minimum=0)],
    worst_outage,
    maximize=False,
)


def by_hand(sites):
    """The paper's fixed point, at which all outages are equal."""
    weighted, p = sites["threshold"][:, None, None] * sites["cross"], np.ones((len(cross), LINKS))
    for _ in range(100):
        exponents = np.log1p(weighted * p[:, None] / p[:, :, None]).sum(-1)
        p = p * exponents / exponents.mean(1, keepdims=True)
    return -np.expm1(-exponents.max(1))
