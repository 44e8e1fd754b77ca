"""Discrete answers that no single move improves, and constraints that a switch closes."""

import literature
import numpy as np
import pytest
import torch
from toys import arrays, declared, gaussian

import calo


def sleeping_heads():
    """Twelve radio heads serve four users. One that is on costs power, and only those may send."""

    def sinrs(site, x):
        received = (site["h"] @ (x["w"] * x["on"][..., None, None]).flatten(1, 2)).abs() ** 2
        signal = received.diagonal(0, 1, 2)
        return signal / (received.sum(-1) - signal + 1e-12)

    def power_w(site, x):
        sent_w = x["w"].abs().square().sum((2, 3))
        return (4 * sent_w + torch.linspace(0.02, 0.2, 12) * x["on"]).sum(-1)

    loss = 10 ** np.random.default_rng(0).uniform(-6, -4.5, (8, 4, 12))
    site = {"h": gaussian(8, 4, 24) * loss.repeat(2, 2)}
    variables = [calo.Binary("on", 12), calo.Beam("w", (2, 4), power=1, per=12, at_most=True)]
    return declared(variables, power_w, site, calo.Constraint("sinr", sinrs, at_least=10)), site


def sleeping_cells():
    problem, _ = literature.sleeping_cells(12)
    site = arrays(problem.sample(20))
    return problem, site | {"rate": 2.4 * site["rate"]}


@pytest.mark.parametrize("make", [sleeping_heads, sleeping_cells])
def test_no_flip_with_a_search_of_its_own_improves_an_answer(make):
    problem, site = make()
    found = calo.solve_arrays(site, problem=problem, solver="search", restarts=1)
    flipped = abs(found["on"][:, None] - np.eye(12)).reshape(-1, 12)
    copies = {name: values.repeat(12, 0) for name, values in site.items()} | {"on": flipped}
    others = calo.solve_arrays(copies, problem=problem, solver="search", keep="on", restarts=2)
    costs = np.where(others["status"] == "feasible", others["objective"], np.inf).reshape(-1, 12)
    assert set(found["status"]) == {"feasible"}
    assert (costs.min(1) > (1 - 2e-4) * found["objective"]).all()


def test_fifty_limits_that_switches_close_take_few_steps():
    problem, every_choice = literature.sleeping_cells(50)
    site = arrays(problem.sample(2))
    site["rate"] = np.array([20.0, 50])
    found = calo.solve_arrays(site, problem=problem, solver="search", restarts=1, details=True)
    np.testing.assert_allclose(found["objective"], every_choice(site), rtol=2e-3)
    assert (found["iterations"] < 60_000).all() and not any(found["notes"])
    assert not found["p"][found["on"] == 0].any()
