"""A real Prometheus scrapes loaded servers, and is asked every query that we ship."""

import json
import re
import shutil
import urllib.error
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from chart import MODES, ROOT, render
from processes import BOOK, LOSSFOLD, PATIENCE, await_store, lossfold, run_job, start_nats, until

PROMETHEUS = ROOT / "deploy/prometheus"
GROUPS = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"]
ALERTS = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/lossfold.json").read_text())
TARGETS = {
    f"{panel['title']} {target['refId']}": target
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", [])
}
DECLARED = set(re.findall(r'"(lossfold_\w+)",', (ROOT / "crates/server/src/prometheus.rs").read_text()))

# The load brings no GPU, no TLS and no job large enough to split. These names are only held against DECLARED.
UNSAMPLED = re.compile(r"lossfold_(gpu_(?!fallbacks)|shared_pieces|certificates_stale)")
# Nor does it damage a store or fail a job. Here the metric must have samples, but not with these labels.
UNPROVOKED = {'{code="DataLoss"}', '{state="failed"}'}


class Prometheus:
    def __init__(self, address):
        self.address = address
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with self.opener.open(url, timeout=PATIENCE) as reply:
                return json.load(reply)["data"]
        except urllib.error.HTTPError as error:
            pytest.fail(f"{parameters}: {error.read().decode()}")

    def query(self, query):
        for variable, value in {"$namespace": ".*", "$service": ".*", "$__rate_interval": "1m"}.items():
            query = query.replace(variable, value)
        return self.get("query", query=query)["result"]

    def await_scrapes(self):
        """Returns when each server has been scraped twice more, which is what a rate needs."""
        count = "min(count_over_time(up[1h]))", "max(count_over_time(up[1h]))"
        most = int(until(lambda: self.query(count[1]), "a scrape")[0]["value"][1])
        until(lambda: self.query(f"{count[0]} > {most + 2} and count(up == 1) == 2"), "more scrapes")


def load(server, token, folder):
    client = ["--server", server, f"--token-file={token}"]
    book = folder / "book.csv"
    book.write_text(lossfold("sample", "--names=500").stdout)
    with ThreadPoolExecutor(4) as callers:
        list(callers.map(lambda n: lossfold("risk", book, f"--pd-scale=0.{1 + n % 6}", *client), range(12)))
    run_job(*client)
    lossfold("risk", BOOK, "--rho=0.3", "--server", server, status=None)
    lossfold("jobs", "cancel", "no-such-job", *client, status=None)
    drc, limits = ROOT / "examples/drc", folder / "limits.csv"
    limits.write_text("group,limit\n,1\n")
    lossfold("books", "upload", drc / "today.csv", "--name=trading", "--as-of=2026-12-18", *client)
    lossfold("drc", "--book=trading", "--approach=standardised", "--limits", limits, *client, status=4)
    lossfold("books", "apply", "trading", drc / "trade.csv", *client)
    large = folder / "large.csv"
    large.write_text(lossfold("sample", "--names=5000").stdout)
    return lossfold("books", "upload", large, *client, status=None)


@pytest.fixture(scope="module")
def prometheus(start, tmp_path_factory):
    """Watches one server with a volume, as in Compose, and one on NATS, labelled as in Kubernetes."""
    folder = tmp_path_factory.mktemp("prometheus")
    token = folder / "token"
    token.write_text("a-token-for-the-tests")
    (folder / "tokens").write_text(f"desk {token.read_text()}\n")
    serve = [LOSSFOLD, "serve", "--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0", "--workers=1"]
    serve += [f"--tokens={folder / 'tokens'}", "--storage-limit=64KiB"]
    single, replica = start([*serve, "--data-dir=data"]), start([*serve, f"--nats={start_nats(start)[1]}"])
    await_store(replica.address("gRPC"))

    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "1s"}
    release = {"namespace": "bank", "service": "risk-lossfold-headless"}
    config["scrape_configs"][0]["static_configs"] = [
        {"targets": [single.address("metrics")]},
        {"targets": [replica.address("metrics")], "labels": release},
    ]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(PROMETHEUS / "alerts.yml", folder)
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]
    process = start(["prometheus", *flags], folder)
    process.logged("(Server is ready)")
    prometheus = Prometheus(process.logged(r'msg="Listening on".* address=(\S+)\s'))

    for _ in range(2):
        assert "storage" in load(single.address("gRPC"), token, folder).stderr
        load(replica.address("gRPC"), token, folder)
        prometheus.await_scrapes()
    return prometheus


def selectors(query):
    """The metrics of a query with their matchers. Each must be one that the server declares."""
    found = re.findall(r"(lossfold_\w+|\bup)(\{[^}]*\})?", query)
    assert found
    for name, _ in found:
        assert re.sub(r"(?<=_seconds)_(bucket|sum|count)$", "", name) in DECLARED | {"up"}
    return found


@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_a_panel_has_data_and_the_labels_of_its_legend(prometheus, target):
    selectors(target["expr"])
    series = prometheus.query(target["expr"])
    assert series or UNSAMPLED.search(target["expr"])
    for one in series:
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= one["metric"].keys()


def test_the_dashboard_finds_the_release(prometheus):
    found = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        found[variable["name"]] = {one["metric"].get(label) for one in prometheus.query(selector)} - {None}
    assert found == {"namespace": {"bank"}, "service": {"risk-lossfold-headless"}}


@pytest.mark.parametrize("rule", ALERTS.values(), ids=ALERTS)
def test_an_alert_reads_series_that_exist(prometheus, rule):
    prometheus.query(rule["expr"])
    for name, matchers in selectors(rule["expr"]):
        provoked = matchers not in UNPROVOKED and "Internal" not in matchers
        assert prometheus.query(name + (matchers if provoked else "")) or UNSAMPLED.match(name)


def test_prometheus_evaluates_every_rule_and_sound_servers_raise_nothing_critical(prometheus):
    def evaluated():
        rules = [rule for group in prometheus.get("rules")["groups"] for rule in group["rules"]]
        return all(rule["health"] != "unknown" for rule in rules) and rules

    assert {rule["name"]: rule["health"] for rule in until(evaluated, "rules")} == dict.fromkeys(ALERTS, "ok")
    for name, rule in ALERTS.items():
        assert rule["labels"]["severity"] != "critical" or not prometheus.query(rule["expr"]), name


def test_the_autoscaler_gets_one_number(prometheus):
    [trigger] = render(MODES["autoscaled"])["ScaledObject/risk-lossfold"]["spec"]["triggers"]
    assert len(prometheus.query(trigger["metadata"]["query"])) == 1


def test_every_alert_says_what_to_do_and_has_a_rule_test():
    tests = (ROOT / "deploy/tests/alerts.yml").read_text()
    assert set(re.findall(r'alertname="(\w+)"', tests)) == ALERTS.keys()
    assert all(rule["annotations"].keys() == {"summary", "action"} for rule in ALERTS.values())
