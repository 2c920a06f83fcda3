#!/usr/bin/env bash
# install_cpu_torch.sh PIP: gives an environment that has no torch its CPU build, if one is to be had.
#
# PyPI's torch for Linux brings gigabytes of CUDA libraries. pip's own indexes are asked first, and then
# TORCH_INDEX, which is PyTorch's unless it is set. An empty one is not asked.
set -euo pipefail
pip=$1 index=${TORCH_INDEX-https://download.pytorch.org/whl/cpu}
install=("$pip" install --quiet --no-deps --retries 1 "$(grep '^torch==' "$(dirname "$0")/../constraints.txt")+cpu")

if [ "$(uname)" != Linux ] || "$pip" show --quiet torch 2>/dev/null || "${install[@]}" 2>/dev/null; then
    exit
fi
if [ -z "$index" ] || ! "${install[@]}" --index-url "$index"; then
    echo "Found no CPU build of torch, so pip takes its usual one, with the CUDA libraries." >&2
fi
