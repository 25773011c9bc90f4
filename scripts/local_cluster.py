"""A Ray head and two worker nodes on this machine, to try `raybeam submit` on.

It listens on loopback only, demands a token, and contacts nothing outside. Ctrl-C ends it.
"""

import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Self

import psutil

# The `ray` command joins no node to a head that is bound to loopback, unless it is told that
# clusters are allowed; and then it would look for this machine's outward address.
RAY = """
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda *_: "127.0.0.1"
main()
"""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class LocalCluster:
    """The head has no CPUs, and each node one."""

    def __init__(self, nodes: int = 2, environment: dict[str, str] | None = None) -> None:
        self._count, self._extra = nodes, environment or {}
        self.nodes: list[subprocess.Popen[bytes]] = []  # the head first

    def __enter__(self) -> Self:
        self._scratch = tempfile.TemporaryDirectory(
            prefix="rb", dir="/tmp", ignore_cleanup_errors=True
        )
        self.home = Path(self._scratch.name)
        # With this file in its home folder, Ray's head asks no cloud metadata address.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}\n")
        (self.home / "token").write_text(secrets.token_hex(32))
        # Ray cannot start workers from a Python whose path has a space, as a checkout's may.
        (self.home / "python").symlink_to(sys.prefix)
        self._python = self.home / "python" / os.path.relpath(sys.executable, sys.prefix)
        port, dashboard = free_port(), free_port()
        self.ray_address, self.address = f"127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}"
        self.client_environment = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN_PATH": f"{self.home}/token",
        }
        try:
            head = [
                "--head",
                f"--port={port}",
                f"--dashboard-port={dashboard}",
                f"--temp-dir={self.home}/0",
            ]
            self._start(*head, "--num-cpus=0", "--dashboard-host=127.0.0.1")
            for _ in range(self._count):
                self.add_node()
        except BaseException:
            self.__exit__()
            raise
        return self

    def add_node(self) -> subprocess.Popen[bytes]:
        own = f"--temp-dir={self.home}/{len(self.nodes)}"
        return self._start(f"--address={self.ray_address}", "--num-cpus=1", own)

    def _start(self, *options: str) -> subprocess.Popen[bytes]:
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("RAY_")
        }
        environment |= self.client_environment | self._extra
        environment |= {
            "HOME": str(self.home),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
            "RAY_TMPDIR": str(self.home),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",  # a head posts one report anyway
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback
            "PYTHONUNBUFFERED": "1",
        }
        shared = ["--block", "--node-ip-address=127.0.0.1", "--object-store-memory=200000000"]
        # Port 0 is any free one, so that the nodes do not collide.
        shared += ["--dashboard-agent-listen-port=0", "--min-worker-port=0", "--max-worker-port=0"]
        log = self.home / f"node-{len(self.nodes)}.log"
        with log.open("wb") as output:
            command = [str(self._python), "-c", RAY, "start", *shared, *options]
            node = subprocess.Popen(
                command,
                env=environment,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.nodes.append(node)
        deadline = time.monotonic() + 180
        while "Ray runtime started" not in log.read_text():
            if node.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"A node would not start:\n{log.read_text()}")
            time.sleep(0.2)
        return node

    def kill(self, node: subprocess.Popen[bytes]) -> None:
        """As if its machine lost power."""
        if node.poll() is None:
            for process in [
                psutil.Process(node.pid),
                *psutil.Process(node.pid).children(recursive=True),
            ]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        node.wait()

    def __exit__(self, *_: object) -> None:
        for node in reversed(self.nodes):
            self.kill(node)
        self._scratch.cleanup()


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    print("Starting a head and two nodes.", file=sys.stderr)
    with contextlib.suppress(KeyboardInterrupt), LocalCluster() as cluster:
        print("They run until Ctrl-C. In another terminal:\n", file=sys.stderr)
        print(f"export RAY_AUTH_TOKEN_PATH={cluster.client_environment['RAY_AUTH_TOKEN_PATH']}")
        print(
            f"scripts/raybeam submit quickstart --address {cluster.address}",
            '--out "$PWD/results/submitted"',
            flush=True,
        )
        cluster.nodes[0].wait()


if __name__ == "__main__":
    main()
