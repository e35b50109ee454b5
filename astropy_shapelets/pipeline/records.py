"""What a run notes about itself: its warnings, and the time of each step."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import ShapeletsWarning


class Stopwatch:
    """Adds up the CPU time of named steps, in ``seconds``."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, step: str) -> Iterator[None]:
        """Count the time of a block towards a step."""
        start = time.process_time()
        yield
        self.seconds[step] = self.seconds.get(step, 0) + time.process_time() - start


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
