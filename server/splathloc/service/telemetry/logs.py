"""The server's log: one JSON object a line, so that no text from a client can forge a line.

Each event is listed with its fields.

- `listening`: `address`, `metrics_address`, `http_address`, `version`
- `ready`: `scenes`, `failed`, `device`
- `draining`, `stopped`, `replica_lost`, `certificates_loaded`
- `request`: `id`, `method`, `tenant`, `scene`, `version`, `outcome`, `reason`, `seconds`; then `inliers` with
  `route` or `nearest_view`, or `message`
- `map_loaded`, `map_unloaded`, `map_removed`: `scene`; when loaded, `version` and `frame_id`
- `map_failed`: `scene`, `message`, and `retry_seconds` unless it waits for the files to change
- `map_pushed`, `map_pulled`, `map_rolled_back`, `map_deleted`, `anchors_set`, `anchors_deleted`: `scene`, and
  the token's `tenant` and `line`
- `frame_changed`: `scene`, `frame_id`, `was`
- `token`: `line`, `tenant`, `write`, `scenes`, and the `unknown` names that are no scene
- `tokens_failed`, `certificates_failed`, `maps_unreadable`, `frame_not_kept`: `message`
- `worker_lost`, `worker_replaced`: `pid`; when lost, a `status` that is negative for a signal
- `fault`, `device_lost`: `traceback`
- `message`: a library's `logger` and `message`
"""

import json
import logging
from datetime import UTC, datetime

_logger = logging.getLogger("splathloc")


def log(
    event: str, level: int = logging.INFO, *, cause: BaseException | None = None, **fields: object
) -> None:
    _logger.log(level, event, exc_info=cause, extra={"fields": fields})


def log_json_to_stderr() -> None:
    """Also takes in other libraries' records and warnings, as events named `message`."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(logging.INFO)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = getattr(record, "fields", None)
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "event": "message" if fields is None else record.msg,
            **({"logger": record.name, "message": record.getMessage()} if fields is None else fields),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)
