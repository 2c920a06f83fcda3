#!/usr/bin/env bash
# The images' install steps: docker/install.sh cpu|cuda VENV. EXTRAS names extras, such as "ray,heic".
set -euo pipefail
cd "$(dirname "$0")/.."
kind=$1 venv=$2
install=("$venv/bin/pip" install --constraint constraints.txt)
project=".${EXTRAS:+[$EXTRAS]}"

python3 -m venv "$venv"

if [ "$kind" = cpu ]; then
    # PyPI's torch for Linux brings gigabytes of CUDA libraries. An empty TORCH_INDEX means pip's own index.
    index=${TORCH_INDEX-https://download.pytorch.org/whl/cpu}
    "${install[@]}" --no-deps ${index:+--index-url "$index"} torch
fi
"${install[@]}" "$project"
if [ "$kind" = cuda ]; then
    "$venv/bin/python" scripts/compile_gsplat.py build/gsplat
fi
