"""Compiles the kernels of gsplat that splathloc calls, 5 of its 20, and installs them as `gsplat.csrc`.

gsplat then never looks for nvcc. Its other functions stop working, so this is for an environment that is
splathloc's own. TORCH_CUDA_ARCH_LIST names the cards, and by default they are those of this machine.
"""

import argparse
import lzma
import os
import sys
from importlib import import_module, metadata
from pathlib import Path

import gsplat
import ninja
import torch
from torch.utils import cpp_extension

_PACKAGE = Path(gsplat.__file__).parent
_SOURCES = (  # the slowest first
    *("RasterizeToPixels3DGSBwd.cu", "RasterizeToPixels3DGSFwd.cu", "IntersectTile.cu"),
    *("ProjectionEWA3DGSPacked.cu", "SphericalHarmonicsCUDA.cu"),
    *("Rasterization.cpp", "Intersect.cpp", "Projection.cpp", "SphericalHarmonics.cpp"),
)
# So that the linker drops the functions that launch the other kernels.
_SEPARABLE = ("-ffunction-sections", "-fdata-sections", "-fvisibility=hidden")


def compiled(folder: Path) -> bytes:
    """With gsplat's own options. An interrupted compilation goes on where it was."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "lock").unlink(missing_ok=True)  # torch would wait for ever for the one that was killed
    os.environ["PATH"] = os.pathsep.join(filter(None, [ninja.BIN_DIR, os.environ["PATH"]]))
    cuda = _PACKAGE / "cuda"
    sources = [*(cuda / "csrc" / name for name in _SOURCES), Path(__file__).with_name("gsplat_bindings.cpp")]
    cpp_extension.load(
        "csrc",
        list(map(str, sources)),
        extra_cflags=["-O3", "-Wno-attributes", *_SEPARABLE],
        extra_cuda_cflags=["-O3", "-use_fast_math"],
        extra_ldflags=["-Wl,--gc-sections", "-s"],
        extra_include_paths=[str(cuda / "include"), str(cuda / "csrc/third_party/glm")],
        build_directory=str(folder),
        verbose=True,
        is_python_module=False,
    )
    return (folder / "csrc.so").read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the compiler")
    parser.add_argument(
        "--reuse", type=Path, metavar="DIR", help="take what --keep has left there, if it fits"
    )
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave a compressed copy there")
    given = parser.parse_args()
    cards = {"{}.{}".format(*torch.cuda.get_device_capability(n)) for n in range(torch.cuda.device_count())}
    if not (arch := os.environ.setdefault("TORCH_CUDA_ARCH_LIST", ";".join(sorted(cards)))):
        parser.error('torch sees no GPU. Name the card to compile for, as in TORCH_CUDA_ARCH_LIST="9.0"')
    needs = metadata.version("gsplat"), "torch", torch.__version__, sys.implementation.cache_tag, "sm", arch
    name = "".join(c if c.isalnum() or c == "." else "-" for c in "-".join(("gsplat", *needs))) + ".so.xz"

    if given.reuse and (given.reuse / name).exists():
        print(f"Using {given.reuse / name}.")
        library = lzma.decompress((given.reuse / name).read_bytes())
    else:
        library = compiled(given.work.resolve())
        if given.keep:
            (given.keep / name).write_bytes(lzma.compress(library))
            print(f"Kept {given.keep / name}.")
    (_PACKAGE / "csrc.so").unlink(missing_ok=True)  # a running server may have it mapped
    (_PACKAGE / "csrc.so").write_bytes(library)
    print(f"Installed {import_module('gsplat.csrc').__file__}, for compute capability {arch}.")


if __name__ == "__main__":
    main()
