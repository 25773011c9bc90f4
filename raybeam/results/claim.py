"""One writer at a time, without a dead writer's claim ever blocking the next."""

import contextlib
import fcntl
import logging
import threading
import time
import uuid
from pathlib import Path

from raybeam.errors import RaybeamError
from raybeam.results.location import Location

logger = logging.getLogger(__name__)

LOCK, LEASE = ".lock", ".lease"
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 12.0  # a lease that is not renewed for this long is a dead writer's


def claim(location: Location) -> "FileLock | Lease":
    if not location.remote:
        with contextlib.suppress(NotImplementedError):
            return FileLock(location)
    return Lease(location)


def _taken(location: Location) -> RaybeamError:
    return RaybeamError(
        f"Another run is writing to {location}. Wait for it to end, or choose another --out."
    )


class FileLock:
    """The operating system frees it when its holder dies."""

    def __init__(self, location: Location) -> None:
        with location.writing():
            Path(location.root).mkdir(parents=True, exist_ok=True)
            self._file = Path(location.path(LOCK)).open("ab")  # noqa: SIM115
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            self._file.close()
            if isinstance(error, BlockingIOError):
                raise _taken(location) from None
            raise NotImplementedError from error  # some cluster filesystems have no locks

    def check(self) -> None:
        """A lock cannot be lost."""

    def release(self) -> None:
        self._file.close()


class Lease:
    """A file that its holder keeps rewriting. Only change counts, so clocks need not agree."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._owner = uuid.uuid4().hex.encode()
        self._released = threading.Event()
        self._wait_for_silence()
        location.write(LEASE, self._owner)
        time.sleep(HEARTBEAT_SECONDS / 2)  # of two that write at once, the later one wins
        self.check()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _wait_for_silence(self) -> None:
        if (seen := self._location.read(LEASE)) is None:
            return
        logger.info("Checking whether the last writer to %s is still alive.", self._location)
        deadline = time.monotonic() + SILENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 2)
            if (now := self._location.read(LEASE)) is None:
                return
            if now != seen:
                raise _taken(self._location)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(RaybeamError):  # the next `check` or write reports it
                self.check()
                self._location.write(LEASE, b"%s %d" % (self._owner, time.monotonic_ns()))

    def check(self) -> None:
        """Raise if another writer has taken over, as it may after this one was suspended."""
        if not (self._location.read(LEASE) or b"").startswith(self._owner):
            raise _taken(self._location)

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        with contextlib.suppress(RaybeamError):
            self.check()
            self._location.delete(LEASE)
