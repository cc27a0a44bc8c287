"""Renders the chart with Helm's own engine."""

from pathlib import Path

import helm_python as helm
import yaml

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "helm/lossfold"

SINGLE = {"image": {"repository": "registry.example.com/lossfold"}, "auth": {"tokensSecret": "tokens"}}
CLUSTER = SINGLE | {"replicas": 3, "nats": {"urls": ["nats://a.example.com", "tls://b.example.com:4443"]}}
MODES = {
    "single": SINGLE,
    "open": SINGLE | {"auth": {"allowUnauthenticated": True}, "networkPolicy": {"enabled": False}},
    "mutual-tls": SINGLE
    | {
        "image": {"repository": "registry.example.com/lossfold", "tag": "1", "pullSecrets": ["registry"]},
        "auth": {},
        "tls": {"certSecret": "certificate", "clientCaSecret": "authority"},
        "volume": {"size": "1Ti", "storageClass": "fast"},
        "podAnnotations": {"example.com/owner": "risk"},
        "nodeSelector": {"pool": "risk"},
        "tolerations": [{"key": "risk", "operator": "Exists"}],
    },
    "cluster": CLUSTER,
    "gpu": CLUSTER | {"gpu": {"replicas": 2, "runtimeClassName": "nvidia", "nodeSelector": {"pool": "gpu"}}},
    "autoscaled": CLUSTER
    | {
        "serviceMonitor": {"enabled": True, "labels": {"release": "monitoring"}},
        "autoscaling": {"enabled": True, "prometheusUrl": "http://prometheus.example.com"},
    },
}


def render(values, release="risk", path=CHART):
    """The manifests by kind and name, such as `Service/risk-lossfold`."""
    with helm.Chart.load(path) as chart:
        chart.validate_schema(chart.merge_values(values))
        files = chart.render(values, name=release, namespace="bank")
    texts = [text for name, text in files.items() if name.endswith(".yaml")]
    manifests = [manifest for text in texts for manifest in yaml.safe_load_all(text) if manifest]
    named = {f"{manifest['kind']}/{manifest['metadata']['name']}": manifest for manifest in manifests}
    assert len(named) == len(manifests), "two manifests share a name"
    return named


def of_kind(manifests, *kinds):
    return [manifest for manifest in manifests.values() if manifest["kind"] in kinds]


def workloads(manifests):
    return of_kind(manifests, "StatefulSet", "Deployment")
