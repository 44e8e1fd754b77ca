"""The progress of training, as a bar on a terminal and as the pulse's text everywhere else."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, Trainer

from calo.core.progress import Pulse, progress_bar
from calo.learning.history import History

_BAR = "{l_bar}{bar}| {elapsed}<{remaining}"


class Progress(Callback):
    """Shows how far a fit has come, and its last validation objective.

    Args:
        done: gives the share of training that lies behind. By default the batches tell that.
    """

    def __init__(self, history: History, pulse: Pulse, done: Callable[[], float] | None) -> None:
        self.history, self.pulse, self.done = history, pulse, done
        self.bar = progress_bar(desc="Training", total=100, bar_format=_BAR)

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        epochs = trainer.current_epoch + args[-1] / trainer.num_training_batches
        percent = int(100 * (self.done() if self.done else epochs / self.history.epochs))
        if percent > self.bar.n or self.bar.disable:
            self.bar.update(percent - self.bar.n)
            self.pulse.text = f"Training: {percent}%"
            if self.history.records and (last := self.history.records[-1].get("val_objective")):
                self.pulse.text += f", validation objective {last:.6g}"

    def on_train_end(self, *args: Any) -> None:
        self.bar.close()

    def on_exception(self, *args: Any) -> None:
        self.bar.close()
