"""Run tasks in this process or on dask.distributed, surviving those that fail."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from ...errors import InputError, import_extra
from ...validation import whole_number
from ..settings import MAX_WORKERS

if TYPE_CHECKING:
    from distributed import Client, Future

_Item = TypeVar("_Item")
# A scheduler that is up answers in well under this; a wrong address never does.
_CONNECT_SECONDS = 10
# With nothing finished for this long, the scheduler is asked whether it has workers.
_QUIET_SECONDS = 3.0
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
            yield from enumerate(attempt(function, item) for item in items)
            return
        client = self._client = self._client or self._connect()
        futures = [client.submit(attempt, function, i, pure=False) for i in items]
        indices = {future.key: index for index, future in enumerate(futures)}
        try:
            for future in _as_finished(futures, client):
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
            return InputError(f"the cluster could not run it: {explain(error)}")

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


def _as_finished(futures: list["Future"], client: "Client") -> Iterator["Future"]:
    """Yield futures as they finish, and say so whenever no worker is there to run them.

    The wait goes on, since a batch queue may take hours to start a worker.
    """
    finished: SimpleQueue[Future] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left, had_workers = len(futures), True
    while left:
        try:
            yield finished.get(timeout=_QUIET_SECONDS)
            left -= 1
        except Empty:
            # If the scheduler itself has gone, the futures are about to be cancelled.
            with suppress(OSError, RuntimeError, AttributeError):
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    logging.getLogger(__name__).warning(
                        f"the cluster at {client.scheduler.address} has no worker; "
                        f"waiting for one, with {left} of {len(futures)} tasks to do"
                    )
                had_workers = has_workers


def attempt(function: Callable[[_Item], object], item: _Item) -> object:
    """Return the result or the error: one failure must not cost the other items."""
    try:
        return function(item)
    except Exception as error:
        return explain(error)


def explain(error: Exception) -> InputError:
    """Return any error as a plain `InputError`, which every process can unpickle."""
    if isinstance(error, InputError):
        return InputError(str(error))
    return InputError(f"{type(error).__name__}: {error}")
