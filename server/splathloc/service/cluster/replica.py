"""The deployment that holds maps and computes. It keeps nothing of any stream, so it may die at any time."""

import asyncio
import gc
import logging
import os
import time
from dataclasses import dataclass
from typing import Any

from ray import serve

from splathloc import threads
from splathloc.devices import resolve_device
from splathloc.localization.query.request import Deadline
from splathloc.service.admission.quota import Caller
from splathloc.service.cluster.export import export_to_ray
from splathloc.service.cluster.multiplexing import MultiplexedScenes
from splathloc.service.cluster.settings import ClusterSettings
from splathloc.service.cluster.store import MapStore
from splathloc.service.compute.backend import LocalBackend
from splathloc.service.compute.pool import ThreadPool
from splathloc.service.compute.scheduler import Ticket
from splathloc.service.maps.loading import Loader
from splathloc.service.rpc.refusal import DeviceLost, as_refusal
from splathloc.service.rpc.responses import Answer
from splathloc.service.telemetry.logs import log, log_json_to_stderr
from splathloc.service.telemetry.metrics import Metrics

REPLICA = "replica"  # the deployment's name


@dataclass(frozen=True)
class Reply:
    answers: list[Answer]
    seconds: float = 0.0  # spent in the replica
    replica: str = ""  # its id


class Replica:
    """The gateway has already checked the caller. `seconds` is the time that is left."""

    async def __init__(self, settings: ClusterSettings) -> None:  # type: ignore[misc]  # Ray awaits it
        log_json_to_stderr()
        threads.configure(settings.serve.threads)
        loader = Loader(settings.localization, resolve_device(settings.serve.device), settings.serve.weights)
        metrics = Metrics()
        metrics.watch(loader.device)
        metrics.ready.set(1)
        multiplexed = serve.multiplexed(max_num_models_per_replica=settings.scenes_per_replica)
        self._scenes = scenes = MultiplexedScenes(MapStore(settings.maps), loader, metrics, multiplexed)
        self._id = serve.get_replica_context().replica_id.unique_id
        self._backend = LocalBackend(
            settings.serve, scenes, ThreadPool(settings.serve, loader, metrics).scheduler, _exit
        )
        self._background = asyncio.gather(_watch(scenes, settings.serve.poll_seconds), export_to_ray(metrics))
        gc.freeze()

    async def answer(self, job: tuple[Any, ...], caller: Caller, seconds: float, **_routing: object) -> Reply:
        """`job` is what a `Backend` takes before the ticket."""
        requests, choice, lane, tracker = job
        ticket = Ticket(caller, Deadline(seconds))
        answers = await self._backend.answer(requests, choice, lane, tracker, ticket)
        return Reply(answers, time.monotonic() - ticket.arrival, self._id)

    async def load(self, scene: str, _caller: Caller, _seconds: float, **_routing: object) -> Reply:
        """Its one answer is a refusal, or has no outcome."""
        try:
            await self._scenes.get(scene)
        except Exception as error:
            if isinstance(refusal := as_refusal(error), DeviceLost):
                _exit()
            return Reply([Answer(refusal)], replica=self._id)
        return Reply([Answer(None, scene)], replica=self._id)


async def _watch(scenes: MultiplexedScenes, interval: float) -> None:
    try:
        await scenes.watch(interval)
    except Exception as error:  # only a lost GPU gets out of a load
        log("device_lost", logging.CRITICAL, cause=error)
        _exit()


def _exit() -> None:
    """The gateways take the work in hand to other replicas, and Ray starts a new one.

    Failing Ray's health check would leave this one in service for three more of its periods.
    """
    os._exit(1)
