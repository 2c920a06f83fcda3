# serve run docker/ray-serve.yaml. See docs/cluster.md.
proxy_location: EveryNode
http_options:
  host: 127.0.0.1  # unused, but Ray cannot turn it off
grpc_options:
  port: 50051
  grpc_servicer_functions:
    - splathloc_client.v1.localizer_pb2_grpc.add_LocalizerServicer_to_server
    - splathloc_client.v1.maps_pb2_grpc.add_MapsServicer_to_server
    - grpc_health.v1.health_pb2_grpc.add_HealthServicer_to_server
# Ray's proxy would cut a paused stream for its pings, unless it asks for heartbeats as the Python client's do.
# Ray reads this only when Serve first starts, so run `serve shutdown` before you add it.
controller_options:
  runtime_env:
    env_vars:  # the proxies inherit these
      RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH: splathloc.service.cluster.proxy.allow_pings
logging_config:
  enable_access_log: false  # the gateways log each request themselves
applications:
  - name: splathloc
    import_path: splathloc.service.cluster.app:build
    args:
      maps: /srv/maps  # or s3://bucket/maps, which is listed every poll_seconds
      scenes_per_replica: 8
      serve:
        token_file: /etc/splathloc/tokens
        device: cuda
    deployments:
      - name: gateway
        ray_actor_options: {num_cpus: 1}
        autoscaling_config: {min_replicas: 2, max_replicas: 16, target_ongoing_requests: 32}
      - name: replica
        ray_actor_options: {num_cpus: 4, num_gpus: 1}  # without a GPU, remove num_gpus and set device: cpu
        max_ongoing_requests: 8
        autoscaling_config: {min_replicas: 2, max_replicas: 32, target_ongoing_requests: 4}
