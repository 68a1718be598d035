# Run with `promtool test rules rules_test.yml`. Each alert is checked before it is due, and after.
rule_files: [rules.yml]

tests:
  - name: the hit rate weighs gateways by their frames, and leaves idle types out
    interval: 1m
    input_series:
      - series: aether_proxy_local_bypass_total{instance="a", envelope_type="tunnel_data", result="hit"}
        values: 0+180x10
      - series: aether_proxy_local_bypass_total{instance="b", envelope_type="tunnel_data", result="hit"}
        values: 0x10
      - series: aether_proxy_local_bypass_total{instance="b", envelope_type="tunnel_data", result="rmq_fallback"}
        values: 0+60x10
      - series: aether_proxy_local_bypass_total{instance="a", envelope_type="tunnel_ack", result="hit"}
        values: 5x10
    promql_expr_test:
      - expr: envelope_type:aether_proxy_local_bypass_hits:ratio_rate5m
        eval_time: 10m
        exp_samples:
          - labels: 'envelope_type:aether_proxy_local_bypass_hits:ratio_rate5m{envelope_type="tunnel_data"}'
            value: 0.75
      - expr: result:aether_proxy_local_bypass:rate5m{result="hit"}
        eval_time: 10m
        exp_samples:
          - labels: 'result:aether_proxy_local_bypass:rate5m{result="hit"}'
            value: 3

  - name: bytes add up over gateways, and latency is taken from all their buckets
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_bytes_total{instance="a", service="pg", direction="to_caller"}
        values: 0+600x10
      - series: tunnelplane_gateway_bytes_total{instance="b", service="pg", direction="to_caller"}
        values: 0+600x10
      - series: tunnelplane_gateway_open_seconds_bucket{le="1.0"}
        values: 0+60x10
      - series: tunnelplane_gateway_open_seconds_bucket{le="+Inf"}
        values: 0+60x10
    promql_expr_test:
      - expr: service:tunnelplane_gateway_bytes:rate5m
        eval_time: 10m
        exp_samples:
          - labels: 'service:tunnelplane_gateway_bytes:rate5m{service="pg", direction="to_caller"}'
            value: 20
      - expr: job:tunnelplane_gateway_open_seconds:p99_5m
        eval_time: 10m
        exp_samples:
          - labels: 'job:tunnelplane_gateway_open_seconds:p99_5m{}'
            value: 0.99

  - name: a gateway is down
    interval: 1m
    input_series:
      - series: up{job="tunnelplane-gateway", instance="a"}
        values: 1 1 0x5
      - series: up{job="other"}
        values: 0x7
    alert_rule_test:
      - {alertname: TunnelplaneGatewayDown, eval_time: 3m}
      - alertname: TunnelplaneGatewayDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: tunnelplane-gateway, instance: a, severity: critical}
            exp_annotations:
              summary: The gateway does not answer scrapes. Read its log.

  - name: the broker stays away for more than a moment
    interval: 1m
    input_series:
      - series: tunnelplane_broker_up{instance="a"}
        values: 1 0 1 0 0
    alert_rule_test:
      - {alertname: TunnelplaneBrokerUnavailable, eval_time: 3m}
      - alertname: TunnelplaneBrokerUnavailable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: Opens are refused, as RabbitMQ is down or has an alarm. /readyz says which.

  - name: the registry stays away for more than a moment
    interval: 1m
    input_series:
      - series: tunnelplane_registry_up{instance="a"}
        values: 1 0 1 0 0
    alert_rule_test:
      - {alertname: TunnelplaneRegistryUnavailable, eval_time: 3m}
      - alertname: TunnelplaneRegistryUnavailable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: Logins and opens are refused, as Redis cannot be used. /readyz says why.

  - name: a queue overflows
    interval: 1m
    input_series:
      - series: tunnelplane_broker_errors_total{instance="a", kind="unroutable"}
        values: 0+1x5
      - series: tunnelplane_broker_errors_total{instance="a", kind="rejected"}
        values: 0 0 0 1 1
    alert_rule_test:
      - {alertname: TunnelplaneBrokerQueueFull, eval_time: 2m}
      - alertname: TunnelplaneBrokerQueueFull
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: A gateway's queue overflowed. Move busy services to their callers' gateway.

  - name: the bypass is left off
    interval: 1m
    input_series:
      - series: aether_proxy_local_bypass_total{result="disabled"}
        values: 0+60x40
      - series: aether_proxy_local_bypass_total{result="rmq_fallback"}
        values: 0+60x40
    alert_rule_test:
      - {alertname: TunnelplaneBypassOff, eval_time: 29m}
      - alertname: TunnelplaneBypassOff
        eval_time: 35m
        exp_alerts:
          - exp_labels: {result: disabled, severity: warning}
            exp_annotations:
              summary: All frames take the broker. Set quotas.proxy.local_bypass_enabled and reload.

  - name: opens fail, and denials do not count
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_opens_total{job="j", result="opened"}
        values: 0+50x40
      - series: tunnelplane_gateway_opens_total{job="j", result="denied"}
        values: 0+50x40
      - series: tunnelplane_gateway_opens_total{job="j", result="unavailable"}
        values: 0x20 0+50x19
    alert_rule_test:
      - {alertname: TunnelplaneOpensFailing, eval_time: 20m}
      - alertname: TunnelplaneOpensFailing
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: j, severity: warning}
            exp_annotations:
              summary: Over a tenth of opens find no instance or no quota. The audit log names them.

  - name: a reload fails
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_reloads_total{instance="a", result="applied"}
        values: 0 1 1 1 1
      - series: tunnelplane_gateway_reloads_total{instance="a", result="failed"}
        values: 0 0 0 1 1
    alert_rule_test:
      - {alertname: TunnelplaneReloadFailed, eval_time: 2m}
      - alertname: TunnelplaneReloadFailed
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: The gateway still runs its old file. Run `tunnelplane check` on the new one.

  - name: the audit log's disk fills, and a proxy fails
    interval: 1m
    input_series:
      - series: tunnelplane_audit_failing{instance="a"}
        values: 0 1x8
      - series: tunnelplane_sidecar_proxy_healthy{proxy="bad"}
        values: 1 0x8
      - series: tunnelplane_sidecar_proxy_healthy{proxy="good"}
        values: 1x9
    alert_rule_test:
      - {alertname: TunnelplaneAuditFailing, eval_time: 1m}
      - alertname: TunnelplaneAuditFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: The audit log cannot be written. The gateway's log says why.
      - {alertname: TunnelplaneProxyUnhealthy, eval_time: 5m}
      - alertname: TunnelplaneProxyUnhealthy
        eval_time: 6m
        exp_alerts:
          - exp_labels: {proxy: bad, severity: warning}
            exp_annotations:
              summary: A sidecar cannot use this proxy of its pool. Its log says why.

  - name: a sidecar cannot connect
    interval: 1m
    input_series:
      - series: tunnelplane_sidecar_connected{instance="a"}
        values: 1 0x5
    alert_rule_test:
      - {alertname: TunnelplaneSidecarDisconnected, eval_time: 2m}
      - alertname: TunnelplaneSidecarDisconnected
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: The sidecar has no session with any gateway. Its log says why.

  - name: a certificate has 14 days and 5 minutes left
    interval: 1m
    input_series:
      - series: tunnelplane_certificate_expiry_timestamp_seconds{instance="a"}
        values: 1209900x10
    alert_rule_test:
      - {alertname: TunnelplaneCertificateExpiring, eval_time: 4m}
      - alertname: TunnelplaneCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: A certificate expires within 14 days. Replace its file and send SIGHUP.

  - name: a gateway runs the portable pump
    interval: 1m
    input_series:
      - series: tunnelplane_pump_info{job="tunnelplane-gateway", pump="portable"}
        values: 1x20
      - series: tunnelplane_pump_info{job="tunnelplane-gateway", pump="native"}
        values: 1x20
    alert_rule_test:
      - {alertname: TunnelplanePortablePump, eval_time: 14m}
      - alertname: TunnelplanePortablePump
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: tunnelplane-gateway, pump: portable, severity: info}
            exp_annotations:
              summary: The gateway runs the slower pump. Install a C compiler and OpenSSL's headers, and reinstall.

  - name: a backend is down once no gateway has it healthy
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_backends{instance="a", service="pg", backend="main", health="healthy"}
        values: 0x8
      - series: tunnelplane_gateway_backends{instance="b", service="pg", backend="main", health="healthy"}
        values: 1x3 0x4
    alert_rule_test:
      - {alertname: TunnelplaneBackendDown, eval_time: 4m}
      - alertname: TunnelplaneBackendDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {service: pg, backend: main, severity: critical}
            exp_annotations:
              summary: No instance can reach this backend. Check the database, and the log of its expose.

  - name: one burst of dials fails
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_backend_opens_total{service="pg", backend="main", outcome="opened"}
        values: 0+10x20
      - series: tunnelplane_gateway_backend_opens_total{service="pg", backend="main", outcome="dial_failed"}
        values: 0x9 60x10
    alert_rule_test:
      - {alertname: TunnelplaneDialsFailing, eval_time: 11m}
      - alertname: TunnelplaneDialsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {service: pg, backend: main, severity: critical}
            exp_annotations:
              summary: Over a tenth of opens fail at the dial. `tunnelplane status` shows the cause.

  - name: a service moves to another gateway, and then leaves
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_instances{instance="a", service="pg"}
        values: 1 1 stale
      - series: tunnelplane_gateway_instances{instance="b", service="pg"}
        values: _ _ 1x4 stale
    alert_rule_test:
      - {alertname: TunnelplaneServiceHasNoInstance, eval_time: 8m}
      - alertname: TunnelplaneServiceHasNoInstance
        eval_time: 9m
        exp_alerts:
          - exp_labels: {service: pg, severity: critical}
            exp_annotations:
              summary: The service has left every gateway. Check its expose, and that one's network.

  - name: a hit rate falls, and one that was always low does not count
    interval: 1m
    input_series:
      - series: tunnelplane_gateway_backend_frames_total{service="pg", result="hit"}
        values: 0+600x120 72000x30
      - series: tunnelplane_gateway_backend_frames_total{service="pg", result="rmq_fallback"}
        values: 0x120 600+600x30
      - series: tunnelplane_gateway_backend_frames_total{service="far", result="hit"}
        values: 0x150
      - series: tunnelplane_gateway_backend_frames_total{service="far", result="rmq_fallback"}
        values: 0+600x150
    alert_rule_test:
      - {alertname: TunnelplaneHitRateFalling, eval_time: 130m}
      - alertname: TunnelplaneHitRateFalling
        eval_time: 140m
        exp_alerts:
          - exp_labels: {service: pg, severity: warning}
            exp_annotations:
              summary: More of this service's frames take the broker. Connect it to its callers' gateway.

  - name: a loop lags
    interval: 1m
    input_series:
      - series: tunnelplane_loop_lag_seconds_count{instance="a"}
        values: 0+120x25
      - series: tunnelplane_loop_lag_seconds_sum{instance="a"}
        values: 0x10 30+30x14
    alert_rule_test:
      - {alertname: TunnelplaneLoopLagging, eval_time: 14m}
      - alertname: TunnelplaneLoopLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: Opens and logins wait for this process. Give it more CPU, or add a gateway.
