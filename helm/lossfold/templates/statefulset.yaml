{{- if not .Values.nats.urls }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "lossfold.metadata" (list . "") | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  serviceName: {{ include "lossfold.name" . }}-headless
  {{- $found := lookup "apps/v1" "StatefulSet" .Release.Namespace "" }}
  {{- with include "lossfold.podManagementPolicy" (dict "root" . "found" $found) }}
  podManagementPolicy: {{ . }}
  {{- end }}
  {{- include "lossfold.pods" (dict "root" . "pool" "cpu") | nindent 2 }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.volume.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.volume.size }}
{{- end }}
