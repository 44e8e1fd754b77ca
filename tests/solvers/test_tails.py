"""Objectives and constraints that span many decades, as error rates and outages do."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import erfc, erfcinv
from toys import assert_optimal, gaussian, solved

import calo
from benchmarks.suite.case import named

GAIN = 10 ** np.random.default_rng(0).uniform(0, 1.5, (4, 5))
LEVELS = np.array([3.0, 30, 200, 600])  # The worst error is about exp(-level).


def error_rates(site, x):
    return torch.erfc(torch.sqrt(site["gain"] * x["p"])) / 2


def best_powers(gain, level):
    """All error rates then have one slope."""
    return np.array(
        [brentq(lambda p, g=g: g * p + np.log(p / g) / 2 - level, 1e-9, 1e4) for g in gain]
    )


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_sum_of_error_rates_has_the_same_precision_at_any_size(as_constraint):
    powers = np.array([best_powers(*both) for both in zip(GAIN, LEVELS, strict=True)])
    total = calo.Constraint("total", lambda site, x: x["p"].sum(-1), at_most="total")
    found = solved(
        [calo.Real("p", 5, 0) if as_constraint else calo.Budget("p", 5, total="total")],
        lambda site, x: error_rates(site, x).sum(-1),
        {"gain": GAIN, "total": powers.sum(1)},
        *[total] * as_constraint,
    )
    assert_optimal(found, erfc(np.sqrt(GAIN * powers)).sum(1) / 2, rtol=1e-6)


def test_the_worst_error_rate_has_it_too():
    site = {"gain": GAIN, "total": LEVELS * (1 / GAIN).sum(1)}
    worst = lambda site, x: error_rates(site, x).amax(-1)  # noqa: E731
    found = solved([calo.Budget("p", 5, total="total")], worst, site)
    assert_optimal(found, erfc(np.sqrt(LEVELS)) / 2, rtol=1e-4)


def test_the_least_power_for_tiny_error_rates_is_found():
    limit = 10.0 ** -np.array([3, 15, 80, 180])
    errors = calo.Constraint("errors", error_rates, at_most="limit")
    site, power = {"gain": GAIN, "limit": limit}, lambda site, x: x["p"].sum(-1)
    found = solved([calo.Real("p", 5, 0, 1e4)], power, site, errors)
    assert_optimal(found, erfcinv(2 * limit) ** 2 * (1 / GAIN).sum(1))


def test_phases_lead_to_a_tiny_error_rate():
    h = gaussian(4, 64)
    h *= (np.sqrt(LEVELS) / abs(h).sum(1))[:, None]
    error = lambda site, x: torch.erfc((site["h"] * x["phase"]).sum(-1).abs()) / 2  # noqa: E731
    assert_optimal(solved([calo.Phase("phase", 64)], error, {"h": h}), erfc(np.sqrt(LEVELS)) / 2)


@pytest.mark.parametrize("maximize", [False, True])
def test_products_of_powers_and_of_chances_are_solved(maximize):
    """A product of outages at high SNR, and the chance that all links are up at low SNR."""
    orders = torch.arange(1.0, 6)

    def outage(site, x):
        return ((site["gain"] * x["p"]) ** -orders).prod(-1)

    def success(site, x):
        return torch.exp(-1 / (site["gain"] * x["p"])).prod(-1)

    total = (1 / np.sqrt(GAIN)).sum(1) ** 2 / LEVELS if maximize else LEVELS**4
    site = {"gain": GAIN, "total": total}
    variables = [calo.Budget("p", 5, total="total")]
    found = solved(variables, success if maximize else outage, site, maximize=maximize)
    best = total[:, None] * orders.numpy().astype(float) / 15
    assert_optimal(
        found, np.exp(-LEVELS) if maximize else ((GAIN * best) ** -np.arange(1, 6)).prod(1)
    )


def test_an_objective_of_exponentials_may_have_both_signs():
    wave = lambda site, x: (x["x"] * torch.exp(-site["gain"] * x["x"] ** 2)).sum(-1)  # noqa: E731
    found = solved([calo.Real("x", 5, -1, 1)], wave, {"gain": GAIN})
    assert_optimal(found, -(1 / np.sqrt(2 * np.e * GAIN)).sum(1))


def test_no_step_is_lost_where_an_error_rate_is_flat_at_one():
    case = named("short_packets")
    site = case.sample(200, seed=7)
    found = calo.solve_arrays(site, problem=case.problem(), solver="search")
    assert_optimal(found, case.optimum(site), rtol=2e-4)


def test_a_power_in_decibels_does_not_fall_through_the_floor_of_its_snr():
    problem = calo.Problem(
        "inversion",
        [calo.Parameter("g")],
        [calo.Real("p", (), 0, 1e6)],
        lambda site, x: 10 * x["p"].log10(),
        maximize=False,
        constraints=[calo.Constraint("snr", lambda site, x: x["p"] * site["g"], at_least=1)],
    )
    gain = np.array([0.01, 0.5, 0.9, 1])
    found = calo.solve_arrays({"g": gain}, problem=problem, solver="search", restarts=1)
    np.testing.assert_allclose(found["p"], 1 / gain, rtol=1e-5)
