"""A folder in which a run keeps its finished stages and snapshots of its iterations, and from which it resumes."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

import numpy as np

from hydra_passage.core.atomic import replacing, writing
from hydra_passage.core.errors import InputError, Place, RunError, Stopped
from hydra_passage.core.parallel import Team
from hydra_passage.core.progress import log
from hydra_passage.core.snapshots import Snapshot, Snapshots
from hydra_passage.store.hdf5 import Damaged, Format, Reader, from_first_rank, write

T = TypeVar("T")
FOLDER = Format("hydra-checkpoint", 1)
SNAPSHOT = Format("hydra-snapshot", 1)
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
# The ranks of a run that has just been killed may take a moment to go.
_LOCK_PATIENCE = 3.0


class Checkpoint(Snapshots):
    """Holds the folder from creation until `close`. `identity` names everything that the saved work depends on."""

    def __init__(self, team: Team, folder: Path, every: float, identity: Mapping[str, object]) -> None:
        self.team, self.folder, self._every = team, folder, every
        self._lock: IO[str] | None = None
        self._last_save, self.signalled, self._closed = time.monotonic(), False, False
        record, known = folder / "checkpoint.json", False
        try:
            with team.together(), writing(folder):
                if team.rank == 0:
                    folder.mkdir(parents=True, exist_ok=True)
                    self._take_lock()
                    if known := record.exists():
                        _check_identity(record, json.loads(json.dumps(identity)))
                    elif strangers := sorted(path.name for path in folder.glob("*.h5")):
                        cause = f"this folder is no checkpoint, but holds {strangers[0]}; choose an empty one"
                        raise InputError(cause, Place(str(folder)))
                    for leftover in folder.glob(".*.partial"):
                        leftover.unlink()
            if not team.broadcast(known):
                with replacing(team, record) as temporary, team.together(), writing(record):
                    if team.rank == 0:
                        content = {"format": FOLDER.name, "version": FOLDER.version, "identity": identity}
                        temporary.write_text(json.dumps(content, indent=1))
        except BaseException:
            self.close()
            raise

    def _take_lock(self) -> None:
        """The system frees the lock when its holder dies, however that happens."""
        self._lock = lock = (self.folder / "lock").open("a+")
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    log.warning("%s cannot be locked (%s); let no other run use it", self.folder, error.strerror)
                    break
                if time.monotonic() > deadline:
                    lock.seek(0)
                    raise RunError(f"{self.folder} is in use by another run ({lock.read(200).strip()})") from None
                time.sleep(0.1)
        lock.truncate(0)
        lock.write(f"process {os.getpid()} on {os.uname().nodename}\n")
        lock.flush()

    def close(self) -> None:
        """Frees the folder. Later offers are ignored."""
        self._closed = True
        if self._lock is not None:
            with suppress(OSError):
                self._lock.close()

    def recover(self, name: str, read: Callable[[Path], T]) -> T | None:
        """What `read` makes of a saved file, or None if it is missing or damaged."""
        path = self.folder / f"{name}.h5"
        if not self.team.broadcast(path.exists()):
            return None
        try:
            return read(path)
        except Damaged as damage:
            log.warning("%s; going back to the work saved before it", str(damage).removesuffix("; write it again"))
            with self.team.together(), writing(path):
                if self.team.rank == 0:
                    path.replace(path.with_suffix(".damaged"))
            return None

    def restore(self, name: str, count: int) -> Snapshot | None:
        offsets = self.team.offsets(count)
        first, last = map(int, offsets[self.team.rank : self.team.rank + 2])

        def read(path: Path) -> Snapshot:
            with Reader(self.team, path, SNAPSHOT) as file:
                file.require(file.length("vector") == offsets[-1], "the vector does not fit this chain")
                return Snapshot(file.rows("vector", first, last, "f8"), file.whole("common", "f8 i8"))

        return self.latest(name, read)

    def latest(self, name: str, read: Callable[[Path], T]) -> T | None:
        """What `read` makes of the last file that was offered under this name, or else of the one before it."""
        return self.recover(name, read) or self.recover(f"{name}.previous", read)

    def discard(self, name: str) -> None:
        """Removes the files that were offered under this name."""
        with self.team.together(), writing(self.folder):
            if self.team.rank == 0:
                for stem in (f"{name}.previous", name):
                    (self.folder / f"{stem}.h5").unlink(missing_ok=True)

    @contextmanager
    def offering(self) -> Iterator[None]:
        if self._closed or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(*_: object) -> None:
            self.signalled = True

        before = [signal.signal(number, note) for number in STOP_SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(STOP_SIGNALS, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._stop_if(self.team.any(self.signalled))

    def offer(self, name: str, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        def datasets() -> dict[str, np.ndarray]:
            vector, common = snapshot()
            return {"vector": vector, "common": from_first_rank(self.team, common)}

        self.offer_file(name, SNAPSHOT, datasets, final)

    def offer_file(
        self, name: str, kind: Format, datasets: Callable[[], Mapping[str, np.ndarray]], final: bool
    ) -> None:
        """`offer`, for a file of any kind."""
        if self._closed:
            return
        due, stop = self.team.max([time.monotonic() - self._last_save >= self._every, self.signalled])
        if due or stop or final:
            content, path = datasets(), self.folder / f"{name}.h5"
            with self.team.together(), writing(path), suppress(FileNotFoundError):
                if self.team.rank == 0:
                    path.replace(self.folder / f"{name}.previous.h5")
            write(self.team, path, kind, content)
            self._last_save = time.monotonic()
        self._stop_if(stop)

    def _stop_if(self, stop: bool) -> None:
        if stop:
            raise self.team.failing(Stopped(f"stopped by a signal; the same command resumes from {self.folder}"))


def _check_identity(record: Path, identity: Mapping[str, object]) -> None:
    place = Place(str(record.parent))
    try:
        content = json.loads(record.read_text())
        name, newer, saved = content["format"], content["version"] > FOLDER.version, dict(content["identity"])
    except (ValueError, KeyError, TypeError):
        name = None
    if name != FOLDER.name:
        raise InputError(f"{record.name} is damaged or is not HYDRA's; choose another folder, or empty this one", place)
    if newer:
        raise InputError(f"this checkpoint has format version {content['version']}; use a newer HYDRA", place)
    # Work that was saved without the names of states does not depend on them.
    saved.setdefault("state names", identity.get("state names"))
    # The file's name is only there for this message: a model may move. A setting that was not saved was not used.
    differing = [key for key, now in identity.items() if key != "model file" and saved.get(key, now and None) != now]
    if differing:
        key = differing[0]
        raise InputError(
            f"this checkpoint is of {saved.get('model file')} with {key} {json.dumps(saved.get(key))}, and this run "
            f"has {key} {json.dumps(identity[key])}; choose another folder, or empty this one",
            place,
        )
