"""Hidden parameters with heavy tails and rare events, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize
from uncertain import fading_link

import calo
from calo import Constraint, Parameter, Problem, Real


def searched(problem, site, **options):
    return calo.solve_arrays(site, problem=problem, **{"solver": "search"} | options)


@pytest.mark.parametrize(("deviation_db", "unit"), [(8, 1e-13), (12, 1)])
def test_a_mean_limit_under_shadowing_is_met_near_its_optimum(deviation_db, unit):
    def leak(site, x):
        return unit * ((10 ** (site["shadow_db"] / 10) * x["p"]).sum(-1) - 1)

    problem = Problem(
        "underlay",
        [
            Parameter("gain", shape=4),
            Parameter("shadow_db", calo.Normal(0, deviation_db), shape=4, hidden=True),
        ],
        [Real("p", 4, 0, 10)],
        lambda site, x: torch.log2(1 + site["gain"] * x["p"]).sum(-1),
        constraints=[Constraint("leak", leak, at_most=0, mean=True)],
    )
    gain, budget = np.array([100, 300, 1e3, 1e4]), math.exp(-((deviation_db / 4.343) ** 2) / 2)
    level = optimize.brentq(lambda one: (one - 1 / gain).clip(0).sum() - budget, 0, 9)
    found = searched(problem, {"gain": [gain]})
    assert found["status"][0] == "feasible" and not found["notes"][0]
    assert found["p"].sum() <= budget
    assert found["objective"][0] > 0.98 * np.log2(np.maximum(level * gain, 1)).sum()


def test_an_outage_of_one_in_a_thousand_costs_under_five_percent():
    problem = fading_link(outage=0.001, unit=1e-13)
    problem = replace(problem, variables=[Real("p", 2, 0, 1e4)])
    found = searched(problem, {"gain": [[1e-13, 4e-13]]})
    ratios = found["p"][0] * [1, 4] * -math.log(0.999) / 2
    assert found["status"][0] == "feasible" and not found["notes"][0]
    assert ((ratios >= 1) & (ratios < 1.05)).all()


def test_it_does_so_where_the_fade_is_made_of_many_draws():
    snr = Constraint("snr", lambda s, x: x["p"] * s["h"].sum(-1).abs() ** 2, "least", outage=0.001)
    problem = Problem(
        "paths",
        [Parameter("least", 1.0), Parameter("h", calo.ComplexNormal(1 / 3), shape=3, hidden=True)],
        [Real("p", (), 0, 1e4)],
        lambda site, x: x["p"],
        maximize=False,
        constraints=[snr],
    )
    found = searched(problem, {"least": [1]})
    assert found["status"][0] == "feasible" and 1 <= found["p"][0] * -math.log(0.999) < 1.05


def on_fading(objective, **options):
    parameters = [Parameter("snr", 1.0), Parameter("h", calo.ComplexNormal(), shape=2, hidden=True)]

    def function(site, x):
        return objective(site["snr"] * x["p"] * site["h"].abs().square().sum(-1))

    return Problem("fading", parameters, [Real("p", (), 0, 1)], function, **options)


def error_rate(snr):
    return 0.5 * torch.erfc(snr.sqrt())


def true_error_rate(snr):
    mu = math.sqrt(snr / (1 + snr))
    return ((1 - mu) / 2) ** 2 * (2 + mu)


@pytest.mark.parametrize("floor", [0, 1e-12])
def test_a_rare_mean_is_unresolved_with_an_error_that_covers_the_truth(floor):
    snrs = [1, 1e4, 1e5]
    problem = on_fading(lambda snr: floor + error_rate(snr), maximize=False)
    found = searched(problem, {"snr": snrs, "p": [1, 1, 1]}, keep=["p"])
    missed = abs(found["objective"] - [floor + true_error_rate(snr) for snr in snrs])
    assert (missed < 3 * found["objective_standard_error"]).all()
    assert ["unresolved" in note for note in found["notes"]] == [False, True, True]


@pytest.mark.parametrize("objective", [torch.log1p, lambda snr: 0 * snr, lambda snr: snr - 2])
def test_an_ordinary_mean_is_resolved_even_if_it_is_zero(objective):
    assert not searched(on_fading(objective), {"snr": [1], "p": [1]}, keep=["p"])["notes"][0]


@pytest.mark.parametrize(
    ("fading", "status"), [(calo.Exponential(), "not_found"), (calo.Uniform(1e-5, 1), "feasible")]
)
def test_a_constraint_in_each_draw_is_feasible_only_if_it_holds_in_the_rarest(fading, status):
    problem = Problem(
        "inversion",
        [Parameter("snr", 1.0), Parameter("g", fading, hidden=True)],
        [Real("p", (), 0, 1e6, adapts=True)],
        lambda site, x: x["p"].log(),
        maximize=False,
        constraints=[Constraint("snr", lambda site, x: x["p"] * site["g"], at_least="snr")],
    )
    assert searched(problem, {"snr": [1]})["status"][0] == status


def test_a_queue_that_some_draws_overload_has_a_note():
    problem = Problem(
        "queue",
        [Parameter("load", 1.0), Parameter("speed", calo.Uniform(1, 2), hidden=True)],
        [Real("p", (), 0, 2)],
        lambda site, x: 1 / (site["speed"] * x["p"] - site["load"]),
        maximize=False,
    )
    found = searched(problem, {"load": [1, 1], "p": [0.8, 2]}, keep=["p"])
    assert ["beyond a pole" in note for note in found["notes"]] == [True, False]


@pytest.mark.parametrize("solver", ["search", "ipopt", "slsqp"])
@pytest.mark.parametrize(
    ("objective", "most", "note"),
    [
        (lambda p: p.sum(-1), None, "unbounded"),
        (lambda p: torch.where(p.sum(-1) > 39, p.sum(-1) - 39, 0), 10, "flat"),
        (lambda p: (p.floor() - 0.1 * p).sum(-1), 10, "jumps"),
    ],
    ids=["unbounded", "flat", "jump"],
)
def test_all_notes_work_under_hidden_parameters(objective, most, note, solver):
    pytest.importorskip("casadi")
    problem = Problem(
        "noted",
        [Parameter("g", 1.0), Parameter("e", calo.Uniform(0, 0.1), hidden=True)],
        [Real("p", 4, 0, most)],
        lambda site, x: (site["g"] + site["e"]) * objective(x["p"]),
    )
    options = {"restarts": 1} if solver == "search" else {}
    assert note in searched(problem, {"g": [1]}, solver=solver, **options)["notes"][0]
