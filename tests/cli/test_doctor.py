import json
from dataclasses import replace
from importlib import metadata

import pytest
import torch
import typer
from typer.testing import CliRunner

from splathloc import threads
from splathloc.cli.doctor import doctor
from splathloc.splats.cpu import instruction_sets
from splathloc.splats.cuda import GsplatRenderer


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(threads, "configure", lambda: None)
    monkeypatch.delenv("SPLATHLOC_WEIGHTS", raising=False)
    app = typer.Typer()
    app.command()(doctor)
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def run_on_gpu(run, device, request):
    if device.type != "cuda":
        request.getfixturevalue("machine")
    return run


def failures(result):
    failed = {name: entry["detail"] for name, entry in json.loads(result.stdout).items() if not entry["ok"]}
    assert result.exit_code == bool(failed)
    return failed


def test_it_names_the_device_back_ends_instruction_set_and_weights(run):
    result = run("--device", "cpu")
    assert result.exit_code == 0
    for fact in (
        "device: cpu",
        "renderer: cpu",
        instruction_sets()[0],
        "index: faiss",
        "xfeat.pt",
        "no jamma.ckpt",
    ):
        assert fact in result.stdout


def test_on_a_gpu_it_holds_gsplat_to_the_cpu(run_on_gpu):
    result = run_on_gpu("--json")
    assert not failures(result)
    assert json.loads(result.stdout)["renderer"]["detail"] == "gsplat, which agrees with the cpu renderer"


@pytest.mark.parametrize("factor", [1.01, torch.nan])
def test_a_gpu_that_renders_wrongly_fails(run_on_gpu, monkeypatch, factor):
    render = GsplatRenderer.render

    def too_deep(*arguments, **options):
        right = render(*arguments, **options)
        return replace(right, depth=right.depth * factor)

    monkeypatch.setattr(GsplatRenderer, "render", too_deep)
    assert "gsplat's depth is" in failures(run_on_gpu("--json"))["renderer"]


def test_a_driver_that_is_too_old_fails_and_the_rest_is_checked_on_the_cpu(run, machine):
    machine.gpus, machine.driver = 0, "550.54.15"
    failed = failures(run("--json"))
    assert list(failed) == ["device"]
    assert "needs NVIDIA driver 580 or later" in failed["device"]


def test_two_faiss_packages_fail(run, monkeypatch):
    monkeypatch.setattr(metadata, "packages_distributions", lambda: {"faiss": ["faiss-gpu", "faiss-cpu"]})
    assert "Uninstall both" in failures(run("--device", "cpu", "--json"))["index"]


def test_a_checkpoint_that_does_not_fit_fails_alone(run, tmp_path):
    torch.save({"conv1a.weight": torch.ones(1)}, tmp_path / "superpoint_v1.pth")
    assert list(failures(run("--device", "cpu", "--json", "--weights", tmp_path))) == ["superpoint"]
