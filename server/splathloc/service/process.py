"""A real server as a child process, for the demo, the tests and the benchmarks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_START_SECONDS = 300
_STOP_SECONDS = 30


@dataclass(frozen=True)
class ServerProcess:
    process: subprocess.Popen[bytes]
    log: Path
    address: str  # HOST:PORT
    metrics_address: str
    http_address: str | None  # with --http-listen

    def events(self, name: str) -> list[dict[str, Any]]:
        """The log's records of one kind, so far."""
        return _events(self.log, name)


@contextmanager
def running_server(
    maps: Path, *flags: str, env: Mapping[str, str] | None = None, until: str = "ready"
) -> Iterator[ServerProcess]:
    """Runs `splathloc serve` on free loopback ports, from its log event `until` to the end of the block."""
    command = [sys.executable, "-m", "splathloc", "serve", "--maps", str(maps)]
    command += ["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0", *flags]
    with (
        tempfile.NamedTemporaryFile(suffix=".log") as file,
        subprocess.Popen(command, stdout=file, stderr=file, env={**os.environ, **(env or {})}) as process,
    ):
        try:
            log, end = Path(file.name), time.monotonic() + _START_SECONDS
            while not _events(log, until):
                if process.poll() is not None or time.monotonic() > end:
                    raise RuntimeError(f"the server did not start:\n{log.read_text()}")
                time.sleep(0.05)
            (bound,) = _events(log, "listening")
            yield ServerProcess(
                process, log, bound["address"], bound["metrics_address"], bound.get("http_address")
            )
        finally:
            process.terminate()
            try:
                process.wait(_STOP_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()


def _events(log: Path, name: str) -> list[dict[str, Any]]:
    # The last line may be half written, and native libraries print lines that are not JSON.
    records = [json.loads(line) for line in log.read_bytes().split(b"\n")[:-1] if line.startswith(b'{"')]
    return [record for record in records if record["event"] == name]
