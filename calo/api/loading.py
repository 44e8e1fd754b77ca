"""Finding a model in whatever the user names: its folder, a run or a checkpoint."""

import logging
from pathlib import Path

from calo.core.errors import CaloError
from calo.core.problem import Problem
from calo.files.stored.formats import migrated
from calo.models import storage
from calo.networks.policy import Policy

log = logging.getLogger(__name__)


def find_policy(path: Path, problem: Problem | str | None) -> Policy:
    path = path.parent if path.name in (storage.DESCRIPTION, storage.WEIGHTS) else path
    for folder in (path / "model", path):
        if (folder / storage.DESCRIPTION).is_file():
            return storage.load_policy(folder, problem)
    for file in (path / "checkpoints" / "best.ckpt", path / "best.ckpt", path):
        if file.suffix == ".ckpt" and file.is_file():
            if file.parent.parent == path:
                log.warning("The run in %s is unfinished. Using its best epoch so far.", path)
            return _from_checkpoint(file, problem)
    if (path / "run.json").is_file():
        raise CaloError(f"The run in {path} has no model yet: it stopped in its first epoch.")
    raise CaloError(
        f"{path} is not a saved model. Name a folder with {storage.DESCRIPTION} and "
        f"{storage.WEIGHTS}, a run's folder, or a .ckpt file."
    )


def _from_checkpoint(path: Path, problem: Problem | str | None) -> Policy:
    checkpoint = storage.read_checkpoint(path)
    if checkpoint["calo"]["model"] is None:
        from calo.learning.run import describe_model  # It imports Lightning.

        content = describe_model(path.resolve().parent.parent, problem)
    else:
        content = migrated(path, "model", checkpoint["calo"]["model"])
    return storage.build_policy(content, storage.checkpoint_weights(checkpoint), problem, path)
