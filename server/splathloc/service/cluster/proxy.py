"""What Ray's proxy calls before it listens, if RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH names it."""

import logging
from importlib import import_module

from splathloc_client.transport import SERVER_PING_OPTIONS


def allow_pings() -> None:
    """Gives the proxy the single server's ping policy. gRPC's own allows one ping in five minutes.

    Neither Ray nor gRPC has a setting for it, so this adds to a list that is private to Ray.
    """
    try:
        import_module("ray.serve._private.constants").DEFAULT_GRPC_SERVER_OPTIONS.extend(SERVER_PING_OPTIONS)
    except (ImportError, AttributeError):
        logging.getLogger("ray.serve").warning(
            "splathloc cannot set this Ray's ping policy. It will cut paused streams that have no heartbeat."
        )
