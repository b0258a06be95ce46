# `critical` means that clients are affected now. `warning` can wait for the morning.
groups:
  - name: waypost-health
    rules:
      - alert: WaypostNoRouter
        expr: absent(up{job="waypost-router"} == 1)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No router answers Prometheus. If they are down, no name in the zone resolves.

      - alert: WaypostNoEdge
        expr: max(waypost_edge_up * (1 - waypost_edge_drained)) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Every edge is down or drained. Run `waypost status`.

      - alert: WaypostRegionDown
        expr: |
          max by (region) (waypost_edge_up * (1 - waypost_edge_drained)) == 0
          and min by (region) (waypost_edge_drained) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No edge serves in {{ $labels.region }}, so its clients go further away.

      # Longer than a node takes to leave and come back.
      - alert: WaypostEdgeDown
        expr: max by (edge) (waypost_edge_up) == 0 unless max by (edge) (waypost_edge_drained) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Edge {{ $labels.edge }} is down. `waypost status` gives the cause.

      - alert: WaypostRouterDown
        expr: min by (router) (waypost_router_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Another router cannot reach router {{ $labels.router }}.

      - alert: WaypostRoutersDisagree
        expr: min by (edge) (waypost_edge_up) != max by (edge) (waypost_edge_up)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Only some routers reach edge {{ $labels.edge }}. Check its firewall and their configs.

  - name: waypost-traffic
    rules:
      # A warning, since routers steer around such an edge where they can.
      - alert: WaypostEdgeCutOffFromOrigin
        expr: |
          max by (edge, service) (waypost_edge_origin_down) == 1
          unless on (edge) max by (edge) (waypost_edge_drained) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Edge {{ $labels.edge }} cannot reach the origin of {{ $labels.service }}.

      - alert: WaypostOriginFailing
        expr: |
          sum(rate(waypost_upstream_requests_total{upstream="origin", outcome="failed"}[5m]))
          > 0.05 + 0.1 * sum(rate(waypost_upstream_requests_total{upstream="origin"}[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over a tenth of requests to origins get no answer. The edges' logs name the origin.

      # A warning, since any client can cause refusals.
      - alert: WaypostServiceErrors
        expr: |
          sum by (service) (rate(waypost_cache_requests_total{service!="", result="error"}[5m]))
          > 0.05 + 0.05 * sum by (service) (rate(waypost_cache_requests_total[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Edges refuse or fail over 5% of requests for {{ $labels.service }}.

      - alert: WaypostRefusingConnections
        expr: rate(waypost_http_connections_dropped_total{listener="client", reason="full"}[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is at `limits.connections`, and refuses clients."

      # Edges spill from 0.8, so one stays above this only when there is no room elsewhere.
      - alert: WaypostEdgeFull
        expr: avg by (edge) (avg_over_time(waypost_edge_load_ratio[5m])) > 0.95
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Edge {{ $labels.edge }} is full. Add edges.

      - alert: WaypostRegionSpilling
        expr: |
          sum by (region) (rate(waypost_spills_total[5m]))
          > 0.25 * sum by (region) (rate(waypost_decisions_total[5m]))
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of clients in {{ $labels.region }} find their edge full.

  - name: waypost-nodes
    rules:
      - alert: WaypostNotScraped
        expr: up{job=~"waypost-router|waypost-edge"} == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Prometheus cannot reach the admin listener of {{ $labels.instance }}.

      - alert: WaypostRestarting
        expr: changes(waypost_process_start_time_seconds[30m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      - alert: WaypostReloadFailed
        expr: waypost_config_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its config, and may not start again. Run `waypost check`."

      # For certificates that last less than a month, lower these two.
      - alert: WaypostCertificateExpiring
        expr: min by (name) (waypost_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The certificate for {{ $labels.name }} expires within a week.

      - alert: WaypostCertificateExpiring
        expr: min by (name) (waypost_certificate_expiry_timestamp_seconds) - time() < 86400
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: The certificate for {{ $labels.name }} expires within a day.

      - alert: WaypostCertificateOrdersFailing
        expr: increase(waypost_acme_orders_total{result="failed"}[90m]) > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot get a certificate. Its log gives the CA's reason."

      - alert: WaypostOriginFailing
        expr: |
          sum by (service) (rate(waypost_origin_responses_total{class=~"5xx|none"}[5m]))
          > 0.05 * sum by (service) (rate(waypost_origin_responses_total[5m]))
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The origin of {{ $labels.service }} fails over 5% of its requests.

      - alert: WaypostOriginServerOut
        expr: min by (service, origin) (waypost_origin_server_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.origin }}, a server of {{ $labels.service }}, fails and is left out."

      - alert: WaypostOriginSlow
        expr: |
          histogram_quantile(0.5, sum by (service, le) (rate(waypost_origin_response_seconds_bucket[5m]))) > 2.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The origin of {{ $labels.service }} takes over 2.5 s for half of its responses.

      - alert: WaypostServiceFailing
        expr: |
          sum by (service) (rate(waypost_cache_responses_total{service!="", code=~"5.."}[5m]))
          > 0.05 + 0.1 * sum by (service) (rate(waypost_cache_responses_total[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over a tenth of the clients of {{ $labels.service }} get a server error.

      - alert: WaypostDiskFailing
        expr: avg_over_time(waypost_store_disk_healthy[10m]) < 0.5
        labels: { severity: warning }
        annotations:
          summary: The cache's disk on {{ $labels.instance }} is full or failing.

      - alert: WaypostPurgesOutOfReach
        expr: max by (instance) (waypost_purge_router_up{job="waypost-edge"}) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} reaches no router, so it hears of no purge."

      - alert: WaypostPurgeLogFailing
        expr: increase(waypost_purge_log_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its purge log. Check the disk of `state_dir`."

      - alert: WaypostShortOfFiles
        expr: waypost_process_open_fds > 0.8 * waypost_process_max_fds
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its limit of open files."
