"""Prometheus metrics, and the record of each answer. No label holds text from a client."""

import logging
from importlib.metadata import version

import prometheus_client
import torch
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from splathloc.localization.results import Localized, NotLocalized, Route
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.responses import Answer
from splathloc.service.telemetry.logs import log

VERSION = version("splathloc")
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_INLIERS = (25, 50, 100, 200, 400, 800, 1600, 3200)
_MAX_TIMED_SCENES = 200  # each costs twenty series
_OTHER_SCENES = ".other"  # no scene's name starts with a dot


class Metrics:
    def __init__(self) -> None:
        prometheus_client.disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._requests = self._counter(
            "requests",
            "Images, and other calls. `outcome` is `localized`, `not_localized`, `dropped`, `error`, or `ok` "
            "for a call without an image. `reason` is why there is no pose, or the gRPC code in lower case.",
            "method tenant scene outcome reason",
        )
        self._routes = self._counter(
            "routes", "Poses that started from a `prior`, `retrieval` or `virtual_views`.", "scene route"
        )
        self._priors = self._counter("priors", "Priors and tracks, `held` or `lost`.", "scene outcome")
        self._total = self._histogram("request_seconds", "From an image's arrival to its answer.", "method")
        self._by_scene = self._histogram(
            "scene_seconds",
            f"The same for live images. Scenes after the first {_MAX_TIMED_SCENES} are `{_OTHER_SCENES}`.",
            "scene",
        )
        self._timed_scenes: set[str] = set()
        self._queue = self._histogram("queue_seconds", "From an image's arrival to its worker.", "method")
        self._stages = self._histogram("stage_seconds", "Time in each stage that ran.", "stage")
        self._inliers = self._histogram("inliers", "Inliers of each pose.", "", _INLIERS)
        self._work = self._counter("work_seconds", "Time that workers have spent on images.", "tenant")
        self._gauge("build_info", "1, with the release that is running.", "version").labels(VERSION).set(1)
        self.ready = self._gauge("ready", "1 while the health check says SERVING.")
        self.queue_depth = self._gauge("queue_depth", "Waiting jobs, `live` or `batch`.", "lane")
        self.queue_bytes = self._gauge("queue_bytes", "Size of the admitted, unanswered requests.", "lane")
        self.busy_workers = self._gauge("busy_workers", "Workers that are running a job.")
        self.worker_memory = self._gauge("worker_memory_bytes", "Memory of the worker processes together.")
        self.workers_lost = self._counter("workers_lost", "Worker processes that ended unasked.", "")
        self.open_streams = self._gauge("open_streams", "Open streams.")
        self.map_info = self._gauge("map_info", "1 for each loaded map.", "scene version")
        self.map_bytes = self._gauge("map_bytes", "Memory that each loaded map's tensors take.", "scene")
        self.map_failures = self._counter("map_load_failures", "Maps that could not be loaded.", "scene")
        self._gpu_memory = self._gauge("gpu_memory_bytes", "GPU memory that torch holds.", "device")

    def watch(self, device: torch.device) -> None:
        if device.type == "cuda":
            self._gpu_memory.labels(str(device)).set_function(lambda: torch.cuda.memory_reserved(device))

    def record_call(self, method: str, tenant: str, scene: str = "") -> None:
        """For a call that has no image."""
        self._requests.labels(method, tenant, scene, "ok", "").inc()

    def record(
        self, method: str, tenant: str, answer: Answer, request_id: str = "", seconds: float = 0.0
    ) -> None:
        """Counts and logs one answer. `tenant` is the name of the caller's token, if it has one."""
        outcome, reason, details = _describe(answer)
        self._requests.labels(method, tenant, answer.scene, outcome, reason).inc()
        if isinstance(answer.outcome, Localized | NotLocalized):
            self._record_result(method, answer, seconds)
            self._work.labels(tenant).inc(sum(answer.seconds.values()) - answer.seconds.get("queue", 0))
        log(
            "request",
            logging.WARNING if outcome == "error" else logging.INFO,
            id=request_id,
            method=method,
            tenant=tenant,
            scene=answer.scene,
            version=answer.version,
            outcome=outcome,
            reason=reason,
            seconds=round(seconds, 4),
            cause=None,
            **details,
        )

    def _record_result(self, method: str, answer: Answer, seconds: float) -> None:
        self._total.labels(method).observe(seconds)
        if method != "LocalizeBatch":  # whose time grows with the batch
            if len(self._timed_scenes) < _MAX_TIMED_SCENES:
                self._timed_scenes.add(answer.scene)
            label = answer.scene if answer.scene in self._timed_scenes else _OTHER_SCENES
            self._by_scene.labels(label).observe(seconds)
        for stage, spent in answer.seconds.items():
            (self._queue.labels(method) if stage == "queue" else self._stages.labels(stage)).observe(spent)
        result = answer.outcome
        if isinstance(result, Localized):
            self._inliers.observe(result.inliers)
            self._routes.labels(answer.scene, result.route.value).inc()
        if answer.had_prior:
            held = isinstance(result, Localized) and result.route is Route.PRIOR
            self._priors.labels(answer.scene, "held" if held else "lost").inc()

    def _counter(self, name: str, text: str, labels: str) -> Counter:
        return Counter(name, text, labels.split(), "splathloc", registry=self.registry)

    def _gauge(self, name: str, text: str, labels: str = "") -> Gauge:
        return Gauge(name, text, labels.split(), "splathloc", registry=self.registry)

    def _histogram(
        self, name: str, text: str, labels: str, buckets: tuple[float, ...] = _SECONDS
    ) -> Histogram:
        return Histogram(name, text, labels.split(), "splathloc", registry=self.registry, buckets=buckets)


def _describe(answer: Answer) -> tuple[str, str, dict[str, object]]:
    """The outcome and reason labels, and what else the log says."""
    match answer.outcome:
        case Localized(inliers=inliers, route=route):
            return "localized", "", {"inliers": inliers, "route": route.value}
        case NotLocalized(reason=reason, nearest_view=view, inliers=inliers):
            return "not_localized", reason.value, {"nearest_view": view, "inliers": inliers}
        case Refusal(code=code, message=message):
            return "error", code.name.lower(), {"message": message}
    return "dropped", "", {}
