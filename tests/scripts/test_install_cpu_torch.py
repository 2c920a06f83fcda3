"""Real pip, with indexes that are folders, and wheels that are empty."""

import os
import re
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
(VERSION,) = re.findall(r"(?m)^torch==(.*)", (ROOT / "constraints.txt").read_text())
CPU = f"{VERSION}+cpu"


def index_with(version, folder):
    info, wheel = f"torch-{version}.dist-info", folder / f"torch/torch-{version}-py3-none-any.whl"
    wheel.parent.mkdir(parents=True)
    with zipfile.ZipFile(wheel, "w") as files:
        files.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: torch\nVersion: {version}\n")
        files.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        files.writestr(f"{info}/RECORD", "")
    (wheel.parent / "index.html").write_text(f'<!DOCTYPE html><a href="{wheel.as_uri()}">{wheel.name}</a>')
    return folder.as_uri()


@pytest.mark.parametrize(
    ("own", "other", "installed"), [(CPU, None, [CPU]), (VERSION, CPU, [CPU]), (VERSION, None, [])]
)
def test_the_cpu_build_comes_from_either_index_and_its_lack_is_no_error(tmp_path, own, other, installed):
    venv.create(tmp_path / "venv")
    command = tmp_path / "pip"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m pip --python "{tmp_path}/venv" "$@"\n')
    command.chmod(0o755)
    environment = {
        "PATH": os.environ["PATH"],
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "PIP_INDEX_URL": index_with(own, tmp_path / "own"),
        "TORCH_INDEX": index_with(other, tmp_path / "other") if other else (tmp_path / "gone").as_uri(),
    }
    subprocess.run([ROOT / "scripts/install_cpu_torch.sh", command], env=environment, check=True)
    found = (tmp_path / "venv/lib").glob("*/site-packages/torch-*.dist-info")
    assert [each.stem.removeprefix("torch-") for each in found] == installed
