"""A sweep's folder: a manifest, and Parquet chunks that are each whole or absent.

Names that start with "_" or "." are passed over by Parquet readers, so the folder opens as one table.
"""

import contextlib
import dataclasses
import functools
import json
import operator
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from gge.errors import InputError, listing
from gge.io.files import PARTIAL_SUFFIX, atomic
from gge.sweeps.identity import Manifest, described, require_same
from gge.sweeps.job import Job, Tally

FORMAT_VERSION = 2
_SAMPLED_CHUNKS = 8
MANIFEST, _LOCK = "_manifest.json", "_lock"


def encode(table: pa.Table, tally: Tally, sink: pa.NativeFile | Path | str) -> None:
    """Doubles barely compress, and trying would cost more than solving, so only the labels are coded."""
    words = [field.name for field in table.schema if pa.types.is_dictionary(field.type)]
    options = {"compression": "none", "write_statistics": ["draw"], "store_schema": False}
    with pq.ParquetWriter(sink, table.schema, use_dictionary=words, write_batch_size=2**16, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"gge": json.dumps(tally._asdict())})


def read_manifest(folder: Path) -> Manifest:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
        sound = newer or (isinstance(manifest["sweep"], dict) and operator.index(manifest["chunk_draws"]) > 0)
    except (OSError, ValueError, KeyError, TypeError):
        sound = False
    if not sound:
        raise InputError(f"{folder} has no readable {MANIFEST}, so it is not a sweep's folder. Name another.")
    if newer:
        raise InputError(f"{folder} has format {manifest['format_version']}, newer than this gge reads. Upgrade gge.")
    return manifest


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, chunk: int) -> Path:
        return self.folder / f"part-{chunk:07d}.parquet"

    def _stored_manifest(self) -> Manifest | None:
        """None if the folder is new, and an error if it is not a sweep's."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file. A sweep is written to a folder; name one.")
        names = [path.name for path in self.folder.iterdir()] if self.folder.exists() else []
        if MANIFEST not in names:
            if others := [name for name in names if name != _LOCK and not name.startswith(".")]:
                raise InputError(f"{self.folder} holds other files ({listing(others, 3)}). Name a new or empty folder.")
            return None
        return read_manifest(self.folder)

    def _some_chunks(self, job: Job) -> list[Callable[[], pa.Table]]:
        """Readers of a few sound chunks, from the first to the last."""
        count = len(job.economies.labels)
        done = [c for c in range(job.chunks) if self.finished(c, len(job.draws_in(c)) * count)]
        picked = sorted(
            {done[i * (len(done) - 1) // (_SAMPLED_CHUNKS - 1)] for i in range(_SAMPLED_CHUNKS)} if done else ()
        )
        return [functools.partial(pq.read_table, self.path(chunk)) for chunk in picked]

    @contextlib.contextmanager
    def opened(self, job: Job) -> Iterator[Job]:
        """Hold the folder for this sweep. A resumed one keeps its chunk size."""
        now = json.loads(json.dumps(described(job)))
        self._stored_manifest()
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / _LOCK)  # the system releases it if the process is killed
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {self.folder}. Wait for it, or name another folder.") from None
        try:
            if (manifest := self._stored_manifest()) is not None:  # again, now that nobody else can write
                job = dataclasses.replace(job, chunk_draws=manifest["chunk_draws"])
                require_same(job, now, manifest, self.folder, functools.partial(self._some_chunks, job))
            for leftover in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
            if manifest is None:
                manifest = {"format_version": FORMAT_VERSION, "chunk_draws": job.chunk_draws} | now
                with atomic(self.folder / MANIFEST) as partial:
                    partial.write_text(json.dumps(manifest, indent=1))
            yield job
        finally:
            lock.release()

    def finished(self, chunk: int, rows: int) -> Tally | None:
        """The tally of a chunk that is on disk and sound. A damaged one is simply computed again."""
        try:
            footer = pq.read_metadata(self.path(chunk))
            return Tally(**json.loads(footer.metadata[b"gge"])) if footer.num_rows == rows else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, chunk: int, table: pa.Table, tally: Tally) -> None:
        with atomic(self.path(chunk)) as partial:
            encode(table, tally, str(partial))

    def write_encoded(self, chunk: int, content: bytes) -> None:
        with atomic(self.path(chunk)) as partial:
            partial.write_bytes(content)
