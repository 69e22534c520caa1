"""Chunks on Dask workers. They return Parquet as bytes, so only this machine needs the folder."""

import contextlib
import functools
import itertools
import logging
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import pyarrow as pa

from gge.errors import InputError
from gge.sweeps.job import Job, Tally
from gge.sweeps.store import encode

_CONNECT_SECONDS = 10


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('Workers need Dask. Install with the dask extra: pip install ".[dask]".') from None
    return distributed


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None, client: Any) -> Iterator[Any]:
    """The user's client, one for their scheduler, one for a new local cluster, or None."""
    if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
        raise InputError("Give only one of workers, a scheduler and a client.")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            if not 1 <= workers <= 1024:
                raise InputError(f"The number of workers is {workers}. It must be in [1, 1024].")
            distributed = _distributed()
            import dask

            # A forked child would inherit JAX's threads in an unusable state.
            stack.enter_context(dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}))
            no_web = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs=no_web,
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))
        elif scheduler is not None:
            try:
                client = stack.enter_context(
                    _distributed().Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Check the address, as tcp://HOST:PORT."
                ) from None
        yield client


def _packed(job: Job) -> bytes:
    """The job, with the code of a user's model and its neighbours inside, since workers may lack the files."""
    import cloudpickle

    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    homes = [sys.modules.get(cls.__module__) for cls in type(job.economies.model).__mro__[:-1]]
    files = [
        getattr(module, "__file__", None) or "" for module in homes if module and module.__name__.split(".")[0] != "gge"
    ]
    folders = {Path(file).parent for file in files if file and not file.startswith(installed)}
    theirs = (
        [
            module
            for name, module in list(sys.modules.items())
            if module.__name__ == name != "__main__" and Path(vars(module).get("__file__") or "").parent in folders
        ]
        if folders
        else []
    )
    for module in theirs:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    finally:
        for module in theirs:
            cloudpickle.unregister_pickle_by_value(module)


_unpacked = functools.lru_cache(maxsize=2)(pickle.loads)


def _encoded_chunk(packed: bytes, chunk: int) -> tuple[int, bytes, Tally]:
    table, tally = _unpacked(packed).table(chunk)
    encode(table, tally, sink := pa.BufferOutputStream())
    return chunk, sink.getvalue().to_pybytes(), tally


def chunks_from_workers(client: Any, job: Job, chunks: Sequence[int]) -> Iterator[tuple[int, bytes, Tally]]:
    """Each chunk once, as it is done. Few are in flight, so memory stays flat; Dask redoes a lost worker's."""
    distributed, waiting = _distributed(), iter(chunks)
    # A task and not scattered data, so that it outlives the worker that holds it.
    packed = client.submit(bytes, _packed(job), pure=False)
    running = distributed.as_completed(loop=client.loop)

    def fill() -> None:
        room = 2 * max(sum(client.nthreads().values()), 1) - running.count()
        for chunk in itertools.islice(waiting, max(room, 0)):
            running.add(client.submit(_encoded_chunk, packed, chunk, pure=False))

    fill()
    for future in running:
        try:
            yield future.result()
        except (distributed.KilledWorker, ImportError, CancelledError) as error:
            raise InputError(
                f"The cluster could not compute a chunk ({error}). Check that the workers have the same gge and "
                f"enough memory, then run the same command again: finished chunks are kept."
            ) from None
        fill()
