apiVersion: v1
kind: Service
metadata:
  {{- include "lossfold.metadata" (list . "") | nindent 2 }}
spec:
  selector:
    {{- include "lossfold.selector" . | nindent 4 }}
  ports:
    - name: grpc
      port: 50051
      targetPort: grpc
      appProtocol: {{ if .Values.tls.certSecret }}tls{{ else }}kubernetes.io/h2c{{ end }}
    {{- if (.Values.http).enabled }}
    - name: http
      port: 8080
      targetPort: http
      appProtocol: {{ if .Values.tls.certSecret }}tls{{ else }}http{{ end }}
    {{- end }}
