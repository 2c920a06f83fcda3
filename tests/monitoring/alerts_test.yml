# For promtool. Each alert fires on its own trouble, after its delay, and none fires on a healthy server.
rule_files: [../../docker/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy server, with bad requests, stray photos, slow batches, a restart and an old map failure
    interval: 1m
    input_series:
      - {series: 'up{job="splathloc"}', values: 1x60}
      - {series: splathloc_ready, values: 0x3 1x56}
      - {series: 'process_start_time_seconds{job="splathloc"}', values: 1x40 2x20}
      - {series: 'splathloc_scene_seconds_bucket{scene="attic", le="1"}', values: 0x60}
      - {series: 'splathloc_scene_seconds_bucket{scene="attic", le="10"}', values: 0+1x60}
      - {series: 'splathloc_scene_seconds_bucket{scene="attic", le="+Inf"}', values: 0+1x60}
      - {series: 'splathloc_scene_seconds_count{scene="attic"}', values: 0+1x60}
      - {series: 'splathloc_map_info{scene="hall"}', values: 1x60}
      - {series: 'splathloc_map_load_failures_total{scene="hall"}', values: 1x60}
      - {series: 'splathloc_requests_total{scene="hall", outcome="localized"}', values: 0+600x60}
      - {series: 'splathloc_requests_total{scene="hall", outcome="not_localized"}', values: 0+300x60}
      - {series: 'splathloc_requests_total{scene="hall", outcome="dropped"}', values: 0+900x60}
      - {series: 'splathloc_requests_total{scene="attic", outcome="not_localized"}', values: 0+1x60}
      - {series: 'splathloc_requests_total{outcome="not_localized"}', values: 0+60x60}
      - {series: 'splathloc_requests_total{outcome="error", reason="invalid_argument"}', values: 0+300x60}
      - {series: 'splathloc_requests_total{outcome="error", reason="internal"}', values: 0+1x60}
      - {series: 'splathloc_requests_total{outcome="error", reason="resource_exhausted"}', values: 0+9x60}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="0.5"}', values: 0+900x60}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="10"}', values: 0+900x60}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="+Inf"}', values: 0+900x60}
      - {series: 'splathloc_request_seconds_bucket{method="LocalizeBatch", le="0.5"}', values: 0x60}
      - {series: 'splathloc_request_seconds_bucket{method="LocalizeBatch", le="10"}', values: 0+900x60}
      - {series: 'splathloc_request_seconds_bucket{method="LocalizeBatch", le="+Inf"}', values: 0+900x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 55m, exp_samples: []}

  - name: a server that stops answering, and then is forgotten
    interval: 1m
    input_series:
      - {series: 'up{job="splathloc", instance="a"}', values: 1x4 0x4 stale}
    alert_rule_test:
      - {alertname: SplathlocDown, eval_time: 6m}
      - alertname: SplathlocDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: splathloc, instance: a}
            exp_annotations: &down {summary: "A server does not answer, or none is known."}
      - alertname: SplathlocDown
        eval_time: 15m
        exp_alerts:
          - {exp_labels: {severity: critical, job: splathloc}, exp_annotations: *down}

  - name: a server that starts again every five minutes
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="splathloc", instance="a"}', values: 1x4 2x4 3x4 4x4}
    alert_rule_test:
      - {alertname: SplathlocRestarting, eval_time: 14m}
      - alertname: SplathlocRestarting
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: splathloc, instance: a}
            exp_annotations: {summary: a keeps restarting. Look for device_lost in its log.}

  - name: one slow scene beside a busy, fast one
    interval: 1m
    input_series:
      - {series: 'splathloc_scene_seconds_bucket{scene="hall", le="1"}', values: 0+900x30}
      - {series: 'splathloc_scene_seconds_bucket{scene="hall", le="+Inf"}', values: 0+900x30}
      - {series: 'splathloc_scene_seconds_count{scene="hall"}', values: 0+900x30}
      - {series: 'splathloc_scene_seconds_bucket{scene="yard", le="1"}', values: 0+10x30}
      - {series: 'splathloc_scene_seconds_bucket{scene="yard", le="2.5"}', values: 0+20x30}
      - {series: 'splathloc_scene_seconds_bucket{scene="yard", le="+Inf"}', values: 0+20x30}
      - {series: 'splathloc_scene_seconds_count{scene="yard"}', values: 0+20x30}
    alert_rule_test:
      - {alertname: SplathlocSceneSlow, eval_time: 14m}
      - alertname: SplathlocSceneSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, scene: yard}
            exp_annotations: {summary: One live image in twenty takes more than a second in yard.}

  - name: a server that is long in getting ready, and then has no map
    interval: 1m
    input_series:
      - {series: 'splathloc_ready{instance="a"}', values: 0x14 1x15}
    alert_rule_test:
      - {alertname: SplathlocNotReady, eval_time: 9m}
      - alertname: SplathlocNotReady
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a is stuck loading or stopping, or can load none of its maps."}
      - {alertname: SplathlocNoMaps, eval_time: 20m}
      - alertname: SplathlocNoMaps
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: No map is loaded. Check the maps folder.}

  - name: a map's first failure, and its second
    interval: 1m
    input_series:
      - {series: 'splathloc_map_load_failures_total{scene="hall"}', values: _x5 1x50 2x5}
    alert_rule_test:
      - alertname: SplathlocMapFailed
        eval_time: 6m
        exp_alerts: &failed
          - exp_labels: {severity: warning, scene: hall}
            exp_annotations:
              summary: The map of hall could not be loaded. The log's map_failed has the cause.
      - {alertname: SplathlocMapFailed, eval_time: 45m}
      - {alertname: SplathlocMapFailed, eval_time: 58m, exp_alerts: *failed}

  - name: a server that fails, sheds load, is slow, and gives one scene no pose at all
    interval: 1m
    input_series:
      - {series: 'splathloc_requests_total{scene="hall", outcome="localized"}', values: 0+600x30}
      - {series: 'splathloc_requests_total{scene="yard", outcome="not_localized"}', values: 0+280x30}
      - {series: 'splathloc_requests_total{outcome="error", reason="internal"}', values: 0+20x30}
      - {series: 'splathloc_requests_total{outcome="error", reason="resource_exhausted"}', values: 0+100x30}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="1"}', values: 0+800x30}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="2.5"}', values: 0+880x30}
      - {series: 'splathloc_request_seconds_bucket{method="Localize", le="+Inf"}', values: 0+880x30}
    alert_rule_test:
      - {alertname: SplathlocFailing, eval_time: 4m}
      - alertname: SplathlocFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: 2% of requests fail through no fault of their own.}
      - alertname: SplathlocOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: 10% of requests are turned away or run out of time.}
      - alertname: SplathlocSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: One live image in twenty takes more than a second.}
      - alertname: SplathlocSceneNotLocalizing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, scene: yard}
            exp_annotations:
              summary: Most images of yard get no pose. The place or a camera may have changed.
