"""Calls on a Dask cluster, whose workers may die, stall or never come."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

from distributed import KilledWorker, LocalCluster, SchedulerPlugin, get_worker
from distributed.metrics import time as scheduler_time
from distributed.utils import sync

from pyomo_blackbox.errors import BlackBoxError, OptionError
from pyomo_blackbox.simulation.calls import FAILED, Result, Simulator
from pyomo_blackbox.simulation.workers.dispatch import Ended, Waiting
from pyomo_blackbox.simulation.workers.executors import RESUBMISSIONS, ExecutorRunner, Task
from pyomo_blackbox.simulation.workers.task import Delivery, Parcel, Reply, simulate

_LOGGER = logging.getLogger("pyomo_blackbox")
_SECONDS_BETWEEN_LOOKS = 1.0
#: A worker that is being restarted is away for a moment, which is no news.
_SECONDS_BEFORE_WARNING = 3.0
#: Dask gives a worker this long to close, and until then its successor's name is taken.
_SECONDS_TO_CLOSE = 5.0
#: A local cluster has no queue to wait in. A worker that is away this long is not coming back.
_SECONDS_FOR_RESTART = 60.0
_SECONDS_FOR_SCHEDULER = 30.0


class DaskRunner(ExecutorRunner):
    """Runs calls on a Dask cluster, whose workers may die, stall or never come.

    ``options`` are further keywords for ``client.submit``, such as ``resources``.
    """

    def __init__(
        self, simulators: Sequence[Simulator], workers: int, client: Any, options: dict[str, Any]
    ) -> None:
        super().__init__(simulators, workers, client)
        for parcel in self._parcels:
            parcel.delivery  # noqa: B018  Fails now if it is going to.
        self._client, self._options = client, {**options, "pure": False}
        self._name = f"blackbox-{os.urandom(8).hex()}"
        self._suspects: list[tuple[Task, Result]] = []
        self._on_trial: set[int] = set()
        self._has_plugin = False
        self._threads, self._looked = 0, -math.inf
        self._last_complete = time.monotonic()
        self._empty_since: float | None = None
        self._has_warned = self._was_stranded = False

    def _is_busy(self) -> bool:
        return super()._is_busy() or bool(self._suspects)

    def _may_submit(self) -> bool:
        return super()._may_submit() and not (self._on_trial and (self._running or self._lost))

    def _has_room(self) -> bool:
        self._look(is_late=False)
        return self._may_submit() and len(self._running) < self._threads and not self._suspects

    def _submit_call(self, parcel: Parcel, *arguments: Any) -> futures.Future[Any]:
        # A call with a timeout runs in a process of its own, so its worker has no excuse.
        kind = "call" if parcel.simulator.timeout is None else "timed"
        return self._submit(_simulate_once, self._name, parcel, *arguments, kind=kind)

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, kind: str = "probe"
    ) -> futures.Future[Any]:
        key = f"{self._name}-{kind}-{os.urandom(8).hex()}"
        try:
            if self._client.status != "running":
                raise RuntimeError(f"the Dask client is {self._client.status}")
            if not self._has_plugin:
                self._client.register_plugin(_Patience(self._name, self._client.id))
                self._has_plugin = True
            return _relayed(self._client.submit(function, *arguments, key=key, **self._options))
        except Exception as error:
            # A client that closes meanwhile raises whatever its missing scheduler causes.
            if self._client.status in ("closing", "closed"):
                raise OptionError(
                    "The executor takes no calls: the Dask client is closed."
                ) from error
            raise

    def _wait(self, is_late: bool) -> None:
        self._look(is_late)
        super()._wait(is_late)

    def _look(self, is_late: bool) -> None:
        """Ask the scheduler, now and then, whether anybody is there to run the calls."""
        if time.monotonic() < self._looked + _SECONDS_BETWEEN_LOOKS:
            return
        if self._client.status in ("closing", "closed"):
            raise BlackBoxError("The Dask client was closed while calls were running.")
        try:
            self._threads = sum(self._client.nthreads().values())
            keys = self._client.processing().values() if is_late else ()
        except OSError:
            self._threads, keys = 0, ()
        self._looked = time.monotonic()
        self._replace_lost_workers()
        is_stranded = is_late and not any(self._name in str(key) for own in keys for key in own)
        self._note_emptiness(is_stranded)
        # Twice in a row, since a result may be on its way.
        if is_stranded and self._was_stranded:
            for future in [future for future in self._running if future.cancel()]:
                del self._running[future]
        self._was_stranded = is_stranded

    def _replace_lost_workers(self) -> None:
        """Bring a local cluster back to the size that it was given.

        Dask closes a worker for good if it is absent ``lost-worker-timeout`` after a crash, even
        if it had come back and is only restarting from a second crash.
        """
        cluster = self._client.cluster
        if not _is_fixed_and_local(cluster) or len(cluster.workers) >= len(cluster.worker_spec):
            self._last_complete = self._looked
        elif self._looked >= self._last_complete + _SECONDS_TO_CLOSE:
            self._last_complete = self._looked
            cluster.scale(len(cluster.worker_spec))

    def _note_emptiness(self, is_stranded: bool) -> None:
        if self._threads:
            self._empty_since, self._has_warned = None, False
            return
        self._empty_since = self._empty_since or self._looked
        seconds = self._looked - self._empty_since
        if not self._has_warned and (is_stranded or seconds >= _SECONDS_BEFORE_WARNING):
            self._has_warned = True
            _LOGGER.warning(
                "The Dask cluster has no worker. Waiting for one, until time_limit or Ctrl-C."
            )
        if seconds >= _SECONDS_FOR_RESTART and _is_fixed_and_local(self._client.cluster):
            raise BlackBoxError(
                f"The local Dask cluster has had no worker for {seconds:.0f} s: Dask could not "
                "restart them. Start a new cluster; with a journal, the run goes on from here."
            )

    def _handle(self, error: BaseException, task: Task) -> None:
        if isinstance(error, KilledWorker) and not task.is_probing:
            task.losses += error.allowed_failures  # Dask has made these attempts itself.
            if task.losses >= RESUBMISSIONS:
                seconds = time.monotonic() - task.began
                cause = "The call crashed every Dask worker that tried it."
                self._suspects.append((task, Result(FAILED, None, seconds, cause)))
                return
        super()._handle(error, task)

    def _collect(self, waiting: Waiting) -> Ended:
        for position, result in super()._collect(waiting):
            self._on_trial.discard(position)
            yield position, result
        if not super()._is_busy() and (self._on_trial or not waiting):
            yield from self._judge_suspects(waiting)

    def _judge_suspects(self, waiting: Waiting) -> Ended:
        """Dask blames every task on a worker that dies. If it blames several, each runs alone."""
        suspects, self._suspects = self._suspects, []
        for task, result in suspects:
            if len(suspects) == 1:
                self._on_trial.discard(task.position)
                yield task.position, result
            else:
                self._on_trial.add(task.position)
                waiting.append((task.position, task.call))
        if not waiting:
            self._on_trial.clear()

    def _abort(self) -> None:
        super()._abort()
        self._suspects, self._on_trial = [], set()

    def _close(self) -> None:
        self._abort()
        if self._has_plugin and self._client.status == "running":
            with contextlib.suppress(OSError, ValueError):
                self._client.unregister_scheduler_plugin(self._name)


def _is_fixed_and_local(cluster: Any) -> bool:
    """Whether it should have workers: one that is scaled to none may be about to grow."""
    return isinstance(cluster, LocalCluster) and bool(cluster.worker_spec)


def _simulate_once(
    name: str, sent: Parcel | Delivery, inputs: list[float], low_fidelity: bool, serial: int
) -> Reply:
    """The task. It leaves its reply with the scheduler, where a second attempt finds it.

    Dask runs a finished task again if its worker dies before the result is fetched, as it does
    when the worker's next call crashes at once.
    """
    keys = [name, str(serial)]
    if stored := _ask_scheduler("get_metadata", keys=keys, default=None):
        result, *names = json.loads(stored)
        return Reply(Result(*result), *names)
    reply = simulate(sent, inputs, low_fidelity, serial)
    _ask_scheduler("set_metadata", keys=keys, value=json.dumps(reply, default=float))
    return reply


def _ask_scheduler(operation: str, **arguments: Any) -> Any:
    """The answer to a request from a task, or None: a call must not fail for want of one."""
    with contextlib.suppress(Exception):
        worker = get_worker()
        request = getattr(worker.scheduler, operation)
        return sync(worker.loop, request, callback_timeout=_SECONDS_FOR_SCHEDULER, **arguments)


def _relayed(remote: Any) -> futures.Future[Any]:
    """A standard future for one of Dask's.

    Those of ``client.get_executor()`` never finish if fetching the result raises, as it does when
    the result is lost with its worker and the second attempt fails.
    """
    local: futures.Future[Any] = futures.Future()

    def relay() -> None:
        with contextlib.suppress(futures.InvalidStateError):
            try:
                result = remote.result()
            except BaseException as error:
                local.set_exception(futures.CancelledError() if remote.cancelled() else error)
            else:
                local.set_result(result)
        # While we hold the future, Dask computes it again whenever its worker dies.
        with contextlib.suppress(RuntimeError):
            remote.release()

    def cancel(_: object) -> None:
        if local.cancelled() and remote.client.status == "running":
            with contextlib.suppress(OSError):
                remote.cancel()

    local.add_done_callback(cancel)
    threading.Thread(target=relay, daemon=True).start()
    return local


class _Patience(SchedulerPlugin):
    """Keeps the scheduler from restarting a worker that is silent because it runs one of our calls.

    Compiled code that holds the GIL stops a worker's heartbeat, and after ``worker-ttl`` Dask would
    kill it and make the call again. A worker that dies is still noticed, by its connection.
    After the solve, it clears away the replies that the tasks left.
    """

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    async def start(self, scheduler: Any) -> None:
        self._vouching = asyncio.create_task(self._vouch(scheduler))

    async def _vouch(self, scheduler: Any) -> None:
        while self._client in scheduler.clients:
            for worker in scheduler.workers.values():
                if any(f"{self.name}-call" in str(task.key) for task in worker.processing):
                    worker.last_seen = scheduler_time()
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            if self.name not in scheduler.plugins:
                break
        scheduler.plugins.pop(self.name, None)
        scheduler.task_metadata.pop(self.name, None)
