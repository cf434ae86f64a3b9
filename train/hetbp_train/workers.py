"""Running jobs in this process, on local cores, or on a Dask cluster."""

import importlib
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

import joblib

from hetbp_gym import checks
from hetbp_gym.extras import require_extra
from hetbp_train.remote import Probe, Sender

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 10
_JOBS_AHEAD_ON_CLUSTER = 2000


def worker_count(workers: int | None) -> int:
    """Validate the number of workers. None means one for each core."""
    return joblib.cpu_count() if workers is None else checks.whole("workers", workers, 1, 1024)


def local_pool(workers: int, preload: str = "hetbp_gym", **options: object) -> joblib.Parallel:
    """Return a pool of worker processes, which import `preload` at their start.

    A large import later on would look like a memory leak to joblib, which restarts such workers.
    """
    parent = os.getpid(), preload
    return joblib.Parallel(
        workers, initializer=_follow_parent, initargs=parent, batch_size=1, **options
    )


def is_remote(workers: int, scheduler: str | None) -> bool:
    """Whether jobs run in other processes than this one."""
    return workers > 1 or scheduler is not None


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Limit PyTorch to one thread in this process, unless OMP_NUM_THREADS is set.

    It would start a thread for each core. On a busy machine these wait for each other, so that a
    small model runs more slowly than on one thread.
    """
    torch = sys.modules.get("torch")
    if torch is None or os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _follow_parent(parent: int, preload: str) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    importlib.import_module(preload)


def as_finished(
    work: Callable[[Job], Outcome],
    jobs: Iterable[Job],
    workers: int,
    scheduler: str | None = None,
    preload: str = "hetbp_gym",
    probe: Probe | None = None,
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it finishes. Closing the generator cancels the rest.

    Another process calls `probe` before its first job, to check that it has the same code.
    """
    if not is_remote(workers, scheduler):
        with one_torch_thread():
            yield from map(work, jobs)
        return
    sender = Sender(probe)
    calls = (sender.packed(work, job) for job in jobs)
    if scheduler is not None:
        yield from _on_cluster(calls, scheduler)
        return
    # By default joblib queues two jobs for each worker, which leaves workers idle whenever this
    # process has to wait for a core.
    options = {"return_as": "generator_unordered", "pre_dispatch": 8 * workers}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ tasks .*", module="joblib")  # on cancelling
        yield from local_pool(workers, preload, **options)(map(_delayed, calls))


def _delayed(call: Callable[[], Any]) -> Any:
    return joblib.delayed(call)()


def _client(address: str) -> Any:
    require_extra("cluster", "--cluster", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _on_cluster(calls: Iterable[Callable[[], Outcome]], address: str) -> Iterator[Outcome]:
    with _client(address) as client:
        from distributed import as_completed

        submitted = (client.submit(call, pure=False) for call in calls)
        running = as_completed(list(islice(submitted, _JOBS_AHEAD_ON_CLUSTER)), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(list(islice(submitted, 1)))


@contextmanager
def mapping(
    workers: int, scheduler: str | None, preload: str, probe: Probe | None = None
) -> Iterator[Callable[..., list[Any]]]:
    """Provide `run(function, jobs)`, which returns `function(*job)` for each job, in order.

    The workers are kept for the whole block. On a cluster, a lost worker's jobs are run again.
    """
    if not is_remote(workers, scheduler):
        with one_torch_thread():
            yield lambda function, jobs: [function(*job) for job in jobs]
        return
    sender = Sender(probe)

    def calls(function: Callable[..., Any], jobs: Iterable[tuple]) -> list[Callable[[], Any]]:
        return [sender.packed(function, *job) for job in jobs]

    if scheduler is None:
        with local_pool(workers, preload) as pool:
            yield lambda *work: pool(map(_delayed, calls(*work)))
    else:
        with _client(scheduler) as client:
            yield lambda *work: client.gather(
                [client.submit(call, pure=False) for call in calls(*work)]
            )
