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
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import joblib

from hetbp_gym import checks
from hetbp_gym.extras import require_extra

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_CONNECT_SECONDS = 10
_JOBS_AHEAD_ON_CLUSTER = 2000


def worker_count(workers: int | None) -> int:
    return joblib.cpu_count() if workers is None else checks.whole("workers", workers, 1, 1024)


def local_pool(workers: int, preload: str = "hetbp_gym", **options: object) -> joblib.Parallel:
    """Workers import `preload` first: joblib takes a large import later on for a memory leak."""
    # Workers are reused while these arguments stay the same, so they follow a change of folder.
    place = os.getpid(), preload, os.getcwd(), tuple(sys.path)
    return joblib.Parallel(workers, initializer=_follow_parent, initargs=place, **options)


@contextmanager
def _on_one_core_if_alone(workers: int) -> Iterator[None]:
    """One worker is this process. There torch would start a thread for each core, and on a busy
    machine these wait for each other, so that a small model runs more slowly than on one."""
    torch = sys.modules.get("torch")
    if torch is None or workers > 1 or os.environ.get("OMP_NUM_THREADS"):
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _follow_parent(parent: int, preload: str, *place: object) -> None:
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
) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it finishes. Closing the generator cancels the rest."""
    if scheduler is not None:
        yield from _on_cluster(work, jobs, scheduler)
        return
    # With joblib's default of two jobs ahead, workers wait for this process to get a turn.
    pool = local_pool(
        workers, preload, return_as="generator_unordered", batch_size=1, pre_dispatch=8 * workers
    )
    with warnings.catch_warnings(), _on_one_core_if_alone(workers):
        warnings.filterwarnings("ignore", r"\d+ tasks .*", module="joblib")  # on cancelling
        yield from pool(map(joblib.delayed(work), jobs))


def _client(address: str) -> Any:
    require_extra("cluster", "--scheduler", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _on_cluster(
    work: Callable[[Job], Outcome], jobs: Iterable[Job], address: str
) -> Generator[Outcome, None, None]:
    with _client(address) as client:
        from distributed import as_completed

        submitted = (client.submit(work, job, pure=False) for job in jobs)
        running = as_completed(list(islice(submitted, _JOBS_AHEAD_ON_CLUSTER)), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(list(islice(submitted, 1)))


@contextmanager
def mapping(
    workers: int, scheduler: str | None, preload: str
) -> Iterator[Callable[..., list[Any]]]:
    """Gives `run(function, jobs)`, which keeps the order. Dask runs a lost worker's jobs again."""
    if scheduler is None:
        with local_pool(workers, preload, batch_size=1) as pool, _on_one_core_if_alone(workers):
            yield lambda function, jobs: pool(joblib.delayed(function)(*job) for job in jobs)
        return
    with _client(scheduler) as client:
        # Within a partial, Dask does not take a job's tuples and lists for tasks of its own.
        yield lambda function, jobs: client.gather(
            [client.submit(partial(function, *job), pure=False) for job in jobs]
        )
