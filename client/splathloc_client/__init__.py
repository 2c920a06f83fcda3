"""Client of the splathloc service.

The names in `__all__`, the `axes` module and the stubs in `v1` are public. Other modules may change.
"""

from splathloc_client.aio import AsyncClient
from splathloc_client.camera import Camera
from splathloc_client.client import Client
from splathloc_client.errors import (
    Conflict,
    DeadlineExceeded,
    InvalidRequest,
    Overloaded,
    PermissionDenied,
    SceneNotFound,
    ServiceError,
    Unauthenticated,
    Unavailable,
)
from splathloc_client.frames import Frame, Near, RawImage, View
from splathloc_client.maps import Anchor
from splathloc_client.pose import Pose
from splathloc_client.results import Result, Scene, Status
from splathloc_client.transport import Tls

__all__ = [
    "Anchor",
    "AsyncClient",
    "Camera",
    "Client",
    "Conflict",
    "DeadlineExceeded",
    "Frame",
    "InvalidRequest",
    "Near",
    "Overloaded",
    "PermissionDenied",
    "Pose",
    "RawImage",
    "Result",
    "Scene",
    "SceneNotFound",
    "ServiceError",
    "Status",
    "Tls",
    "Unauthenticated",
    "Unavailable",
    "View",
]
