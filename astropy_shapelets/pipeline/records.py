"""What a run notes about itself: its warnings, and the time of each step."""

import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ..errors import ShapeletsWarning

#: Python's warning filters belong to the whole process, so a worker with several
#: threads could not tell which image a warning was about.
ONE_JOB_AT_A_TIME = threading.Lock()


class Stopwatch:
    """Adds up the CPU time of named steps, in ``seconds``."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        """Count the time of a block towards a step."""
        start = time.process_time()
        yield
        self.add({step: time.process_time() - start})

    def add(self, seconds: Mapping[str, float]) -> None:
        """Count times that were taken elsewhere."""
        for step, taken in seconds.items():
            self.seconds[step] = self.seconds.get(step, 0) + taken


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that, on exit, holds each `ShapeletsWarning` once.

    Other warnings are issued again.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShapeletsWarning)
        yield messages
    for item in caught:
        if not issubclass(item.category, ShapeletsWarning):
            warnings.warn_explicit(
                item.message, item.category, item.filename, item.lineno
            )
        elif str(item.message) not in messages:
            messages.append(str(item.message))
