# docker build --file docker/cpu.Dockerfile --tag splathloc:cpu .
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*
# The extras to install, such as ray,heic.
ARG EXTRAS
# Where torch comes from, if not from PyTorch's index of CPU wheels.
ARG TORCH_INDEX
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/root/.cache/pip docker/install.sh cpu /opt/splathloc

FROM python:3.11-slim-bookworm
RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home splathloc && mkdir /maps
COPY --from=build /opt/splathloc /opt/splathloc
COPY docker/healthcheck.py /opt/splathloc/
ENV PATH=/opt/splathloc/bin:$PATH \
    SPLATHLOC_MAPS=/maps \
    SPLATHLOC_LISTEN=0.0.0.0:50051 \
    SPLATHLOC_METRICS_LISTEN=0.0.0.0:9464 \
    SPLATHLOC_DEVICE=cpu
USER 10001
EXPOSE 50051 9464
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m CMD ["python", "/opt/splathloc/healthcheck.py"]
ENTRYPOINT ["splathloc"]
CMD ["serve"]
