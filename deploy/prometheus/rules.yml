groups:
  - name: tunnelplane-records
    rules:
      - record: result:aether_proxy_local_bypass:rate5m
        expr: sum by (job, result) (rate(aether_proxy_local_bypass_total[5m]))
      # Absent, not NaN, while no frame moves.
      - record: envelope_type:aether_proxy_local_bypass_hits:ratio_rate5m
        expr: |
          sum by (job, envelope_type) (rate(aether_proxy_local_bypass_total{result="hit"}[5m]))
          / (sum by (job, envelope_type) (rate(aether_proxy_local_bypass_total[5m])) > 0)
      - record: service:tunnelplane_gateway_bytes:rate5m
        expr: sum by (job, service, direction) (rate(tunnelplane_gateway_bytes_total[5m]))
      - record: job:tunnelplane_gateway_open_seconds:p99_5m
        expr: |
          histogram_quantile(0.99, sum by (job, le) (rate(tunnelplane_gateway_open_seconds_bucket[5m])))

  - name: tunnelplane-alerts
    rules:
      - alert: TunnelplaneGatewayDown
        expr: up{job="tunnelplane-gateway"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The gateway does not answer scrapes. Read its log.
      - alert: TunnelplaneBrokerUnavailable
        expr: tunnelplane_broker_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Opens are refused, as RabbitMQ is down or has an alarm. /readyz says which.
      - alert: TunnelplaneRegistryUnavailable
        expr: tunnelplane_registry_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Logins and opens are refused, as Redis cannot be used. /readyz says why.
      - alert: TunnelplaneBrokerQueueFull
        expr: sum without (kind) (increase(tunnelplane_broker_errors_total{kind=~"full|rejected"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A gateway's queue overflowed. Move busy services to their callers' gateway.
      - alert: TunnelplaneBypassOff
        expr: result:aether_proxy_local_bypass:rate5m{result="disabled"} > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: All frames take the broker. Set quotas.proxy.local_bypass_enabled and reload.
      - alert: TunnelplaneOpensFailing
        expr: |
          sum by (job) (rate(tunnelplane_gateway_opens_total{result=~"unavailable|quota"}[5m]))
          / sum by (job) (rate(tunnelplane_gateway_opens_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over a tenth of opens find no instance or no quota. The audit log names them.
      - alert: TunnelplaneBackendDown
        expr: |
          sum by (job, service, backend) (tunnelplane_gateway_backends{health="healthy"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No instance can reach this backend. Check the database, and the log of its expose.
      - alert: TunnelplaneDialsFailing
        expr: |
          sum by (job, service, backend) (rate(tunnelplane_gateway_backend_opens_total{outcome="dial_failed"}[5m]))
          / sum by (job, service, backend) (rate(tunnelplane_gateway_backend_opens_total[5m])) > 0.1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over a tenth of opens fail at the dial. `tunnelplane status` shows the cause.
      - alert: TunnelplaneServiceHasNoInstance
        expr: |
          group by (job, service) (max_over_time(tunnelplane_gateway_instances[6h]))
          unless group by (job, service) (tunnelplane_gateway_instances)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The service has left every gateway. Check its expose, and that one's network.
      - alert: TunnelplaneHitRateFalling
        expr: |
          sum by (job, service) (rate(tunnelplane_gateway_backend_frames_total{result="hit"}[5m]))
          / (sum by (job, service) (rate(tunnelplane_gateway_backend_frames_total[5m])) > 1)
          < sum by (job, service) (rate(tunnelplane_gateway_backend_frames_total{result="hit"}[6h] offset 15m))
          / sum by (job, service) (rate(tunnelplane_gateway_backend_frames_total[6h] offset 15m)) - 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More of this service's frames take the broker. Connect it to its callers' gateway.
      - alert: TunnelplaneLoopLagging
        expr: |
          rate(tunnelplane_loop_lag_seconds_sum[5m]) / rate(tunnelplane_loop_lag_seconds_count[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Opens and logins wait for this process. Give it more CPU, or add a gateway.
      - alert: TunnelplaneReloadFailed
        expr: sum without (result) (increase(tunnelplane_gateway_reloads_total{result="failed"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The gateway still runs its old file. Run `tunnelplane check` on the new one.
      - alert: TunnelplaneAuditFailing
        expr: tunnelplane_audit_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The audit log cannot be written. The gateway's log says why.
      - alert: TunnelplaneProxyUnhealthy
        expr: tunnelplane_sidecar_proxy_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A sidecar cannot use this proxy of its pool. Its log says why.
      - alert: TunnelplaneSidecarDisconnected
        expr: tunnelplane_sidecar_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sidecar has no session with any gateway. Its log says why.
      - alert: TunnelplaneCertificateExpiring
        expr: tunnelplane_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate expires within 14 days. Replace its file and send SIGHUP.
      - alert: TunnelplanePortablePump
        expr: tunnelplane_pump_info{job="tunnelplane-gateway", pump="portable"}
        for: 15m
        labels: {severity: info}
        annotations:
          summary: The gateway runs the slower pump. Install a C compiler and OpenSSL's headers, and reinstall.
