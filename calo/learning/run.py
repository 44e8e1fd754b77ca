"""One run: train, test and fill a folder. Run again, it does only what is missing."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from calo.core.batch import take
from calo.core.errors import CaloError
from calo.evaluation.sensitivity import sensitivity
from calo.files.formats import flatten, read_document, write_document
from calo.files.writers import write_table
from calo.learning.settings import Settings, check_settings
from calo.learning.testing import assess
from calo.solvers.storage import save_policy

log = logging.getLogger(__name__)


def run(
    config: dict[str, Any], folder: Path, on_start: Callable[[], None] = lambda: None
) -> dict[str, Any]:
    """Returns the metrics. `on_start` is called once the folder is known to be new."""
    settings = check_settings(config)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise CaloError(f"Another process is running in {folder}. Use another folder.") from None
    with lock:
        _claim(folder, settings, on_start)
        if (folder / "metrics.json").exists():
            log.info("%s is already finished.", folder)
            return read_document(folder / "metrics.json", "metrics")
        log.info("Running in %s. If it stops: python -m calo.train resume=%s", folder, folder)
        torch.set_num_threads(config["threads"])
        torch.set_flush_denormal(True)  # Adam's fading averages turn denormal, which is slow.
        try:
            metrics = _train_and_test(settings, folder)
        finally:
            torch.set_flush_denormal(False)
        write_document(folder / "metrics.json", "metrics", metrics)  # Last: it marks the end.
        return metrics


def _claim(folder: Path, settings: Settings, on_start: Callable[[], None]) -> None:
    """Record whose folder this is, or refuse one that holds another run's work."""
    record = {"config": settings.config, "file_hashes": settings.file_hashes}
    if not any((folder / name).exists() for name in ("checkpoints", "model", "metrics.json")):
        on_start()
        write_document(folder / "run.json", "run", record)
        return
    if not (folder / "run.json").exists():
        raise CaloError(f"{folder} holds files that a run would overwrite. Name another folder.")
    ours, theirs = flatten(record), flatten(read_document(folder / "run.json", "run"))
    changed = [
        k for k in ours | theirs if ours.get(k) != theirs.get(k) and k != "config.data.cache"
    ]
    if changed:
        names = ", ".join(key.removeprefix("config.") for key in changed)
        raise CaloError(
            f"{folder} holds a different run (changed: {names}). Name another folder with "
            "hydra.run.dir=... or hydra.sweep.dir=..., or delete this one."
        )


def _train_and_test(settings: Settings, folder: Path) -> dict[str, Any]:
    # Lightning takes seconds to import, which a refused or finished run need not wait for.
    from calo.learning.board import KEPT_METRIC, log_test, open_board
    from calo.learning.data import SiteData
    from calo.learning.trainer import new_learner, train

    problem, options = settings.problem, settings.config["data"]
    cache = Path(options["cache"]) if options["cache"] else None
    data = SiteData(
        problem,
        settings.recipe,
        settings.source,
        sites=options["train_sites"],
        validation_fraction=options["validation_fraction"],
        seed=options["seed"],
        cache=cache,
    )
    learner = new_learner(data, settings.config["seed"])
    for site in settings.tests.values():
        learner.policy.logits(take(site, slice(1)))  # Refuses sizes that the network cannot take.
    board = open_board(folder / "tensorboard", settings)
    try:
        policy = train(learner, data, folder / "checkpoints", board)
        save_policy(policy, folder / "model")
        kept = learner.history[learner.best_epoch() - 1]
        board.log_metrics({KEPT_METRIC: kept["val_objective"]}, len(learner.history))
        tests = {}
        for name, site in settings.tests.items():
            log.info("Testing on %s.", name)
            table, tests[name] = assess(policy, site, cache)
            write_table(table, folder / f"test_{name}.csv")
            ours = problem.objective_name
            gains = table[ours] - table[f"{problem._reference}_{ours}"]
            log_test(board, name, tests[name], problem._sign * gains, len(learner.history))
    finally:
        board.finalize("success")
    return {
        "problem": {
            "name": problem.name,
            "objective_name": problem.objective_name,
            "maximize": problem.maximize,
            "reference": problem._reference,
            "remark": problem.remark,
        },
        "trainable_parameters": policy.trainable_parameters(),
        "best_epoch": learner.best_epoch(),
        "test": tests,
        "history": learner.history,
        "sensitivity": sensitivity(policy),
    }
