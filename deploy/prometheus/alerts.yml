# On Kubernetes, namespace and service tell one release from another. Elsewhere both are empty.
groups:
  - name: lossfold-availability
    rules:
      - alert: LossfoldAbsent
        expr: absent(up{job="lossfold"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no lossfold server.
          action: Check that the pods exist, that Prometheus selects their ServiceMonitor, and that the job is named lossfold.

      - alert: LossfoldDown
        expr: up{job="lossfold"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A server does not answer scrapes.
          action: Read the end of its log, which names a bad setting or a damaged store. If it runs, check metrics-listen and the network policy.

      - alert: LossfoldStoreUnavailable
        # A drain gives 0 too, so keep `for` longer than drain-time.
        expr: lossfold_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A server cannot use its store, and answers only queries that carry their book.
          action: Its log has the cause. Mend the disk, or bring NATS back. The server then recovers by itself.

      - alert: LossfoldStoreErrors
        expr: increase(lossfold_store_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Reads or writes of the store have failed.
          action: Its log has the cause. Check the free space of the disk, or the health and limits of JetStream.

      - alert: LossfoldStoreFull
        expr: lossfold_store_full == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The store has no room, so books and jobs are refused. Reads and deletions still work.
          action: Delete books, shorten the retention, or grow the disk or the limits of JetStream.

      - alert: LossfoldDataLoss
        # The series appears with the first such call, so an increase would miss that one.
        expr: sum without (rpc, code) (lossfold_requests_total{code="DataLoss"}) > 0
        labels: {severity: critical}
        annotations:
          summary: A server has read a damaged record since it started.
          action: Stop the server, keep a copy of the store, check the disk, and restore the last backup.

      - alert: LossfoldCallsFailing
        expr: >
          sum by (namespace, service) (rate(lossfold_requests_total{rpc=~"lossfold.*", code=~"Internal|Unknown|Unavailable|DataLoss"}[5m]))
          / sum by (namespace, service) (rate(lossfold_requests_total{rpc=~"lossfold.*"}[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of calls fail through no fault of the caller.
          action: Find the code on the dashboard. Unavailable points to the store or to restarts, and Internal to a fault that the log locates.

      - alert: LossfoldPanic
        expr: increase(lossfold_panics_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A request failed by a fault in lossfold.
          action: Other requests are not affected. Report the place that the log gives, with the request if you can share it.

  - name: lossfold-capacity
    rules:
      - alert: LossfoldSlowQueue
        expr: >
          histogram_quantile(0.95, sum by (namespace, service, le)
          (rate(lossfold_queue_duration_seconds_bucket{priority="interactive"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One interactive request in twenty waits more than a second for a worker.
          action: If only some replicas are busy, spread the connections. Otherwise add workers or replicas, or send bulk work as batch.

      - alert: LossfoldRefusingWork
        expr: sum by (namespace, service, reason) (rate(lossfold_rejections_total{reason!="unauthenticated"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A limit keeps refusing requests, and the label reason names it.
          action: For queue or memory, add capacity. For calls, jobs or storage, one caller is at its limit. For disk, grow the store.

      - alert: LossfoldJobsStalled
        # With NATS every replica reports the jobs of all.
        expr: >
          max by (namespace, service) (lossfold_unfinished_jobs) > 0
          and sum by (namespace, service) (max_over_time(lossfold_busy_workers[5m])) == 0
          unless sum by (namespace, service) (increase(lossfold_ended_jobs_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Jobs are waiting, but no worker is busy and no job ends.
          action: Check that the store takes writes, and that unread answers have not filled memory-limit. A restart loses no job.

      - alert: LossfoldJobsRedelivered
        expr: sum by (namespace, service) (increase(lossfold_redelivered_jobs_total[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Replicas keep losing the jobs that they have claimed.
          action: Look for pods that were killed for memory or evicted. If there are none, check the link to NATS, or raise claim-time.

  - name: lossfold-results
    rules:
      - alert: LossfoldJobsFailing
        expr: >
          sum by (namespace, service) (increase(lossfold_ended_jobs_total{state="failed"}[15m]))
          / sum by (namespace, service) (increase(lossfold_ended_jobs_total[15m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than a tenth of the jobs that end have failed.
          action: Have their caller run `lossfold jobs list`, and `lossfold jobs wait` on a failed job to see its error.

      - alert: LossfoldUnconverged
        expr: sum by (namespace, service) (increase(lossfold_unconverged_results_total[1h])) > 0
        labels: {severity: info}
        annotations:
          summary: Results have missed their tolerance.
          action: Each states the error that it reached. If that is too large, its caller should raise the time limit.

  - name: lossfold-access
    rules:
      - alert: LossfoldTokensStale
        expr: lossfold_tokens_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The token file has a fault, so removed tokens still work and new ones do not.
          action: Mend the fault that the log names before the server restarts, since it will not start with that file.

      - alert: LossfoldCertificatesStale
        expr: lossfold_certificates_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The TLS files have a fault, so the earlier certificates are still in use.
          action: Mend the fault that the log names before they expire or the server restarts.

      - alert: LossfoldUnauthenticatedCalls
        expr: sum by (namespace, service) (rate(lossfold_rejections_total{reason="unauthenticated"}[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Calls keep coming with a missing or unknown token.
          action: Look for a client that still has a replaced token. If there is none, narrow who can reach the port.

  - name: lossfold-gpu
    rules:
      - alert: LossfoldGpuDown
        expr: lossfold_gpu_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A GPU takes no jobs.
          action: Run `lossfold doctor` there and check the driver. Then restart the server, which does not try the device again by itself.

      - alert: LossfoldGpuFallbacks
        expr: increase(lossfold_gpu_fallbacks_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Jobs failed on a GPU and ran again on the CPU.
          action: For the cause allocation, see what else holds the device's memory. Otherwise run `lossfold doctor`, and report the log's line.
