"""The `args` of the application in a Ray Serve config file."""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from splathloc.config import explain
from splathloc.errors import InputError
from splathloc.localization.settings import LocalizationSettings
from splathloc.service.settings import ServeSettings

# Ray does these jobs in its own way, or not at all.
_SINGLE_SERVER_ONLY = frozenset(
    {"maps", "memory_budget_mb", "listen", "metrics_listen", "max_message_mb", "drain_seconds"}
    | {"tls_cert", "tls_key", "tls_client_ca", "max_connection_age_seconds", "max_map_mb"}
    | {"http_listen", "allow_origin", "keep_frames", "keep_frames_mb", "keep_frames_days"}
)


class ClusterSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    maps: str
    """Required. A folder that every node mounts, or an fsspec URL such as `s3://bucket/maps`."""
    scenes_per_replica: int = Field(8, ge=1)
    """Beyond this, a replica drops its least recently used map. Size it by the GPU's memory."""
    serve: ServeSettings = ServeSettings()
    """The `[serve]` table, with limits for each gateway. A key that would have no effect is refused."""
    localization: LocalizationSettings = LocalizationSettings()
    """The `[localization]` table."""

    @model_validator(mode="after")
    def _possible_on_ray(self) -> Self:
        if given := sorted(self.serve.model_fields_set & _SINGLE_SERVER_ONLY):
            raise ValueError(f"serve.{given[0]} would have no effect on Ray. Remove it")
        if not (self.serve.token_file or self.serve.allow_unauthenticated):
            raise ValueError(
                "Ray's gRPC port listens on every interface, so anyone who can reach it could use the maps. "
                "Set serve.token_file, or else serve.allow_unauthenticated"
            )
        return self


def read_settings(args: Mapping[str, object]) -> ClusterSettings:
    try:
        return ClusterSettings.model_validate(args)
    except ValidationError as error:
        raise InputError(f"the application's args: {explain(error)}.") from None
