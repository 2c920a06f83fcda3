"""Builds blocks as Ray tasks. Photos go out and blocks come back through Ray, so no folder is shared."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import torch

from splathloc import threads
from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.errors import InputError
from splathloc.mapping.block import BlockJob, build_block
from splathloc.scenes.files import put, writing
from splathloc.scenes.manifest import MANIFEST

_CORES = 4  # for each task, at most: more blocks at once gain more than more threads for one
_AHEAD = 2  # tasks that wait, so that an autoscaler sees the demand. Each holds its photos in memory

Files = dict[str, bytes]


def check_ray() -> None:
    try:
        import ray  # noqa: F401
    except ImportError:
        raise InputError('--ray needs Ray. Install it with: pip install "splathloc[ray]"') from None


def build_on_ray(address: str, jobs: Sequence[tuple[BlockJob, Path]]) -> Iterator[Path]:
    """Gives each job's folder once its block is there."""
    import ray

    try:
        connection = ray.init(address, log_to_driver=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--ray {address} cannot be reached: {error}") from None
    with connection:
        cores = max(1, min(_CORES, int(max(node["Resources"].get("CPU", 0) for node in ray.nodes()))))
        on_gpu = jobs[0][0].device.type == "cuda"
        if on_gpu and not ray.cluster_resources().get("GPU"):
            raise InputError(f"the Ray cluster at {address} has no GPU. Pass --device cpu.")
        task = ray.remote(num_cpus=cores, num_gpus=int(on_gpu))(_build)
        waiting, running, failure = iter(jobs), dict[object, Path](), None
        while True:
            room = int(ray.cluster_resources().get("CPU", 0)) // cores + _AHEAD - len(running)
            for job, folder in islice(waiting, 0 if failure else max(0, room)):
                running[task.remote(job, _files_of(job.capture))] = folder
            if not running:
                break
            (done,), _ = ray.wait(list(running))
            folder = running.pop(done)
            try:
                _store(ray.get(done), folder)
            except ray.exceptions.RayError as error:  # the blocks in hand are still worth keeping
                failure = failure or getattr(error, "cause", error)
            else:
                yield folder
    if failure:
        raise InputError(f"a block failed on Ray: {str(failure).rstrip('.')}. The same command resumes.")


def _build(job: BlockJob, files: Files) -> Files:
    """On a worker."""
    threads.configure()
    with tempfile.TemporaryDirectory(prefix="splathloc-") as scratch:
        copies = {name: Path(scratch, f"{number}-{Path(name).name}") for number, name in enumerate(files)}
        for name, copy in copies.items():
            copy.write_bytes(files[name])
        photos = tuple(_at(photo, lambda path: copies[str(path)]) for photo in job.capture.photos)
        folder, device = Path(scratch, "block"), torch.device(job.device.type)
        manifest = build_block(
            replace(job, capture=replace(job.capture, photos=photos), device=device), folder
        )
        return {name: (folder / name).read_bytes() for name in (manifest.tensors.name, MANIFEST)}


def _store(files: Files, folder: Path) -> None:
    with writing(folder):
        for name, content in files.items():  # the manifest is last
            put(folder / name, content)


def _files_of(capture: Capture) -> Files:
    return {str(path): path.read_bytes() for photo in capture.photos for path in _paths(photo)}


def _paths(photo: PosedPhoto) -> list[Path]:
    depth = photo.depth.path if photo.depth else None
    return [path for path in (photo.path, photo.mask, photo.sky, depth) if path]


def _at(photo: PosedPhoto, moved: Callable[[Path], Path]) -> PosedPhoto:
    return replace(
        photo,
        path=moved(photo.path),
        mask=photo.mask and moved(photo.mask),
        sky=photo.sky and moved(photo.sky),
        depth=photo.depth and replace(photo.depth, path=moved(photo.depth.path)),
    )
