"""Starts the binary as a rendered pod would. Only its addresses differ."""

import base64
import binascii
import subprocess
from pathlib import PurePosixPath

import pytest
from chart import CLUSTER, MODES, SINGLE, render, workloads
from processes import BOOK, LOSSFOLD, PATIENCE, await_store, lossfold, on_loopback, run_job, start_nats, until

TOKEN = "a-token-for-the-tests"


def nats_credentials():
    """Well formed, which is enough for a NATS server without accounts."""
    seed = b"\x95\x00" + bytes(32)
    seed = base64.b32encode(seed + binascii.crc_hqx(seed, 0).to_bytes(2, "little")).decode().rstrip("=")
    block = "-----BEGIN {0}-----\n{1}\n------END {0}------\n"
    return block.format("NATS USER JWT", "e30.e30.e30") + block.format("USER NKEY SEED", seed)


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    """A folder for each Secret, with a file for each key."""
    home = tmp_path_factory.mktemp("secrets")
    for name in ["tokens", "authority", "certificate", "login"]:
        (home / name).mkdir()
    (home / "tokens/tokens").write_text(f"desk {TOKEN}\n")
    (home / "token").write_text(TOKEN)
    (home / "login/nats.creds").write_text(nats_credentials())
    for details in [
        "-subj /CN=authority -keyout ca.key -out authority/ca.crt",
        (
            "-subj /CN=desk -keyout certificate/tls.key -out certificate/tls.crt -CA authority/ca.crt -CAkey ca.key"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        ),
    ]:
        command = f"openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 {details}"
        subprocess.run(command.split(), cwd=home, check=True, capture_output=True)
    return home


class Pod:
    """Lays out a workload's volumes in a folder that stands for its working directory."""

    def __init__(self, manifests, workload, secrets, folder):
        pod = workload["spec"]["template"]["spec"]
        [self.container] = pod["containers"]
        self.folder = folder
        files = {claim["metadata"]["name"]: {} for claim in workload["spec"].get("volumeClaimTemplates", [])}
        for volume in pod["volumes"]:
            if secret := volume.get("secret"):
                source = secrets / secret["secretName"]
                files[volume["name"]] = {i["path"]: (source / i["key"]).read_text() for i in secret["items"]}
            elif "emptyDir" in volume:
                files[volume["name"]] = {}
            else:
                files[volume["name"]] = manifests[f"ConfigMap/{volume['configMap']['name']}"]["data"]
        self.writable = []
        for mount in self.container["volumeMounts"]:
            place = folder / PurePosixPath(mount["mountPath"]).relative_to(self.container["workingDir"])
            place.mkdir(parents=True)
            self.writable += [] if mount.get("readOnly") else [place]
            for name, text in files[mount["name"]].items():
                (place / name).write_text(text)
        self.laid = set(folder.rglob("*"))

    def start(self, start, environment=None):
        self.server = start([LOSSFOLD, *map(on_loopback, self.container["args"])], self.folder, environment)
        return self.server

    def probes_pass(self):
        for name in ["startupProbe", "livenessProbe", "readinessProbe"]:
            probe = self.container[name]["grpc"]
            assert f"--health-listen=0.0.0.0:{probe['port']}" in self.container["args"]
            lossfold(
                "health", "--server", self.server.address("health checks"), "--service", probe["service"]
            )

    def stop(self):
        assert self.server.stop() == 0
        for path in set(self.folder.rglob("*")) - self.laid - {self.server.log}:
            assert any(path.is_relative_to(place) for place in self.writable), f"{path} is read-only in a pod"


def tls_flags(secrets, *flags):
    files = ["authority/ca.crt", "certificate/tls.crt", "certificate/tls.key"]
    return [f"--{flag}={secrets / file}" for flag, file in zip(flags, files, strict=True)]


@pytest.mark.parametrize("mode", ["single", "open", "mutual-tls"])
def test_one_replica_admits_its_callers_and_keeps_jobs_on_its_volume(mode, start, secrets, tmp_path):
    manifests = render(MODES[mode] | {"settings": {"workers": 1, "queue-length": 100000, "retention": "30d"}})
    pod = Pod(manifests, workloads(manifests)[0], secrets, tmp_path)
    login = {
        "single": [f"--token-file={secrets / 'token'}"],
        "open": [],
        "mutual-tls": tls_flags(secrets, "server-ca", "client-cert", "client-key"),
    }[mode]
    address = pod.start(start).address("gRPC")
    pod.probes_pass()
    job, result = run_job("--server", address, *login)
    assert result["converged"]
    if login:
        stranger = login[:1] if mode == "mutual-tls" else []
        assert lossfold("jobs", "list", "--server", address, *stranger, status=None).returncode != 0
    pod.stop()
    assert job in lossfold("jobs", "list", "--server", pod.start(start).address("gRPC"), *login).stdout


def test_replicas_share_jobs_over_tls_and_stay_ready_without_nats(start, secrets, tmp_path):
    nats, url = start_nats(start, "--tlsverify", *tls_flags(secrets, "tlscacert", "tlscert", "tlskey"))
    access = {"credentialsSecret": "login", "caSecret": "authority", "certSecret": "certificate"}
    manifests = render(CLUSTER | {"nats": {"urls": [url], "replicas": 1, **access}})
    pods = [Pod(manifests, workloads(manifests)[0], secrets, tmp_path / name) for name in "ab"]
    first, second = (
        ["--server", pod.start(start).address("gRPC"), f"--token-file={secrets / 'token'}"] for pod in pods
    )
    for pod in pods:
        await_store(pod.server.address("health checks"))
    job, result = run_job(*first)
    assert result["converged"] and job in lossfold("jobs", "list", *second).stdout

    nats.stop()
    health = ["health", "--server", pods[0].server.address("health checks")]
    until(lambda: lossfold(*health, status=None).returncode == 1, "the loss of NATS to show")
    pods[0].probes_pass()
    lossfold("risk", BOOK, "--rho=0.3", *first)
    for pod in pods:
        pod.stop()


def test_a_pod_of_the_gpu_pool_does_not_run_without_a_gpu(start, secrets, tmp_path):
    manifests = render(MODES["gpu"] | {"nats": {"urls": [start_nats(start)[1]], "replicas": 1}})
    pod = Pod(manifests, manifests["Deployment/risk-lossfold-gpu"], secrets, tmp_path)
    server = pod.start(start, {"CUDA_VISIBLE_DEVICES": ""})
    assert server.child.wait(PATIENCE) == 2 and "no GPU can be used" in server.log.read_text()


def test_an_unknown_setting_stops_the_pod_with_its_name(start, secrets, tmp_path):
    manifests = render(SINGLE | {"settings": {"retension": "30d"}})
    server = Pod(manifests, workloads(manifests)[0], secrets, tmp_path).start(start)
    assert server.child.wait(PATIENCE) == 2 and 'no setting "retension"' in server.log.read_text()
