# Each test has series that must fire its alert, beside similar ones that must not.
rule_files: [../prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: LossfoldAbsent, but not for a server that is there
    interval: 1m
    input_series:
      - series: 'up{job="lossfold"}'
        values: 1x10 stale
      - series: 'up{job="other"}'
        values: 1x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldAbsent", alertstate="firing"}'
        eval_time: 10m
        exp_samples: []
      - expr: 'ALERTS{alertname="LossfoldAbsent", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldAbsent", alertstate="firing", job="lossfold", severity="critical"}'
            value: 1

  - name: LossfoldDown, but not for another job's target, or a short gap
    interval: 1m
    input_series:
      - series: 'up{job="lossfold", instance="a"}'
        values: 0x60
      - series: 'up{job="lossfold", instance="b"}'
        values: 1x7 0 0 0 1x50
      - series: 'up{job="other", instance="c"}'
        values: 0x60
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldDown", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldDown", alertstate="firing", instance="a", job="lossfold", severity="critical"}'
            value: 1

  - name: LossfoldStoreUnavailable, but not for a drain
    interval: 1m
    input_series:
      - series: 'lossfold_ready{instance="a"}'
        values: 0x60
      - series: 'lossfold_ready{instance="b"}'
        values: 1x8 0 0
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldStoreUnavailable", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldStoreUnavailable", alertstate="firing", instance="a", severity="critical"}'
            value: 1

  - name: LossfoldStoreErrors, but not for old errors
    interval: 1m
    input_series:
      - series: 'lossfold_store_errors_total{instance="a"}'
        values: 0x25 1x10
      - series: 'lossfold_store_errors_total{instance="b"}'
        values: 0 3x40
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldStoreErrors", alertstate="firing"}'
        eval_time: 30m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldStoreErrors", alertstate="firing", instance="a", severity="warning"}'
            value: 1

  - name: LossfoldStoreFull, but not for one upload that was too large
    interval: 1m
    input_series:
      - series: 'lossfold_store_full{instance="a"}'
        values: 1x20
      - series: 'lossfold_store_full{instance="b"}'
        values: 0x9 1 0
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldStoreFull", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldStoreFull", alertstate="firing", instance="a", severity="critical"}'
            value: 1

  - name: LossfoldDataLoss, but not for other codes
    interval: 1m
    input_series:
      - series: 'lossfold_requests_total{instance="a", rpc="r", code="DataLoss"}'
        values: _ _ 1 1
      - series: 'lossfold_requests_total{instance="b", rpc="r", code="NotFound"}'
        values: 0+1x5
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldDataLoss", alertstate="firing"}'
        eval_time: 3m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldDataLoss", alertstate="firing", instance="a", severity="critical"}'
            value: 1

  - name: LossfoldCallsFailing, but not for bad input or rare faults, and health checks hide nothing
    interval: 1m
    input_series:
      - series: 'lossfold_requests_total{service="a", rpc="lossfold.v1.R/C", code="Ok"}'
        values: 0+90x30
      - series: 'lossfold_requests_total{service="a", rpc="lossfold.v1.R/C", code="Unavailable"}'
        values: 0+10x30
      - series: 'lossfold_requests_total{service="a", rpc="grpc.health.v1.Health/Check", code="Ok"}'
        values: 0+1000x30
      - series: 'lossfold_requests_total{service="b", rpc="lossfold.v1.R/C", code="InvalidArgument"}'
        values: 0+97x30
      - series: 'lossfold_requests_total{service="b", rpc="lossfold.v1.R/C", code="Internal"}'
        values: 0+3x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldCallsFailing", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldCallsFailing", alertstate="firing", service="a", severity="critical"}'
            value: 1

  - name: LossfoldPanic, but not for a restart
    interval: 1m
    input_series:
      - series: 'lossfold_panics_total{instance="a"}'
        values: 0x5 1x10
      - series: 'lossfold_panics_total{instance="b"}'
        values: 2x5 0x10
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldPanic", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldPanic", alertstate="firing", instance="a", severity="warning"}'
            value: 1

  - name: LossfoldSlowQueue, but not for batch work, or a few slow requests
    interval: 1m
    input_series:
      - series: 'lossfold_queue_duration_seconds_bucket{service="a", priority="interactive", le="1"}'
        values: 0+90x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="a", priority="interactive", le="5"}'
        values: 0+100x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="a", priority="interactive", le="+Inf"}'
        values: 0+100x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="interactive", le="1"}'
        values: 0+97x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="interactive", le="5"}'
        values: 0+100x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="interactive", le="+Inf"}'
        values: 0+100x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="batch", le="1"}'
        values: 0+0x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="batch", le="5"}'
        values: 0+100x30
      - series: 'lossfold_queue_duration_seconds_bucket{service="b", priority="batch", le="+Inf"}'
        values: 0+100x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldSlowQueue", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldSlowQueue", alertstate="firing", service="a", severity="warning"}'
            value: 1

  - name: LossfoldRefusingWork, but not for a burst, or bad tokens
    interval: 1m
    input_series:
      - series: 'lossfold_rejections_total{reason="queue"}'
        values: 0+1x30
      - series: 'lossfold_rejections_total{reason="memory"}'
        values: 0x17 500x10
      - series: 'lossfold_rejections_total{reason="unauthenticated"}'
        values: 0+9x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldRefusingWork", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldRefusingWork", alertstate="firing", reason="queue", severity="warning"}'
            value: 1

  - name: LossfoldJobsStalled, but not for a long job on one replica, quick jobs, or no jobs
    interval: 1m
    input_series:
      - series: 'lossfold_unfinished_jobs{service="a"}'
        values: 5x30
      - series: 'lossfold_busy_workers{service="a"}'
        values: 0x30
      - series: 'lossfold_unfinished_jobs{service="long", instance="1"}'
        values: 1x30
      - series: 'lossfold_unfinished_jobs{service="long", instance="2"}'
        values: 1x30
      - series: 'lossfold_busy_workers{service="long", instance="1"}'
        values: 0x30
      - series: 'lossfold_busy_workers{service="long", instance="2"}'
        values: 4x30
      - series: 'lossfold_unfinished_jobs{service="quick"}'
        values: 5x30
      - series: 'lossfold_busy_workers{service="quick"}'
        values: 0x30
      - series: 'lossfold_ended_jobs_total{service="quick"}'
        values: 0+9x30
      - series: 'lossfold_unfinished_jobs{service="idle"}'
        values: 0x30
      - series: 'lossfold_busy_workers{service="idle"}'
        values: 0x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldJobsStalled", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldJobsStalled", alertstate="firing", service="a", severity="critical"}'
            value: 1

  - name: LossfoldJobsRedelivered, but not for the loss of one replica
    interval: 1m
    input_series:
      - series: 'lossfold_redelivered_jobs_total{service="a"}'
        values: 0+1x50
      - series: 'lossfold_redelivered_jobs_total{service="b"}'
        values: 0x35 8x10
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldJobsRedelivered", alertstate="firing"}'
        eval_time: 40m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldJobsRedelivered", alertstate="firing", service="a", severity="warning"}'
            value: 1

  - name: LossfoldJobsFailing, but not for cancelled jobs, or a few failures
    interval: 1m
    input_series:
      - series: 'lossfold_ended_jobs_total{service="a", state="failed"}'
        values: 0+2x30
      - series: 'lossfold_ended_jobs_total{service="a", state="succeeded"}'
        values: 0+8x30
      - series: 'lossfold_ended_jobs_total{service="b", state="failed"}'
        values: 0+1x30
      - series: 'lossfold_ended_jobs_total{service="b", state="cancelled"}'
        values: 0+19x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldJobsFailing", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldJobsFailing", alertstate="firing", service="a", severity="warning"}'
            value: 1

  - name: LossfoldUnconverged, but not for old results
    interval: 1m
    input_series:
      - series: 'lossfold_unconverged_results_total{service="a"}'
        values: 0x30 1x50
      - series: 'lossfold_unconverged_results_total{service="b"}'
        values: 0 1x80
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldUnconverged", alertstate="firing"}'
        eval_time: 70m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldUnconverged", alertstate="firing", service="a", severity="info"}'
            value: 1

  - name: LossfoldTokensStale, but not for an edit in progress
    interval: 1m
    input_series:
      - series: 'lossfold_tokens_stale{instance="a"}'
        values: 1x20
      - series: 'lossfold_tokens_stale{instance="b"}'
        values: 0x9 1 0
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldTokensStale", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldTokensStale", alertstate="firing", instance="a", severity="warning"}'
            value: 1

  - name: LossfoldCertificatesStale, but not for an edit in progress
    interval: 1m
    input_series:
      - series: 'lossfold_certificates_stale{instance="a"}'
        values: 1x20
      - series: 'lossfold_certificates_stale{instance="b"}'
        values: 0x9 1 0
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldCertificatesStale", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldCertificatesStale", alertstate="firing", instance="a", severity="warning"}'
            value: 1

  - name: LossfoldUnauthenticatedCalls, but not for a stray call, or a limit
    interval: 1m
    input_series:
      - series: 'lossfold_rejections_total{service="a", reason="unauthenticated"}'
        values: 0+12x30
      - series: 'lossfold_rejections_total{service="b", reason="unauthenticated"}'
        values: 0+1x30
      - series: 'lossfold_rejections_total{service="b", reason="queue"}'
        values: 0+60x30
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldUnauthenticatedCalls", alertstate="firing"}'
        eval_time: 20m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldUnauthenticatedCalls", alertstate="firing", service="a", severity="warning"}'
            value: 1

  - name: LossfoldGpuDown, but not for the device beside it
    interval: 1m
    input_series:
      - series: 'lossfold_gpu_up{device="cuda:0"}'
        values: 1 0x20
      - series: 'lossfold_gpu_up{device="cuda:1"}'
        values: 1x20
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldGpuDown", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldGpuDown", alertstate="firing", device="cuda:0", severity="warning"}'
            value: 1

  - name: LossfoldGpuFallbacks, but not for the other causes
    interval: 1m
    input_series:
      - series: 'lossfold_gpu_fallbacks_total{cause="launch"}'
        values: 0x5 1x10
      - series: 'lossfold_gpu_fallbacks_total{cause="lost"}'
        values: 0x20
    promql_expr_test:
      - expr: 'ALERTS{alertname="LossfoldGpuFallbacks", alertstate="firing"}'
        eval_time: 10m
        exp_samples:
          - labels: 'ALERTS{alertname="LossfoldGpuFallbacks", alertstate="firing", cause="launch", severity="warning"}'
            value: 1
