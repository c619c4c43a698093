"""Checks that need no server: the dashboard's JSON, the Prometheus files and provisioning."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import yaml
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from dashboard import JSON_PATH, ROOT, build, encode

PROMETHEUS = ROOT / "prometheus"
CONFIG = PROMETHEUS / "prometheus.yml"
RULES = PROMETHEUS / "zshard.rules.yml"
RULE_TESTS = PROMETHEUS / "zshard.rules.test.yml"


def require(holds: bool, complaint: str) -> None:
    if not holds:
        sys.exit(f"dashboards/check: {complaint}")


def read_yaml(path: Path) -> dict[str, Any]:
    return dict(yaml.safe_load(path.read_text()))


def alert_rules() -> list[dict[str, Any]]:
    return [rule for group in read_yaml(RULES)["groups"] for rule in group["rules"]]


def check_dashboard() -> None:
    text = JSON_PATH.read_text()
    require(text == encode(build()), f"{JSON_PATH.name} is stale: run dashboards/check --write")
    # Decoding drops whatever Grafana's model lacks, so a faithful round trip shows it has all.
    register_default_plugins()
    decoded = Dashboard.from_json(json.loads(text))
    require(encode(decoded) == text, f"{JSON_PATH.name} does not fit Grafana's dashboard model")


def check_prometheus() -> None:
    for verb, noun, path in [
        ("check", "config", CONFIG),
        ("check", "rules", RULES),
        ("test", "rules", RULE_TESTS),
    ]:
        status = subprocess.run(["promtool", verb, noun, path], timeout=60).returncode
        require(status == 0, f"promtool rejects {path}")
    tested = {
        case["alertname"]
        for test in read_yaml(RULE_TESTS)["tests"]
        for case in test["alert_rule_test"]
        if case["exp_alerts"]
    }
    untested = {rule["alert"] for rule in alert_rules()} - tested
    require(not untested, f"no test makes these alerts fire: {sorted(untested)}")


def check_provisioning() -> None:
    provisioning = ROOT / "grafana" / "provisioning"
    (provider,) = read_yaml(provisioning / "dashboards" / "zshard.yml")["providers"]
    require(
        provider["options"]["path"] in (ROOT / "README.md").read_text(),
        "the README does not name the folder that Grafana loads the dashboard from",
    )
    (source,) = read_yaml(provisioning / "datasources" / "prometheus.yml")["datasources"]
    require(
        source["jsonData"]["timeInterval"] == read_yaml(CONFIG)["global"]["scrape_interval"],
        "the data source's timeInterval differs from scrape_interval",
    )


if __name__ == "__main__":
    check_dashboard()
    check_prometheus()
    check_provisioning()
    print("The dashboard, Prometheus files and provisioning files pass.")
