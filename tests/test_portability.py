"""The client and `localize --server` are for macOS and Windows too, which these tests cannot run on.

mypy knows which names of the standard library each system has, and reads every branch of that code for each.
"""

import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ASK_A_SERVER = """
import sys
from splathloc.cli.main import app
app(sys.argv[1:], standalone_mode=False)
print(*(module.__file__ for name, module in sys.modules.items() if name.startswith("splathloc")), sep="\\n")
"""


@pytest.fixture(scope="module")
def sources(room):
    """What the command loads, the readers that it loads for bags, and the whole client."""
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        flags = "--server", f"127.0.0.1:{unanswered.getsockname()[1]}", "--timeout", "0.1"
        command = [sys.executable, "-c", ASK_A_SERVER, "localize", room.query_photos[0].path, *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300)
    loaded = {Path(line) for line in done.stdout.splitlines()}
    assert ROOT / "client/splathloc_client/client.py" in loaded
    return {*loaded, *ROOT.glob("client/splathloc_client/**/*.py"), *ROOT.glob("server/**/bags/*.py")}


def unknown_names(system, files):
    """With no other package in sight, some names are unknown on every system."""
    flags = (
        "--config-file= --cache-dir=/dev/null --no-site-packages --follow-imports=skip --check-untyped-defs"
    )
    command = [sys.executable, "-m", "mypy", "--platform", system, *flags.split(), *sorted(files)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode in (0, 1), done.stdout + done.stderr
    return set(re.findall(r"(?m)^(\S+ error: Module .*has no attribute \S+\")", done.stdout))


def test_no_name_of_the_standard_library_is_missing_on_macos_or_windows(sources, tmp_path):
    planted = tmp_path / "planted.py"
    planted.write_text("import os\nos.sched_getaffinity(0)\n")
    linux = unknown_names("linux", {*sources, planted})
    for system in ("darwin", "win32"):
        missing = unknown_names(system, {*sources, planted}) - linux
        assert {Path(line.partition(":")[0]).name for line in missing} == {planted.name}, missing


def test_nothing_reaches_for_linuxs_files_or_its_c_library(sources):
    linux_only = re.compile(r"""["']/(proc|sys|dev|tmp)\b|\bCDLL\(""")
    # heap.py calls the C library only where that is glibc.
    assert not [path for path in sources if path.name != "heap.py" and linux_only.search(path.read_text())]
