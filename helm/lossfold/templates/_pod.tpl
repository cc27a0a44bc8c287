{{/* A pool's selector and pod template. Takes `root`, and `pool` as cpu or gpu. */}}
{{- define "lossfold.pods" -}}
{{- $values := .root.Values -}}
{{- $own := ternary $values.gpu $values (eq .pool "gpu") -}}
{{- $tag := $values.image.tag | default .root.Chart.AppVersion -}}
{{- if eq .pool "gpu" }}{{ $tag = $values.gpu.imageTag | default (printf "%s-cuda" (splitList "@" $tag | first)) }}{{ end -}}
{{- $secrets := include "lossfold.secrets" .root | fromJson -}}
selector:
  matchLabels:
    {{- include "lossfold.selector" .root | nindent 4 }}
    app.kubernetes.io/component: {{ .pool }}
template:
  metadata:
    labels:
      {{- include "lossfold.labels" .root | nindent 6 }}
      app.kubernetes.io/component: {{ .pool }}
    annotations:
      {{- merge (dict "checksum/config" (include "lossfold.config" . | sha256sum)) $values.podAnnotations | toYaml | nindent 6 }}
  spec:
    automountServiceAccountToken: false
    # The variables of a Service named lossfold would share a prefix with the server's settings.
    enableServiceLinks: false
    # The wait before the signal, the drain, and 5 seconds to exit.
    terminationGracePeriodSeconds: {{ add 5 $values.drainSeconds 5 }}
    securityContext:
      runAsNonRoot: true
      runAsUser: 65532
      runAsGroup: 65532
      fsGroup: 65532
      fsGroupChangePolicy: OnRootMismatch
      seccompProfile:
        type: RuntimeDefault
    {{- with $values.image.pullSecrets }}
    imagePullSecrets:
      {{- range . }}
      - name: {{ quote . }}
      {{- end }}
    {{- end }}
    {{- range $key, $value := pick $own "nodeSelector" "tolerations" "runtimeClassName" }}
    {{- if $value }}
    {{- dict $key $value | toYaml | nindent 4 }}
    {{- end }}
    {{- end }}
    {{- if $values.nats.urls }}
    topologySpreadConstraints:
      {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
      - topologyKey: {{ . }}
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            {{- include "lossfold.selector" $.root | nindent 12 }}
      {{- end }}
    {{- end }}
    containers:
      - name: lossfold
        image: {{ printf "%s:%s" $values.image.repository $tag | quote }}
        workingDir: /lossfold
        # The image has addresses in its environment, which would go before the file's.
        args:
          - serve
          - --config=config/{{ .pool }}.toml
          - --listen=0.0.0.0:50051
          - --health-listen=0.0.0.0:50052
          - --metrics-listen=0.0.0.0:9464
          {{- if ($values.http).enabled }}
          - --http-listen=0.0.0.0:8080
          {{- end }}
        {{- if or $values.nats.loginSecret (eq .pool "gpu") }}
        env:
          {{- with $values.nats.loginSecret }}
          - name: LOSSFOLD_NATS
            valueFrom:
              secretKeyRef: {name: {{ quote . }}, key: urls}
          {{- end }}
          {{- if eq .pool "gpu" }}
          # lossfold keeps its compiled kernels, and the driver those of cuFFT. Nothing else can be written to.
          - {name: XDG_CACHE_HOME, value: /lossfold/cache}
          - {name: CUDA_CACHE_PATH, value: /lossfold/cache/cuda}
          {{- end }}
        {{- end }}
        ports:
          - {name: grpc, containerPort: 50051}
          - {name: health, containerPort: 50052}
          - {name: metrics, containerPort: 9464}
          {{- if ($values.http).enabled }}
          - {name: http, containerPort: 8080}
          {{- end }}
        # The whole store is checked before a port is bound, which may take long.
        startupProbe:
          grpc: {port: 50052, service: live}
          periodSeconds: 2
          timeoutSeconds: 2
          failureThreshold: 900
        livenessProbe:
          grpc: {port: 50052, service: live}
          periodSeconds: 10
          timeoutSeconds: 5
          failureThreshold: 6
        # This name needs no store, so queries that carry their book are answered while NATS is down.
        readinessProbe:
          grpc: {port: 50052, service: lossfold.v1.RiskService}
          periodSeconds: 5
          timeoutSeconds: 5
        # New connections keep coming until every node has heard that the pod is leaving.
        lifecycle:
          preStop:
            sleep: {seconds: 5}
        resources:
          {{- toYaml $own.resources | nindent 10 }}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        terminationMessagePolicy: FallbackToLogsOnError
        volumeMounts:
          - {name: config, mountPath: /lossfold/config, readOnly: true}
          {{- range $folder, $_ := $secrets }}
          - {name: {{ $folder }}, mountPath: /lossfold/{{ $folder }}, readOnly: true}
          {{- end }}
          {{- if not $values.nats.urls }}
          - {name: data, mountPath: /lossfold/data}
          {{- end }}
          {{- if eq .pool "gpu" }}
          - {name: cache, mountPath: /lossfold/cache}
          {{- end }}
    volumes:
      {{- if eq .pool "gpu" }}
      - {name: cache, emptyDir: {}}
      {{- end }}
      - name: config
        configMap:
          name: {{ include "lossfold.name" .root }}
      {{- range $folder, $secret := $secrets }}
      - name: {{ $folder }}
        secret:
          secretName: {{ quote $secret.name }}
          defaultMode: 288 # 0440
          items:
            {{- range $key, $_ := $secret.keys }}
            - {key: {{ $key }}, path: {{ $key }}}
            {{- end }}
      {{- end }}
{{- end -}}
