# docker build --file docker/cuda.Dockerfile --tag splathloc:cuda .
# The toolkit's major version must be that of torch's CUDA build.
FROM nvidia/cuda:13.0.1-devel-ubuntu24.04 AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++ python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
# The extras to install, such as ray,heic.
ARG EXTRAS
# A build sees no GPU, so gsplat has to be told which ones to compile for. Each job takes gigabytes.
ARG TORCH_CUDA_ARCH_LIST="7.5;8.0;8.6;8.9;9.0+PTX"
ARG MAX_JOBS=4
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/root/.cache/pip docker/install.sh cuda /opt/splathloc

FROM nvidia/cuda:13.0.1-base-ubuntu24.04
RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 python3 \
    && rm -rf /var/lib/apt/lists/* && useradd --uid 10001 --create-home splathloc && mkdir /maps
COPY --from=build /opt/splathloc /opt/splathloc
COPY docker/healthcheck.py /opt/splathloc/
ENV PATH=/opt/splathloc/bin:$PATH \
    SPLATHLOC_MAPS=/maps \
    SPLATHLOC_LISTEN=0.0.0.0:50051 \
    SPLATHLOC_METRICS_LISTEN=0.0.0.0:9464 \
    SPLATHLOC_DEVICE=cuda
USER 10001
EXPOSE 50051 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m CMD ["python", "/opt/splathloc/healthcheck.py"]
ENTRYPOINT ["splathloc"]
CMD ["serve"]
