"""`manifest.json`: what the rows mean, and how they were made."""

import functools
import hashlib
import importlib.metadata
import json
import os
import platform
import socket
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from raybeam.errors import InputError
from raybeam.results.location import Location
from raybeam.results.schema import FORMAT
from raybeam.version import __version__

MANIFEST = "manifest.json"
PACKAGES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "scs", "pyarrow", "ray")


@dataclass
class CellRecord:
    """A cell's key columns, and how many rows the latest job asks of it.

    Of a cell that it leaves out it asks none, and `earlier_job` is an index in `earlier_jobs`.
    """

    key: dict[str, Any]
    realizations: int
    starts: int
    earlier_job: int | None = None


@dataclass
class Manifest:
    """`job` is the latest job. The others also keep what earlier jobs left rows of.

    networks, solvers: by name and label, all that their rows depend on.
    inputs: the SHA-256 of each file read, by path.
    machines: by the value of the `node` column.
    """

    format_version: int
    job: dict[str, Any]
    networks: dict[str, dict[str, Any]]
    solvers: dict[str, dict[str, Any]]
    cells: dict[str, CellRecord]
    inputs: dict[str, str]
    versions: dict[str, str]
    earlier_jobs: list[dict[str, Any]] = field(default_factory=list)
    machines: dict[str, dict[str, Any]] = field(default_factory=dict)
    attempts: list[dict[str, Any]] = field(default_factory=list)

    def write(self, location: Location) -> None:
        text = json.dumps(asdict(self), indent=1, ensure_ascii=False)
        location.write(MANIFEST, text.encode(errors="backslashreplace") + b"\n")


def read_manifest(location: Location) -> Manifest | None:
    data = location.read(MANIFEST)
    if data is None:
        return None
    try:
        content = json.loads(data)
        version = content["format_version"]
        if version <= FORMAT:
            return TypeAdapter(Manifest).validate_python(content)
    except (ValueError, TypeError, KeyError, ValidationError):
        raise InputError(
            f"{location.show(MANIFEST)} is damaged, or is not raybeam's. "
            "Restore it from a copy, or use another folder."
        ) from None
    raise InputError(
        f"{location} holds results of format {version}, and raybeam {__version__} reads formats "
        f"up to {FORMAT}. Upgrade raybeam."
    )


@functools.cache
def source_digest() -> str:
    """Tells two checkouts with one version number apart."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        if path.parent != package / "jobs":
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {
        "raybeam": __version__,
        "source": source_digest(),
        "python": platform.python_version(),
        **packages,
    }


def this_machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return {
        "host": socket.gethostname(),
        "processor": processor,
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions(),
    }
