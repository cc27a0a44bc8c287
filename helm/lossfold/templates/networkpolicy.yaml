{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "lossfold.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "lossfold.selector" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  # Probes come from the pod's own node, which no policy shuts out.
  ingress:
    - ports:
        - {protocol: TCP, port: 50051}
        {{- if (.Values.http).enabled }}
        - {protocol: TCP, port: 8080}
        {{- end }}
      from:
        {{- toYaml .Values.networkPolicy.clients | nindent 8 }}
    - ports:
        - {protocol: TCP, port: 9464}
      from:
        {{- toYaml .Values.networkPolicy.scrapers | nindent 8 }}
  {{- $ports := list }}
  {{- range .Values.nats.urls }}
  {{- $ports = append $ports (regexFind ":[0-9]+$" . | trimPrefix ":" | default "4222") }}
  {{- end }}
  {{- with get .Values.settings "otlp-endpoint" }}
  {{- $usual := hasPrefix "https" . | ternary "443" "80" }}
  {{- $ports = append $ports (regexFind ":[0-9]+" . | trimPrefix ":" | default $usual) }}
  {{- end }}
  {{- if $ports }}
  egress:
    - ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
        {{- range uniq $ports }}
        - {protocol: TCP, port: {{ . }}}
        {{- end }}
  {{- end }}
{{- end }}
