"""A results folder, on a disk or in an object store."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, urlsplit

import pyarrow as pa
from pyarrow import fs

from raybeam.errors import InputError, RaybeamError

STAGING = ".staging"


def is_uri(out: str) -> bool:
    """Whether `out` names an object store. Refuses a URI that would leak its credentials."""
    if not re.match(r"(?!file:)[A-Za-z][A-Za-z0-9+]+://", out):
        return False
    if "@" in out.partition("?")[0] and re.match(r"\w+://[^/]*:", out):
        raise InputError(
            "The results URI holds credentials, which would end up in logs. "
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead."
        )
    return True


class Location:
    """All names are relative to the folder, with forward slashes."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.given = os.fspath(out)
        self.remote = is_uri(self.given)
        if not self.given.strip():
            raise InputError("The results folder's name is empty. Give a folder or a URI.")
        try:
            if self.remote or self.given.startswith("file:"):
                self.filesystem, root = fs.FileSystem.from_uri(quote(self.given, safe="%/:?&=@[]+"))
                self.root = root.rstrip("/")
            else:
                self.filesystem = fs.LocalFileSystem()
                self.root = str(Path(self.given).expanduser().absolute())
        except (pa.ArrowException, OSError, RuntimeError) as error:
            raise InputError(
                f"{self.given} cannot be opened: {error}. Give a folder, or s3://BUCKET/FOLDER."
            ) from None

    def __str__(self) -> str:
        return self.given

    def path(self, name: str) -> str:
        return f"{self.root}/{name}"

    def show(self, name: str) -> str:
        """A file's place, for a message."""
        if self.remote:
            return f"{urlsplit(self.given).scheme}://{self.path(name)}"
        return f"{self.given.rstrip('/')}/{name}"

    def names(self, folder: str) -> list[str]:
        selector = fs.FileSelector(self.path(folder), allow_not_found=True)
        with self._reading():
            return sorted(info.base_name for info in self.filesystem.get_file_info(selector))

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        with self._reading():
            if self.filesystem.get_file_info(self.path(name)).type != fs.FileType.File:
                return None
            try:
                with self.filesystem.open_input_stream(self.path(name), compression=None) as file:
                    return file.readall()
            except FileNotFoundError:
                return None

    def stage(self, data: bytes | pa.Buffer) -> str:
        """Write a file where no reader looks. Returns its name, for `move`."""
        name = f"{STAGING}/{uuid.uuid4().hex}"
        self._put(name, data)
        return name

    def write(self, name: str, data: bytes | pa.Buffer) -> None:
        """The file appears whole or not at all."""
        if self.remote:
            self._put(name, data)
        else:
            self.move(self.stage(data), name)

    def move(self, name: str, to: str) -> None:
        with self.writing():
            self._make_room(to)
            self.filesystem.move(self.path(name), self.path(to))

    def delete(self, name: str) -> None:
        with self.writing(), contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_file(self.path(name))

    def clear_staging(self) -> None:
        with contextlib.suppress(OSError):
            self.filesystem.delete_dir(self.path(STAGING))

    def _put(self, name: str, data: bytes | pa.Buffer) -> None:
        with self.writing():
            self._make_room(name)
            if self.remote:
                with self.filesystem.open_output_stream(self.path(name), compression=None) as file:
                    file.write(data)
                return
            try:
                with Path(self.path(name)).open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError:
                Path(self.path(name)).unlink(missing_ok=True)
                raise

    def _make_room(self, name: str) -> None:
        if not self.remote:
            Path(self.path(name)).parent.mkdir(parents=True, exist_ok=True)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = (
                "Check the bucket, the endpoint and the credentials"
                if self.remote
                else "Free some space or make the folder writable"
            )
            raise RaybeamError(
                f"Cannot write to {self}: {_cause(error)}. What was stored is kept. "
                f"{remedy}, and run the same command again."
            ) from None

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            what = "bucket, the endpoint and the credentials" if self.remote else "path"
            raise RaybeamError(f"Cannot read {self}: {_cause(error)}. Check the {what}.") from None


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error).rstrip(".")
