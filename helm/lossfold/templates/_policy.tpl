{{/*
The StatefulSet's podManagementPolicy. Takes `root`, and `found` as the namespace's list of StatefulSets.

With the default, OrderedReady, a pod that never became ready is not replaced, even after a rollback. But Kubernetes
refuses any change of this field. So one that exists keeps its own, and without a cluster to ask, nothing is said.
*/}}
{{- define "lossfold.podManagementPolicy" -}}
{{- $policy := ternary "Parallel" "" (not (empty .found)) -}}
{{- range .found.items -}}
{{- if eq .metadata.name (include "lossfold.name" $.root) }}{{ $policy = .spec.podManagementPolicy }}{{ end -}}
{{- end -}}
{{- .root.Values.podManagementPolicy | default $policy -}}
{{- end -}}
