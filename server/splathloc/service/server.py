"""The life of one server: listen, load, warm up, serve, drain."""

import asyncio
import gc
import logging
import math
import signal
from collections.abc import Coroutine, Iterator
from contextlib import AsyncExitStack, closing, contextmanager, suppress
from typing import Any

from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import start_http_server
from pydantic.alias_generators import to_snake

from splathloc import threads
from splathloc.devices import is_fatal, resolve_device
from splathloc.errors import InputError
from splathloc.localization.settings import LocalizationSettings
from splathloc.service.admission.calls import Calls
from splathloc.service.compute.backend import LocalBackend
from splathloc.service.compute.pool import ProcessPool, ThreadPool
from splathloc.service.keeping.keeper import Keeper
from splathloc.service.maps.loading import Loader
from splathloc.service.maps.registry import Registry
from splathloc.service.maps.service import MapService
from splathloc.service.rpc.tls import Certificates
from splathloc.service.rpc.transport import HEALTH, Handler, make_server
from splathloc.service.service import Service
from splathloc.service.settings import MEGABYTE, Address, ServeSettings
from splathloc.service.telemetry.logs import log, log_json_to_stderr
from splathloc.service.telemetry.metrics import VERSION, Metrics
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1 import maps_pb2

_LOCALIZER = pb.DESCRIPTOR.services_by_name["Localizer"]
_MAPS = maps_pb2.DESCRIPTOR.services_by_name["Maps"]
_FLUSH_SECONDS = 1.0  # for the last answers to leave


def run_server(settings: ServeSettings, localization: LocalizationSettings) -> bool:
    """Returns True after SIGTERM or SIGINT, and False if the GPU is lost, which takes a new process."""
    log_json_to_stderr()
    threads.configure(settings.threads)
    loader = Loader(localization, resolve_device(settings.device), settings.weights)
    gc.freeze()  # a full collection over torch's modules would stall every request
    metrics = Metrics()
    metrics.watch(loader.device)
    # A GPU's context and its copy of the maps belong to one process.
    pool = ProcessPool if loader.device.type == "cpu" else ThreadPool
    with closing(pool(settings, loader, metrics)) as workers:
        return asyncio.run(_serve(settings, loader, workers, metrics))


async def _serve(settings: ServeSettings, loader: Loader, pool: ThreadPool, metrics: Metrics) -> bool:
    stopping, device_lost = asyncio.Event(), asyncio.Event()
    budget = (settings.memory_budget_mb or math.inf) * MEGABYTE
    registry = Registry(settings.maps, pool.load, metrics, budget, loader.blocks, pool.prove)
    backend = LocalBackend(settings, registry, pool.scheduler, device_lost.set)
    keeper = Keeper(settings.keep_frames, settings, registry) if settings.keep_frames else None
    service = Service(settings, backend, registry, metrics, keeper)
    calls = Calls(settings, metrics)
    handlers = _handlers(_LOCALIZER, service) | _handlers(_MAPS, MapService(settings, registry, metrics))
    cert, key = settings.tls_cert, settings.tls_key
    certificates = Certificates(cert, key, settings.tls_client_ca) if cert and key else None
    server, address = make_server(calls, handlers, settings, certificates and certificates.credentials)
    status = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(status, server)
    reflection.enable_server_reflection(
        [_LOCALIZER.full_name, _MAPS.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )
    reported: bool | None = None

    async def report(serving: bool) -> None:
        nonlocal reported
        if serving != reported:
            reported = serving
            metrics.ready.set(serving)
            for name in ("", _LOCALIZER.full_name):
                await status.set(name, HEALTH[serving])

    async def follow_maps() -> None:
        while True:
            await asyncio.sleep(settings.poll_seconds)
            await registry.refresh()
            await report(registry.healthy)
            await pool.warm_up(registry)
            await pool.tidy(trim=calls.burst_is_over())

    async def run() -> None:
        await registry.refresh()
        await pool.warm_up(registry)
        calls.start()
        await report(registry.healthy)
        scenes, failed = sorted(registry.loaded()), registry.failed()
        level = logging.INFO if scenes else logging.WARNING if registry.healthy else logging.ERROR
        log("ready", level, scenes=scenes, failed=failed, device=loader.device)
        renewal = [certificates.watch(settings.poll_seconds)] if certificates else []
        await asyncio.gather(follow_maps(), calls.watch_tokens(service.scene_names), *renewal)

    async with AsyncExitStack() as stack:
        stack.enter_context(closing(registry))
        if keeper:
            stack.enter_context(closing(keeper))
        bound = {
            "address": address,
            "metrics_address": stack.enter_context(_exporting(metrics, settings.metrics_listen)),
        }
        if settings.http_listen:
            from splathloc.service.http.connect import Application  # a server without HTTP needs none of it
            from splathloc.service.http.server import serving

            http = serving(
                Application(calls, handlers, settings), settings.http_listen, settings, certificates
            )
            bound["http_address"] = await stack.enter_async_context(http)
        await report(False)
        await server.start()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        log(
            "listening",
            logging.INFO,
            cause=None,
            version=VERSION,
            **{key: str(each) for key, each in bound.items()},
        )
        try:
            await _first_of(run(), pool.keep_alive(registry), stopping.wait(), device_lost.wait())
        except Exception as error:
            if not is_fatal(error):
                raise
            log("device_lost", logging.CRITICAL, cause=error)
            device_lost.set()
        finally:
            await report(False)
            await status.enter_graceful_shutdown()
            log("draining")
            with suppress(TimeoutError):
                await asyncio.wait_for(calls.drain(), settings.drain_seconds)
            await server.stop(_FLUSH_SECONDS)
    log("stopped")
    return not device_lost.is_set()


def _handlers(contract: ServiceDescriptor, service: object) -> dict[MethodDescriptor, Handler]:
    return {method: getattr(service, to_snake(method.name)) for method in contract.methods}


async def _first_of(*jobs: Coroutine[Any, Any, object]) -> None:
    """Ends as the first job does, and cancels the others."""
    tasks = [asyncio.create_task(job) for job in jobs]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in pending:
        task.cancel()
    for task in done:
        task.result()


@contextmanager
def _exporting(metrics: Metrics, address: Address) -> Iterator[Address]:
    try:
        server, _ = start_http_server(address.port, address.host, metrics.registry)
    except OSError as error:
        raise InputError(
            f"cannot serve metrics on {address}: {error.strerror}. Choose another with --metrics-listen."
        ) from None
    with server:
        try:
            yield address._replace(port=server.server_port)
        finally:
            server.shutdown()
