"""Run tasks in this process or on dask.distributed, surviving those that fail."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, TypeVar

from ...errors import InputError, import_extra
from ...validation import whole_number
from ..settings import MAX_WORKERS

if TYPE_CHECKING:
    from distributed import Client, Future

_Item = TypeVar("_Item")
# A scheduler that is up answers in well under this; a wrong address never does.
_CONNECT_SECONDS = 10
# Ctrl-C reaches the workers too, and each would print a traceback before being closed.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


class Runner(ExitStack):
    """Runs tasks serially, on a local cluster, or on an existing one.

    A cluster is started or joined when first needed, and left on exit.
    """

    def __init__(self, workers: int | None, scheduler: "str | Client | None") -> None:
        super().__init__()
        if workers is not None and scheduler is not None:
            raise InputError("give workers for a new cluster or a scheduler, not both")
        if workers is not None:
            whole_number("workers", workers, 1, MAX_WORKERS)
        self._workers, self._scheduler = workers, scheduler
        self._client: Client | None = None
        self._distributed: Any = None
        if workers is not None or scheduler is not None:
            self._distributed = import_extra("distributed", "dask")

    def run(
        self, function: Callable[[_Item], object], items: Sequence[_Item]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's index and its result or `InputError`, as they finish."""
        if self._distributed is None or not items:
            yield from enumerate(_attempt(function, item) for item in items)
            return
        client = self._client = self._client or self._connect()
        futures = [client.submit(_attempt, function, i, pure=False) for i in items]
        indices = {future.key: index for index, future in enumerate(futures)}
        try:
            for future in self._distributed.as_completed(futures, loop=client.loop):
                yield indices[future.key], self._collect(future)
                future.release()
        finally:
            for future in futures:
                future.release()

    def _collect(self, future: "Future") -> object:
        try:
            return future.result()
        except self._distributed.KilledWorker:
            return InputError(
                "each worker that tried it died, perhaps for lack of memory; use fewer "
                "workers"
            )
        except Exception as error:
            return InputError(f"the cluster could not run it: {_describe(error)}")

    def _connect(self) -> "Client":
        distributed = self._distributed
        target: Any = self._scheduler
        if isinstance(target, distributed.Client):
            return target
        if target is None:
            target = self.enter_context(
                distributed.LocalCluster(
                    n_workers=self._workers,
                    threads_per_worker=1,
                    processes=True,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    # Dask would count mapped image files as memory, and pause for ever.
                    memory_limit=0,
                    preload=[_IGNORE_INTERRUPTS],
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(
                target, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {target} ({error}); check the address, "
                "which has the form tcp://HOST:PORT"
            ) from error
        self.callback(client.close)
        return client


def _attempt(function: Callable[[_Item], object], item: _Item) -> object:
    try:
        return function(item)
    except Exception as error:
        return InputError(_describe(error))


def _describe(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}"
