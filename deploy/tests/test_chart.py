"""What the chart renders, and what it refuses."""

import json
import re
import shutil
import tomllib

import helm_python as helm
import kubernetes_validate
import pytest
import yaml
from chart import CHART, CLUSTER, MODES, ROOT, SINGLE, of_kind, render, workloads

each_mode = pytest.mark.parametrize("values", MODES.values(), ids=MODES)
# The validator has no schemas for these.
CUSTOM = {"ServiceMonitor", "ScaledObject"}


def selects(selector, labels):
    return selector.items() <= labels.items()


def config(manifests, pool="cpu"):
    return tomllib.loads(manifests["ConfigMap/risk-lossfold"]["data"][f"{pool}.toml"])


@each_mode
def test_lint_finds_nothing(values):
    report = helm.lint(CHART, values, strict=True, kube_version="v1.30.0")
    findings = [message["error"] for message in report["messages"]]
    assert not report["errors"] and findings == ["icon is recommended"]


@each_mode
@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_manifests_fit_the_kubernetes_schemas(values, version):
    for manifest in render(values).values():
        if manifest["kind"] not in CUSTOM:
            assert kubernetes_validate.validate(manifest, version, strict=True) == version


@pytest.mark.parametrize(
    ("mode", "kinds"),
    [
        ("single", "NetworkPolicy StatefulSet"),
        ("open", "StatefulSet"),
        ("cluster", "Deployment NetworkPolicy PodDisruptionBudget"),
        ("gpu", "Deployment Deployment NetworkPolicy PodDisruptionBudget"),
        ("autoscaled", "Deployment NetworkPolicy PodDisruptionBudget ScaledObject ServiceMonitor"),
    ],
)
def test_each_mode_has_its_parts(mode, kinds):
    found = [manifest["kind"] for manifest in render(MODES[mode]).values()]
    assert sorted(found) == sorted(["ConfigMap", "Service", "Service", *kinds.split()])


@each_mode
def test_selectors_find_the_pods_of_their_own_release(values):
    manifests = render(values)
    pods = [workload["spec"]["template"]["metadata"]["labels"] for workload in workloads(manifests)]
    stranger = workloads(render(values, "other"))[0]["spec"]["template"]["metadata"]["labels"]
    for own, workload in zip(pods, workloads(manifests), strict=True):
        assert [pod for pod in pods if selects(workload["spec"]["selector"]["matchLabels"], pod)] == [own]
    for manifest in of_kind(manifests, "Service", "PodDisruptionBudget", "NetworkPolicy"):
        selector = manifest["spec"].get("selector") or manifest["spec"]["podSelector"]
        selector = selector.get("matchLabels", selector)
        assert all(selects(selector, pod) for pod in pods) and not selects(selector, stranger)


@each_mode
def test_pods_are_confined_and_outlast_their_drain(values):
    manifests = render(values | {"drainSeconds": 600})
    assert config(manifests)["drain-time"] == "600s"
    for workload in workloads(manifests):
        pod = workload["spec"]["template"]["spec"]
        [container] = pod["containers"]
        wait = container["lifecycle"]["preStop"]["sleep"]["seconds"]
        assert pod["terminationGracePeriodSeconds"] == wait + 600 + 5
        assert pod["securityContext"]["runAsNonRoot"] and not pod["automountServiceAccountToken"]
        assert f"USER {pod['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_services_and_the_policy_lead_to_the_listeners():
    scrapers = [{"namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": "monitoring"}}}]
    manifests = render(CLUSTER | {"networkPolicy": {"scrapers": scrapers}})
    [container] = workloads(manifests)[0]["spec"]["template"]["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert f"--listen=0.0.0.0:{ports['grpc']}" in container["args"]
    assert f"--metrics-listen=0.0.0.0:{ports['metrics']}" in container["args"]
    for service in of_kind(manifests, "Service"):
        assert all(ports[port["targetPort"]] == port["port"] for port in service["spec"]["ports"])
    policy = manifests["NetworkPolicy/risk-lossfold"]["spec"]
    admitted = {port["port"]: rule["from"] for rule in policy["ingress"] for port in rule["ports"]}
    assert admitted == {ports["grpc"]: [{"podSelector": {}}], ports["metrics"]: scrapers}
    assert {port["port"] for rule in policy["egress"] for port in rule["ports"]} == {53, 4222, 4443}


def test_a_single_replica_may_call_nobody():
    policy = render(SINGLE)["NetworkPolicy/risk-lossfold"]["spec"]
    assert "Egress" in policy["policyTypes"] and "egress" not in policy


def test_the_monitor_scrapes_each_pod_once_under_the_labels_that_queries_use():
    manifests = render(MODES["autoscaled"])
    monitor = manifests["ServiceMonitor/risk-lossfold"]
    assert monitor["metadata"]["labels"]["release"] == "monitoring"
    selector = monitor["spec"]["selector"]["matchLabels"]
    [service] = [s for s in of_kind(manifests, "Service") if selects(selector, s["metadata"]["labels"])]
    assert monitor["spec"]["endpoints"][0]["port"] in [port["name"] for port in service["spec"]["ports"]]
    assert service["metadata"]["labels"][monitor["spec"]["jobLabel"]] == "lossfold"
    [trigger] = manifests["ScaledObject/risk-lossfold"]["spec"]["triggers"]
    assert f'namespace="bank", service="{service["metadata"]["name"]}"' in trigger["metadata"]["query"]


def test_an_upgrade_leaves_the_count_to_the_autoscaler():
    manifests = render(MODES["autoscaled"])
    scaler = manifests["ScaledObject/risk-lossfold"]["spec"]
    assert "replicas" not in manifests[f"Deployment/{scaler['scaleTargetRef']['name']}"]["spec"]
    assert (scaler["minReplicaCount"], scaler["maxReplicaCount"]) == (3, 10)


def test_the_gpu_pool_has_its_own_image_nodes_and_device():
    manifests = render(MODES["gpu"] | {"image": SINGLE["image"] | {"tag": "7"}})
    cpu, gpu = (
        manifests[f"Deployment/risk-lossfold{end}"]["spec"]["template"]["spec"] for end in ["", "-gpu"]
    )
    assert cpu["containers"][0]["image"].endswith(":7") and gpu["containers"][0]["image"].endswith(":7-cuda")
    assert gpu["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == 1
    assert (gpu["nodeSelector"], gpu["runtimeClassName"]) == ({"pool": "gpu"}, "nvidia")
    assert not {"nodeSelector", "tolerations", "runtimeClassName"} & cpu.keys()
    assert config(manifests, "gpu") == config(manifests) | {"device": "cuda"}


def test_memory_settings_follow_the_limit_unless_they_are_given():
    values = SINGLE | {"resources": {"limits": {"memory": "1200Mi"}}}
    assert selects({"memory-limit": "800MiB", "cache-limit": "100MiB"}, config(render(values)))
    assert selects({"memory-limit": "4096MiB", "cache-limit": "512MiB"}, config(render(SINGLE)))
    assert config(render(values | {"settings": {"cache-limit": "0B"}}))["cache-limit"] == "0B"


def test_new_settings_restart_the_pods():
    before, after = (workloads(render(SINGLE | {"settings": {"workers": n}}))[0] for n in [1, 2])
    assert before["spec"]["template"] != after["spec"]["template"]


def test_the_longest_release_names_give_distinct_names_that_fit():
    one, other = (render(MODES["gpu"], "r" * 52 + end) for end in "ab")
    assert not one.keys() & other.keys()
    assert max(len(manifest["metadata"]["name"]) for manifest in one.values()) <= 63


def test_the_chart_has_the_version_of_the_binary():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == version


SCALED = MODES["autoscaled"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"auth": SINGLE["auth"]}, "image.repository is empty"),
        ({"image": SINGLE["image"]}, "set auth.tokensSecret"),
        (SINGLE | {"replicas": 2}, "replicas is 2, but only one can use a volume; set nats.urls"),
        (SINGLE | {"gpu": {"replicas": 1}}, "gpu.replicas is 1"),
        (SINGLE | {"autoscaling": SCALED["autoscaling"]}, "only one replica can use a volume"),
        (SINGLE | {"tls": {"clientCaSecret": "ca"}}, "set tls.certSecret"),
        (SINGLE | {"nats": {"caSecret": "ca"}}, "nats.caSecret is ca"),
        (SINGLE | {"nats": {"urls": ["nats://a:1,nats://b:1"]}}, "nats.urls[0] cannot be"),
        (SINGLE | {"nats": {"urls": ["nats://a", "nats://me:word@b"]}}, "nats.urls[1] holds a login"),
        (SINGLE | {"settings": {"drain-time": "1h"}}, "use drainSeconds"),
        (SINGLE | {"resources": {"limits": {"memory": "1.5G"}}}, "resources.limits.memory cannot be 1.5G"),
        (SCALED | {"replicas": 11}, "autoscaling.maxReplicas, which is 10"),
        (SCALED | {"serviceMonitor": {}}, "set serviceMonitor.enabled"),
        (SCALED | {"autoscaling": {"enabled": True}}, "autoscaling.prometheusUrl is empty"),
        (SINGLE | {"replicaCount": 2}, "replicaCount"),
        (SINGLE | {"drainSeconds": "25s"}, "/drainSeconds"),
        (SINGLE | {"settings": {"workers": [1]}}, "/settings/workers"),
        (SINGLE | {"networkPolicy": {"clients": []}}, "/networkPolicy/clients"),
        (CLUSTER | {"nats": CLUSTER["nats"] | {"replicas": 6}}, "/nats/replicas"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(helm.HelmError, match=re.escape(message)):
        render(values)


def stateful_sets(*policies):
    items = [
        {"metadata": {"name": name}, "spec": {"podManagementPolicy": policy}} for name, policy in policies
    ]
    return {"apiVersion": "apps/v1", "items": items}


@pytest.mark.parametrize(
    ("found", "given", "policy"),
    [
        (stateful_sets(), "", "Parallel"),
        (stateful_sets(("other", "OrderedReady")), "", "Parallel"),
        (stateful_sets(("risk-lossfold", "OrderedReady")), "", "OrderedReady"),
        (stateful_sets(("risk-lossfold", "Parallel")), "", "Parallel"),
        ({}, "", None),
        ({}, "Parallel", "Parallel"),
    ],
)
def test_a_new_stateful_set_can_be_rolled_back_and_an_old_one_upgraded(tmp_path, found, given, policy):
    """There is no cluster here, so a copy of the chart has its answer in place of the lookup."""
    template = shutil.copytree(CHART, tmp_path / "chart") / "templates/statefulset.yaml"
    text, count = re.subn(r"lookup .* }}", f"fromJson `{json.dumps(found)}` }}}}", template.read_text())
    template.write_text(text)
    manifests = render(SINGLE | {"podManagementPolicy": given}, path=tmp_path / "chart")
    assert (count, manifests["StatefulSet/risk-lossfold"]["spec"].get("podManagementPolicy")) == (1, policy)


def test_a_gpu_pod_can_write_its_caches_and_a_login_comes_from_its_secret():
    values = MODES["gpu"] | {"nats": CLUSTER["nats"] | {"loginSecret": "login"}}
    pod = render(values)["Deployment/risk-lossfold-gpu"]["spec"]["template"]["spec"]
    [container] = pod["containers"]
    variables = {variable["name"]: variable for variable in container["env"]}
    [writable] = [mount for mount in container["volumeMounts"] if not mount.get("readOnly")]
    assert {"name": writable["name"], "emptyDir": {}} in pod["volumes"]
    for name in ["XDG_CACHE_HOME", "CUDA_CACHE_PATH"]:
        assert variables[name]["value"].startswith(writable["mountPath"])
    assert variables["LOSSFOLD_NATS"]["valueFrom"] == {"secretKeyRef": {"name": "login", "key": "urls"}}


def test_http_and_traces_get_their_ports_only_when_asked_for():
    def ports(values):
        manifests = render(SINGLE | values)
        [container] = workloads(manifests)[0]["spec"]["template"]["spec"]["containers"]
        policy = manifests["NetworkPolicy/risk-lossfold"]["spec"]
        return (
            "--http-listen=0.0.0.0:8080" in container["args"],
            [port["port"] for port in manifests["Service/risk-lossfold"]["spec"]["ports"]],
            [port["port"] for port in policy["ingress"][0]["ports"]],
            [port["port"] for rule in policy.get("egress", []) for port in rule["ports"]],
        )

    assert ports({}) == (False, [50051], [50051], [])
    asked = {"http": {"enabled": True}, "settings": {"otlp-endpoint": "http://collector.monitoring:4317"}}
    assert ports(asked) == (True, [50051, 8080], [50051, 8080], [53, 53, 4317])
