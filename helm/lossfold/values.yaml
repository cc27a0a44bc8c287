image:
  # Required: where you pushed the image.
  repository: ""
  # Empty means the chart's appVersion.
  tag: ""
  # Names of Secrets for the registry.
  pullSecrets: []

# More than one needs nats.urls.
replicas: 1

# How long calls and jobs may go on when a pod is stopped. Its grace period is 10 seconds longer.
drainSeconds: 25

# Keys of the server's configuration file, such as `retention: 30d`. `lossfold serve --help` lists them.
settings: {}

# The server has a worker for each CPU of the limit. Unless settings says otherwise, memory-limit is
# two thirds of the memory limit and cache-limit a twelfth. Requests default to the limits.
resources:
  limits:
    cpu: 4
    memory: 6Gi

# Required: tokensSecret, tls.clientCaSecret or allowUnauthenticated.
auth:
  # A Secret whose key `tokens` is the token file.
  tokensSecret: ""
  allowUnauthenticated: false

tls:
  # A Secret with tls.crt and tls.key.
  certSecret: ""
  # A Secret with ca.crt. Callers must then show a certificate that it has signed.
  clientCaSecret: ""

http:
  # Also answer HTTP on port 8080, with the same TLS and authentication.
  enabled: false

# The store of a single replica. It is not made with NATS, and Helm cannot change it later.
volume:
  size: 50Gi
  # Empty means the cluster's default.
  storageClass: ""

# Of the single replica. Parallel lets a rollback replace a pod that never became ready. Empty means Parallel for a new
# installation, and otherwise what it has, since Kubernetes refuses a change. `helm template` cannot tell, so set it there.
podManagementPolicy: ""

nats:
  # Such as nats://nats.messaging:4222. With any, books and jobs live in JetStream.
  urls: []
  # How many NATS servers keep each book and job.
  replicas: 3
  # A Secret whose key `urls` has the same URLs with their password or token, with commas between them.
  loginSecret: ""
  # A Secret with nats.creds.
  credentialsSecret: ""
  # A Secret with ca.crt, to check the servers by.
  caSecret: ""
  # A Secret with tls.crt and tls.key, to show them.
  certSecret: ""

networkPolicy:
  enabled: true
  # NetworkPolicy peers that may make calls, and that may read the metrics. The default is this namespace.
  clients:
    - podSelector: {}
  scrapers:
    - podSelector: {}

podAnnotations: {}
nodeSelector: {}
tolerations: []

# More replicas, each with a GPU. They need nats.urls.
gpu:
  replicas: 0
  # The image built with `--target cuda`. Empty means the other replicas' tag with -cuda after it.
  imageTag: ""
  runtimeClassName: ""
  resources:
    limits:
      cpu: 4
      memory: 6Gi
      nvidia.com/gpu: 1
  nodeSelector: {}
  tolerations:
    - key: nvidia.com/gpu
      operator: Exists
      effect: NoSchedule

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  # The labels by which your Prometheus selects its monitors.
  labels: {}

# Scales from `replicas` up to maxReplicas. Needs KEDA, nats.urls and the ServiceMonitor.
autoscaling:
  enabled: false
  maxReplicas: 10
  # Unfinished jobs and waiting interactive requests for each replica.
  queuePerReplica: 8
  # Such as http://prometheus-operated.monitoring:9090.
  prometheusUrl: ""
