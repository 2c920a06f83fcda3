groups:
  - name: splathloc
    rules:
      - alert: SplathlocDown
        expr: up{job="splathloc"} == 0 or absent(up{job="splathloc"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A server does not answer, or none is known.

      - alert: SplathlocRestarting
        # A server that loses its GPU exits, and is back before SplathlocDown would fire.
        expr: changes(process_start_time_seconds{job="splathloc"}[30m]) > 2
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting. Look for device_lost in its log."

      - alert: SplathlocNotReady
        expr: splathloc_ready == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is stuck loading or stopping, or can load none of its maps."

      - alert: SplathlocNoMaps
        expr: sum(splathloc_ready) > 0 unless sum(splathloc_map_info) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No map is loaded. Check the maps folder.

      - alert: SplathlocMapFailed
        # A counter is born with its first failure, which increase() alone would miss.
        expr: >
          increase(splathloc_map_load_failures_total[30m]) > 0
          or (splathloc_map_load_failures_total unless splathloc_map_load_failures_total offset 30m)
        labels: {severity: warning}
        annotations:
          summary: "The map of {{ $labels.scene }} could not be loaded. The log's map_failed has the cause."

      - alert: SplathlocFailing
        expr: >
          sum(rate(splathloc_requests_total{reason=~"internal|unavailable"}[5m]))
          / sum(rate(splathloc_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail through no fault of their own."

      - alert: SplathlocOverloaded
        expr: >
          sum(rate(splathloc_requests_total{reason=~"resource_exhausted|deadline_exceeded|out_of_time"}[5m]))
          / sum(rate(splathloc_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests are turned away or run out of time."

      - alert: SplathlocSlow
        expr: >
          histogram_quantile(0.95,
            sum by (le) (rate(splathloc_request_seconds_bucket{method!="LocalizeBatch"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One live image in twenty takes more than a second.

      - alert: SplathlocSceneSlow
        # Among many scenes, one slow one does not move the percentile of them all.
        expr: >
          histogram_quantile(0.95, sum by (le, scene) (rate(splathloc_scene_seconds_bucket{scene!=""}[15m]))) > 1
          and sum by (scene) (rate(splathloc_scene_seconds_count[15m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One live image in twenty takes more than a second in {{ $labels.scene }}."

      - alert: SplathlocSceneNotLocalizing
        # The floor of one image in ten seconds keeps a few stray photos from raising it.
        expr: >
          sum by (scene) (rate(splathloc_requests_total{scene!="", outcome="not_localized"}[15m]))
          / (sum by (scene) (rate(splathloc_requests_total{outcome=~"localized|not_localized"}[15m])) > 0.1)
          > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Most images of {{ $labels.scene }} get no pose. The place or a camera may have changed."
