{{- /* Renders nothing. It refuses what the schema cannot, or cannot explain. */ -}}
{{- with .Values -}}

{{- if not .image.repository -}}
{{- fail "image.repository is empty; build the Dockerfile, push the image and give its name" -}}
{{- end -}}

{{- if not (or .auth.tokensSecret .tls.clientCaSecret .auth.allowUnauthenticated) -}}
{{- fail "auth: anyone who reaches the server could use it; set auth.tokensSecret or tls.clientCaSecret, or else auth.allowUnauthenticated" -}}
{{- end -}}
{{- if and .tls.clientCaSecret (not .tls.certSecret) -}}
{{- fail (printf "tls.clientCaSecret is %s, but client certificates need TLS; set tls.certSecret" .tls.clientCaSecret) -}}
{{- end -}}

{{- if not .nats.urls -}}
{{- if gt (int .replicas) 1 -}}
{{- fail (printf "replicas is %d, but only one can use a volume; set nats.urls, or replicas to 1" (int .replicas)) -}}
{{- end -}}
{{- if .gpu.replicas -}}
{{- fail (printf "gpu.replicas is %d, but a pool gets its jobs through NATS; set nats.urls" (int .gpu.replicas)) -}}
{{- end -}}
{{- if .autoscaling.enabled -}}
{{- fail "autoscaling.enabled is true, but only one replica can use a volume; set nats.urls" -}}
{{- end -}}
{{- range $key, $secret := pick .nats "loginSecret" "credentialsSecret" "caSecret" "certSecret" -}}
{{- if $secret -}}
{{- fail (printf "nats.%s is %s, but no server is named; set nats.urls" $key $secret) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{- range $place, $url := .nats.urls -}}
{{- if contains "@" $url -}}
{{- fail (printf "nats.urls[%d] holds a login, which a ConfigMap would show; use nats.loginSecret, nats.credentialsSecret or nats.certSecret" $place) -}}
{{- end -}}
{{- if not (regexMatch `^(nats|tls)://([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\])(:[1-9][0-9]{0,4})?$` $url) -}}
{{- fail (printf "nats.urls[%d] cannot be %q; give one nats://HOST:PORT or tls://HOST:PORT in each item" $place $url) -}}
{{- end -}}
{{- end -}}

{{- if .autoscaling.enabled -}}
{{- if not .autoscaling.prometheusUrl -}}
{{- fail "autoscaling.prometheusUrl is empty; give the address of the Prometheus that scrapes this release" -}}
{{- end -}}
{{- if not .serviceMonitor.enabled -}}
{{- fail "autoscaling.enabled is true, but nothing scrapes the queue; set serviceMonitor.enabled" -}}
{{- end -}}
{{- if or (lt (int .replicas) 1) (gt (int .replicas) (int .autoscaling.maxReplicas)) -}}
{{- fail (printf "replicas is %d, and autoscaling starts from it; give 1 to autoscaling.maxReplicas, which is %d" (int .replicas) (int .autoscaling.maxReplicas)) -}}
{{- end -}}
{{- end -}}

{{- range $place, $memory := dict "resources" .resources.limits.memory "gpu.resources" .gpu.resources.limits.memory -}}
{{- if not (regexMatch "^([1-9][0-9]{2,}Mi|[1-9][0-9]*Gi)$" (toString $memory)) -}}
{{- fail (printf "%s.limits.memory cannot be %v; give a whole number of Mi or Gi, and at least 100Mi" $place $memory) -}}
{{- end -}}
{{- end -}}

{{- $fixed := "the chart's ports are fixed, so remove it" -}}
{{- $owned := dict
  "listen" $fixed "metrics-listen" $fixed "health-listen" $fixed "http-listen" "use http.enabled"
  "config" "put that file's keys in settings" "data-dir" "use volume" "drain-time" "use drainSeconds"
  "tokens" "use auth.tokensSecret" "allow-unauthenticated" "use auth.allowUnauthenticated"
  "tls-cert" "use tls.certSecret" "tls-key" "use tls.certSecret" "client-ca" "use tls.clientCaSecret"
  "nats" "use nats.urls" "nats-replicas" "use nats.replicas" "nats-credentials" "use nats.credentialsSecret"
  "nats-ca" "use nats.caSecret" "nats-cert" "use nats.certSecret" "nats-key" "use nats.certSecret" -}}
{{- range $key, $value := .settings -}}
{{- if hasKey $owned $key -}}
{{- fail (printf "settings.%s cannot be %v, since the chart sets it; %s" $key $value (get $owned $key)) -}}
{{- end -}}
{{- end -}}

{{- end -}}
