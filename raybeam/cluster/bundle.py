"""What `submit` ships: raybeam's own code, the resolved job, and all that it read from files."""

import importlib.metadata
import importlib.util
import json
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from raybeam.cluster.session import SHIPPED
from raybeam.errors import InputError
from raybeam.study.inputs import Inputs
from raybeam.study.jobfile.document import Document
from raybeam.study.resolve import resolve
from raybeam.study.study import Study

ORDER = "raybeam_order.json"
PART_ENTRIES = 2**22  # 64 MiB: the Jobs API takes no package over 100 MiB
MOST_PARTS = 32  # Ray's head keeps them all in memory

# The job's shell may have another `python` first on its path, or none. Ray runs this hook in the
# worker that starts the command, so that worker's own interpreter is the one used.
_HOOK = """import os, sys

def note():
    os.environ["RAYBEAM_PYTHON"] = sys.executable
"""
ENTRYPOINT = '"${RAYBEAM_PYTHON:-python}" -u -m raybeam.cli.submitted'


def pack(study: Study, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Fill `folder`, and return the Ray runtime environment that ships it."""
    assert study.inputs
    inputs, arrays = study.inputs.pack()
    home = folder / "job"
    skip = shutil.ignore_patterns("__pycache__", "jobs")
    shutil.copytree(Path(__file__).parents[1], home / "raybeam", ignore=skip)
    (home / "raybeam_hook.py").write_text(_HOOK)
    if sum(-(-array.size // PART_ENTRIES) for array in arrays) > MOST_PARTS:
        raise InputError(
            f"The job's channels are over the {MOST_PARTS * PART_ENTRIES // 2**26} GiB that can be "
            "submitted. Copy the files to the head, and use `raybeam run --address auto` there."
        )
    parts: list[list[str]] = []
    for index, array in enumerate(arrays):
        parts.append([])
        for first in range(0, array.size, PART_ENTRIES):
            name = f"raybeam_channels_{index}_{first}"
            (folder / name).mkdir()
            (folder / name / "__init__.py").touch()
            np.save(folder / name / "part.npy", array.ravel()[first : first + PART_ENTRIES])
            parts[-1].append(name)
    order = {"job": study.resolved_job(), "inputs": inputs, "parts": parts, "settings": settings}
    (home / ORDER).write_text(json.dumps(order))
    return {
        "working_dir": str(home),
        **(
            {"py_modules": [str(folder / name) for names in parts for name in names]}
            if parts
            else {}
        ),
        "env_vars": {
            SHIPPED: "1",
            "RAY_JOB_STOP_WAIT_TIME_S": "30",
            "PYTHONUTF8": "1",
            # The documented `worker_process_setup_hook` reaches only workers that the job starts.
            "__RAY_WORKER_PROCESS_SETUP_HOOK_ENV_VAR": "raybeam_hook.note",
        },
    }


def unpack(home: Path) -> tuple[Study, dict[str, Any]]:
    """On the head: the study, and the settings of the run."""

    def part(name: str) -> np.ndarray:
        spec = importlib.util.find_spec(name)
        assert spec and spec.origin
        return np.load(Path(spec.origin).with_name("part.npy"), mmap_mode="r")

    order = json.loads((home / ORDER).read_text())
    arrays = [np.concatenate([part(name) for name in names]) for names in order["parts"]]
    return resolve(Document(order["job"]), Inputs.unpack(order["inputs"], arrays)), order[
        "settings"
    ]


def requirements() -> list[str]:
    """raybeam's dependencies at the versions installed here. Ray is the cluster's own."""
    needed = [line for line in importlib.metadata.requires("raybeam") or [] if "extra" not in line]
    names = [re.split(r"[^\w.-]", line)[0] for line in needed]
    return [f"{name}=={importlib.metadata.version(name)}" for name in names if name != "ray"]
