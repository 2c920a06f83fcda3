#!/usr/bin/env bash
# Regenerates the client's stubs from the .proto. With --check, fails if the committed ones differ.
#
# Stubs refuse a protobuf older than their generator, so this uses the oldest that the client supports.
# It has wheels up to Python 3.12; PYTHON names the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=build/stub-tools
if [ ! -e "$tools/ready" ]; then
    "${PYTHON:-python3}" -m venv "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
        grpcio-tools==1.59.0 grpcio==1.59.0 protobuf==4.21.6 "setuptools<80"
    touch "$tools/ready"
fi

out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT
"$tools/bin/python" -W ignore -m grpc_tools.protoc -Iproto \
    --python_out="$out" --pyi_out="$out" --grpc_python_out="$out" proto/splathloc/v1/*.proto

for stub in "$out"/splathloc/v1/*; do
    committed=client/splathloc_client/v1/$(basename "$stub")
    # The protobuf package is splathloc.v1, but the Python package is the client's.
    sed -e "s/^from splathloc\.v1 /from splathloc_client.v1 /" \
        -e "s/'splathloc\.v1\.\([a-z]*_pb2\)'/'splathloc_client.v1.\1'/" "$stub" > "$out/stub"
    if [ "${1:-}" != --check ]; then
        cp "$out/stub" "$committed"
    elif ! cmp -s "$out/stub" "$committed"; then
        echo "$committed does not match the .proto. Run scripts/generate_stubs.sh." >&2
        exit 1
    fi
done
