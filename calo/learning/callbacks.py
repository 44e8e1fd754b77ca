"""Progress, and checkpoints that survive a kill at any moment."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from calo.core.progress import Pulse, progress_bar
from calo.files.atomic import replacing
from calo.learning.module import Learner
from calo.models.storage import read_checkpoint

log = logging.getLogger(__name__)
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


class Progress(Callback):
    """A bar on a terminal, and the text of the pulse for everywhere else."""

    def __init__(self, learner: Learner, pulse: Pulse) -> None:
        self.learner, self.pulse = learner, pulse
        self.bar = progress_bar(desc="Training", total=100, bar_format=_BAR)

    def on_train_batch_end(self, *args: Any) -> None:
        learner = self.learner
        if (percent := int(100 * learner.done)) > self.bar.n or self.bar.disable:
            self.bar.update(percent - self.bar.n)
            last = [f", validation objective {one['val_objective']:.6g}" for one in learner.history]
            self.pulse.text = f"Training: {percent}%{''.join(last[-1:])}"

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()

    def on_exception(self, *args: Any) -> None:
        self.bar.close()


class Keeper(Checkpoint):
    """Logs each epoch and, given a folder, keeps best.ckpt and last.ckpt.

    As a Checkpoint it runs after the module has closed its epoch.
    """

    def __init__(self, learner: Learner, folder: Path | None) -> None:
        self.learner, self.folder = learner, folder

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        learner, epoch = self.learner, len(self.learner.history)
        values = ", ".join(f"{name} {value:.6g}" for name, value in learner.history[-1].items())
        log.info("Epoch %d/%d: %s", epoch, learner.recipe.epochs, values)
        if self.folder is not None:
            # In this order, a kill between the two only repeats the epoch.
            if learner.best_epoch() == epoch:
                trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=True)
            trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)


class SafeCheckpointIO(TorchCheckpointIO):
    """Atomic writes, and reads that accept tensors and plain values only."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))
