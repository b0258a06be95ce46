# promtool test rules alerts.test.yml
# Each case lists every alert that fires, so it also shows which stay quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart and a drained region wake nobody
    interval: 1m
    input_series:
      - { series: 'up{job="waypost-router", instance="ns1"}', values: 1x40 }
      - { series: 'up{job="waypost-edge", instance="eu1"}', values: 1 0x6 1x32 }
      - { series: 'waypost_edge_up{edge="eu1", region="eu"}', values: 1 0x6 1x32 }
      - { series: 'waypost_edge_up{edge="eu2", region="eu"}', values: 1x40 }
      - { series: 'waypost_edge_up{edge="us1", region="us"}', values: 0x40 }
      - { series: 'waypost_edge_drained{edge="eu1", region="eu"}', values: 0x40 }
      - { series: 'waypost_edge_drained{edge="eu2", region="eu"}', values: 0x40 }
      - { series: 'waypost_edge_drained{edge="us1", region="us"}', values: 1x40 }
      - { series: 'waypost_process_start_time_seconds{instance="eu1"}', values: 0x7 480x32 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[40m])', eval_time: 40m, exp_samples: [] }

  - name: no router answers
    interval: 1m
    input_series:
      - { series: 'up{job="waypost-router", instance="ns1"}', values: 0x20 }
    promql_expr_test:
      - expr: &firing count by (alertname, severity, region, edge, router, service, instance, name) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostNoRouter", severity="critical"}', value: 1 }
          - { labels: '{alertname="WaypostNotScraped", severity="warning", instance="ns1"}', value: 1 }

  - name: one edge is down and the other drained
    interval: 1m
    input_series:
      - &router { series: 'up{job="waypost-router", instance="ns1"}', values: 1x200 }
      - { series: 'waypost_edge_up{edge="eu1", region="eu"}', values: 0x20 }
      - { series: 'waypost_edge_up{edge="eu2", region="eu"}', values: 1x20 }
      - { series: 'waypost_edge_drained{edge="eu1", region="eu"}', values: 0x20 }
      - { series: 'waypost_edge_drained{edge="eu2", region="eu"}', values: 1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostNoEdge", severity="critical"}', value: 1 }
          - { labels: '{alertname="WaypostRegionDown", severity="critical", region="eu"}', value: 1 }
          - { labels: '{alertname="WaypostEdgeDown", severity="warning", edge="eu1"}', value: 1 }
    alert_rule_test:
      - alertname: WaypostEdgeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, edge: eu1 }
            exp_annotations: { summary: Edge eu1 is down. `waypost status` gives the cause. }

  - name: a partition is not taken for a dead edge
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_edge_up{instance="ns1", edge="eu1", region="eu"}', values: 0x20 }
      - { series: 'waypost_edge_up{instance="ns2", edge="eu1", region="eu"}', values: 1x20 }
      - { series: 'waypost_router_up{instance="ns1", router="ns2"}', values: 0x20 }
      - { series: 'waypost_router_up{instance="ns2", router="ns2"}', values: 1x20 }
      - { series: 'waypost_purge_router_up{job="waypost-edge", instance="eu1", router="ns1"}', values: 0x20 }
      - { series: 'waypost_purge_router_up{job="waypost-edge", instance="eu1", router="ns2"}', values: 1x20 }
      - { series: 'waypost_purge_router_up{job="waypost-edge", instance="us1", router="ns1"}', values: 0x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostRoutersDisagree", severity="warning", edge="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostRouterDown", severity="warning", router="ns2"}', value: 1 }
          - { labels: '{alertname="WaypostPurgesOutOfReach", severity="warning", instance="us1"}', value: 1 }

  - name: an origin fails, while scanners and a quiet service's one error count for nothing
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_upstream_requests_total{upstream="origin", outcome="failed"}', values: 0+60x20 }
      - { series: 'waypost_upstream_requests_total{upstream="origin", outcome="answered"}', values: 0+120x20 }
      - { series: 'waypost_cache_requests_total{service="web", result="error"}', values: 0+60x20 }
      - { series: 'waypost_cache_requests_total{service="web", result="memory"}', values: 0+600x20 }
      - { series: 'waypost_cache_requests_total{service="quiet", result="error"}', values: 0+1x20 }
      - { series: 'waypost_cache_requests_total{service="", result="error"}', values: 0+600x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostOriginFailing", severity="critical"}', value: 1 }
          - { labels: '{alertname="WaypostServiceErrors", severity="warning", service="web"}', value: 1 }

  - name: one edge loses an origin for good, one for a minute, and one while it is drained
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_edge_origin_down{edge="eu1", service="web"}', values: 1x20 }
      - { series: 'waypost_edge_origin_down{edge="eu2", service="web"}', values: _x20 1 }
      - { series: 'waypost_edge_origin_down{edge="eu3", service="web"}', values: 1x20 }
      - { series: 'waypost_edge_origin_down{edge="us1"}', values: 0x20 }
      - { series: 'waypost_edge_drained{edge="eu3"}', values: 1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostEdgeCutOffFromOrigin", severity="warning", edge="eu1", service="web"}', value: 1 }

  - name: a crowd outgrows one region
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_edge_load_ratio{edge="eu1"}', values: 1.1x40 }
      - { series: 'waypost_edge_load_ratio{edge="us1"}', values: 0.8x40 }
      - { series: 'waypost_decisions_total{region="eu"}', values: 0+600x40 }
      - { series: 'waypost_decisions_total{region="us"}', values: 0+600x40 }
      - { series: 'waypost_spills_total{region="eu"}', values: 0+300x40 }
      - { series: 'waypost_spills_total{region="us"}', values: 0+60x40 }
      - { series: 'waypost_http_connections_dropped_total{instance="eu1", listener="client", reason="full"}', values: 0+9x40 }
      - { series: 'waypost_http_connections_dropped_total{instance="us1", listener="client", reason="timeout"}', values: 0+9x40 }
      - { series: 'waypost_process_open_fds{instance="eu1"}', values: 900x40 }
      - { series: 'waypost_process_max_fds{instance="eu1"}', values: 1024x40 }
    promql_expr_test:
      - expr: *firing
        eval_time: 40m
        exp_samples:
          - { labels: '{alertname="WaypostEdgeFull", severity="warning", edge="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostRegionSpilling", severity="warning", region="eu"}', value: 1 }
          - { labels: '{alertname="WaypostRefusingConnections", severity="critical", instance="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostShortOfFiles", severity="warning", instance="eu1"}', value: 1 }

  - name: a node has a bad disk and a bad config
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_store_disk_healthy{instance="eu1"}', values: 1x10 0x9 }
      - { series: 'waypost_store_disk_healthy{instance="eu2"}', values: 1x18 0 1 }
      - { series: 'waypost_purge_log_errors_total{instance="eu1"}', values: 0x15 1x4 }
      - { series: 'waypost_config_last_reload_successful{instance="eu1"}', values: 0x20 }
      - { series: 'waypost_process_start_time_seconds{instance="eu1"}', values: 0+60x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostDiskFailing", severity="warning", instance="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostPurgeLogFailing", severity="warning", instance="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostReloadFailed", severity="warning", instance="eu1"}', value: 1 }
          - { labels: '{alertname="WaypostRestarting", severity="warning", instance="eu1"}', value: 1 }

  - name: renewals fail every hour on one router, and once on the other
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_acme_orders_total{instance="ns1", result="failed"}', values: 0 1x59 2x59 3x59 }
      - { series: 'waypost_acme_orders_total{instance="ns2", result="failed"}', values: 0 1x179 }
      - { series: 'waypost_certificate_expiry_timestamp_seconds{name="month"}', values: 2592000x180 }
      - { series: 'waypost_certificate_expiry_timestamp_seconds{name="days"}', values: 259200x180 }
      - { series: 'waypost_certificate_expiry_timestamp_seconds{name="hours"}', values: 36000x180 }
    promql_expr_test:
      - expr: *firing
        eval_time: 150m
        exp_samples:
          - { labels: '{alertname="WaypostCertificateOrdersFailing", severity="warning", instance="ns1"}', value: 1 }
          - { labels: '{alertname="WaypostCertificateExpiring", severity="warning", name="days"}', value: 1 }
          - { labels: '{alertname="WaypostCertificateExpiring", severity="warning", name="hours"}', value: 1 }
          - { labels: '{alertname="WaypostCertificateExpiring", severity="critical", name="hours"}', value: 1 }

  - name: one origin fails a tenth of its requests, and another a hundredth
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_origin_responses_total{service="bad", class="2xx"}', values: 0+90x20 }
      - { series: 'waypost_origin_responses_total{service="bad", class="5xx"}', values: 0+10x20 }
      - { series: 'waypost_origin_responses_total{service="good", class="2xx"}', values: 0+99x20 }
      - { series: 'waypost_origin_responses_total{service="good", class="none"}', values: 0+1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostOriginFailing", severity="warning", service="bad"}', value: 1 }

  - name: one service has lost a server, is slow and fails its clients, and another is well
    interval: 1m
    input_series:
      - *router
      - { series: 'waypost_origin_server_up{service="bad", origin="http://a"}', values: 0x20 }
      - { series: 'waypost_origin_server_up{service="bad", origin="http://b"}', values: 1x20 }
      - { series: 'waypost_origin_response_seconds_bucket{service="bad", le="2.5"}', values: 0+10x20 }
      - { series: 'waypost_origin_response_seconds_bucket{service="bad", le="10"}', values: 0+100x20 }
      - { series: 'waypost_origin_response_seconds_bucket{service="bad", le="+Inf"}', values: 0+100x20 }
      - { series: 'waypost_origin_response_seconds_bucket{service="good", le="2.5"}', values: 0+90x20 }
      - { series: 'waypost_origin_response_seconds_bucket{service="good", le="+Inf"}', values: 0+100x20 }
      - { series: 'waypost_cache_responses_total{service="bad", code="200"}', values: 0+80x20 }
      - { series: 'waypost_cache_responses_total{service="bad", code="503"}', values: 0+20x20 }
      - { series: 'waypost_cache_responses_total{service="good", code="404"}', values: 0+99x20 }
      - { series: 'waypost_cache_responses_total{service="good", code="500"}', values: 0+1x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="WaypostOriginServerOut", severity="warning", service="bad"}', value: 1 }
          - { labels: '{alertname="WaypostOriginSlow", severity="warning", service="bad"}', value: 1 }
          - { labels: '{alertname="WaypostServiceFailing", severity="critical", service="bad"}', value: 1 }
