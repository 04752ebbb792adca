"""Runs each task in this process, one after another."""

from mfhpc.backends.base import Backend
from mfhpc.backends.messages import Capacity, Task

_ONE = Capacity(workers=1)


class Serial(Backend):
    inline = True
    batch_seconds = 0.005

    def capacity(self, model: str) -> Capacity:
        return _ONE

    def submit(self, task: Task) -> None:
        self.post(self.evaluator.execute(task))
