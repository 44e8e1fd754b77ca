"""Training from Python, with no config files."""

from typing import Any

from calo.api.solver import LearnedSolver
from calo.core.errors import CaloError
from calo.core.problem import Problem, named_scenario
from calo.core.state import own_state
from calo.files.conf import read_conf
from calo.files.sites import SitesLike, read_sites
from calo.learning.data import SiteData
from calo.learning.trainer import new_learner, train
from calo.networks.recipe import Recipe
from calo.problems import get_problem


@own_state()
def fit(
    problem: Problem | str,
    sites: SitesLike | None = None,
    *,
    scenario: str | None = None,
    seed: int = 0,
    progress: bool = True,
    **recipe: Any,
) -> LearnedSolver:
    """Train a solver for a problem. The same seed gives the same solver on the same machine.

    Args:
        sites: train on these sites (a path, DataFrame or dict), rather than on a distribution.
        scenario: train on this one of the problem's scenarios, rather than its first.
        recipe: changes to the keys of conf/model/base.yaml, such as `width` or `epochs`.
    """
    problem = get_problem(problem)
    if sites is not None and scenario is not None:
        raise CaloError("Give sites or a scenario to train on, not both.")
    sizes = read_conf("data/base")
    data = SiteData(
        problem,
        Recipe.of(read_conf("model/base") | recipe),
        named_scenario(problem, scenario) if sites is None else read_sites(problem, sites).site,
        sites=sizes["train_sites"],
        validation_fraction=sizes["validation_fraction"],
        seed=seed,
    )
    return LearnedSolver(train(new_learner(data, seed), data, progress=progress))
