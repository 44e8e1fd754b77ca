"""The sum rate against the pilots, beside Jiang, Cheng and Yu's results (2021, figure 6a).

It trains a model for each number of pilots, once, which takes some minutes each.

Usage: rate_vs_pilots.py [FIGURE.pdf]
"""

import sys
from pathlib import Path

from pilots import problem

import calo

FOLDER = Path("outputs/rate_vs_pilots")
# Their stored results, in bit/s/Hz.
GRAPH_NETWORK = {3: 2.97, 6: 3.66, 9: 4.10, 15: 4.861, 30: 5.242, 60: 5.29}
LINEAR_ESTIMATE = {15: 3.36, 30: 3.70}


def trained(pilots):
    if not (model := FOLDER / f"model_{pilots}").exists():
        calo.fit(problem(pilots)).save(model)
    return calo.load(model, problem(pilots))


schemes = {
    "calo": "auto",
    "Perfect CSI": calo.Scheme(reveal=True),
    "Perfect CSI, random phases": calo.Scheme(reveal=True, fixed={"phase": "random"}),
}

if __name__ == "__main__":
    study = calo.study(trained, {"pilots": list(GRAPH_NETWORK)}, schemes, 1000, folder=FOLDER)
    print(study)
    axes = study.plot(ylabel="Sum rate (bit/s/Hz)")
    for label, rates, style in (
        ("Their graph network", GRAPH_NETWORK, "x--"),
        ("Their linear estimate", LINEAR_ESTIMATE, "+:"),
    ):
        axes.plot(rates.keys(), rates.values(), style, color="black", lw=0.8, ms=4, label=label)
    axes.legend()
    axes.figure.savefig(sys.argv[1] if sys.argv[1:] else "rate_vs_pilots.pdf")
