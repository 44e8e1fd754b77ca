"""Papers at their own sizes, each beside a method that owes nothing to calo."""

import importlib
import pkgutil

import numpy as np
import pytest
import torch
from toys import gaussian, searched

import calo
from benchmarks import real_sizes

PAPERS = {one.name for one in pkgutil.iter_modules(real_sizes.__path__)} - {"__main__", "tools"}


@pytest.mark.parametrize("name", sorted(PAPERS))
def test_the_search_matches_the_papers_own_method(name):
    paper = importlib.import_module(f"{real_sizes.__name__}.{name}")
    found = searched(paper.problem, paper.sites)
    shares = (found["objective"] / paper.by_hand(paper.sites)) ** (paper.problem.maximize or -1)
    assert 0.995 < shares.mean() < 1.002 and shares.min() > 0.98
    assert not any(found["notes"])


def test_a_start_and_kept_values_may_have_any_size(tmp_path):
    problem = calo.Problem(
        "wide",
        [calo.Parameter("h", calo.ComplexNormal(), shape=(41, 512))],
        [calo.Phase("phase", 512), calo.Real("scale", (), 0, 1)],
        lambda site, x: x["scale"] * (site["h"][:, 0] * x["phase"]).sum(-1).abs() ** 2,
    )
    site = {"h": gaussian(1, 41, 512)}
    best = {"phase": np.exp(-1j * np.angle(site["h"][:, 0])), "scale": np.array([0.5])}
    np.savez(tmp_path / "sites.npz", **site)
    most = abs(site["h"][:, 0]).sum(-1) ** 2
    for given in site, tmp_path / "sites.npz":
        found = searched(problem, given, start=best, steps=20, compiled=False)
        np.testing.assert_allclose(found["objective"], most)
    found = searched(problem, site | {"scale": best["scale"]}, keep="scale", start=best)
    np.testing.assert_allclose(found["objective"], most / 2)
    with pytest.raises(calo.CaloError, match="scale has a value above its maximum"):
        searched(problem, site | {"scale": np.array([2.0])}, keep="scale")


@pytest.mark.parametrize("compiled", [True, False])
def test_a_constraint_may_view_complex_values_as_real_ones(compiled):
    def heard(site, x):
        return (site["h"] * x["w"][:, None]).sum(-1)

    nulls = calo.Constraint(
        "nulls", lambda *both: torch.view_as_real(heard(*both)[:, 1:]), equals=0
    )
    problem = calo.Problem(
        "nulling",
        [calo.Parameter("h", calo.ComplexNormal(), shape=(3, 4))],
        [calo.Beam("w", 4, power=1)],
        lambda site, x: heard(site, x)[:, 0].abs() ** 2,
        constraints=[nulls],
    )
    h = gaussian(3, 4)
    found = searched(problem, {"h": h}, compiled=compiled, restarts=1)
    projected = h[0] - h[0] @ np.linalg.pinv(h[1:]) @ h[1:]
    np.testing.assert_allclose(found["objective"], np.linalg.norm(projected) ** 2)
