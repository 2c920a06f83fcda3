"""What a Ray Serve config file names as its `import_path`."""

from collections.abc import Mapping

from ray import serve
from ray.serve.config import RequestRouterConfig

from splathloc.service.cluster.gateway import Gateway
from splathloc.service.cluster.replica import REPLICA, Replica
from splathloc.service.cluster.router import SceneRouter
from splathloc.service.cluster.settings import read_settings
from splathloc.service.compute.scheduler import Lane


def build(args: Mapping[str, object]) -> serve.Application:
    settings = read_settings(args)
    # Beyond what a gateway admits, so that its own limits answer an overload, and not Ray's endless queue.
    calls = 2 * (settings.serve.max_streams + len(Lane) * settings.serve.max_queue)
    gateway = serve.deployment(Gateway, name="gateway", max_ongoing_requests=calls)
    routing = RequestRouterConfig(request_router_class=SceneRouter)
    replica = serve.deployment(Replica, name=REPLICA, request_router_config=routing)
    return gateway.bind(settings, replica.bind(settings))
