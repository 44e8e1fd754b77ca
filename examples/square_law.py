"""A surface's power gain grows with the square of its elements (Wu and Zhang, 2019).

Both hops are Rayleigh, each with a mean gain of 1. The best phases give N + N (N − 1) π² / 16 on
average, which tends to the N² π² / 16 of their Proposition 2. Random phases give N.

Usage: square_law.py [FIGURE.pdf]
"""

import sys

import numpy as np

import calo

ELEMENTS = np.array([4, 8, 16, 32, 64, 128, 256])


def power_gain(site, x):
    return (site["out"] * x["phase"] * site["into"]).sum(-1).abs() ** 2


problem = calo.Problem(
    "square_law",
    [calo.Parameter(hop, calo.ComplexNormal(), shape="elements") for hop in ("into", "out")],
    [calo.Phase("phase", "elements")],
    power_gain,
    objective_name="power_gain",
)
schemes = {
    "Optimised phases": "search",
    "Random phases": calo.Scheme(fixed={"phase": "random"}),
}


def closed_forms(n):
    return np.stack([n + n * (n - 1) * np.pi**2 / 16, n], -1)


if __name__ == "__main__":
    study = calo.study(problem, {"elements": ELEMENTS}, schemes, sites=1000)
    table = study.table.assign(closed_form=closed_forms(ELEMENTS).ravel())
    print(table[["elements", "scheme", "low", "closed_form", "high"]])
    axes = study.plot()
    axes.plot(ELEMENTS, closed_forms(ELEMENTS), "k+", ms=8, mew=0.6, label=["Closed forms", None])
    axes.legend()
    axes.figure.savefig(sys.argv[1] if sys.argv[1:] else "square_law.pdf")
