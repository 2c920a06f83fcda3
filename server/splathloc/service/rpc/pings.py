"""How a gRPC server treats keepalive pings. Ray's proxy imports this, so it must not need torch."""

from splathloc_client.transport import KEEPALIVE_MS

PING_OPTIONS = [
    ("grpc.keepalive_time_ms", 3 * KEEPALIVE_MS),  # frees the streams of clients that vanished
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", KEEPALIVE_MS // 2),
]
