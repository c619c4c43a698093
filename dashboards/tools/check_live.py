"""Starts zshard and Prometheus on loopback, and runs every panel's query under light load."""

import json
import math
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import yaml

from check_files import CONFIG, RULES, alert_rules, read_yaml, require
from dashboard import JSON_PATH

HOST = "127.0.0.1"
PATIENCE_SECONDS = 60
# A proxy in the environment must not be asked for loopback addresses.
HTTP = build_opener(ProxyHandler({}))


@dataclass(frozen=True)
class Query:
    panel: str
    expression: str


def get(address: str, path: str) -> str:
    with HTTP.open(f"http://{address}{path}", timeout=10) as response:
        return str(response.read().decode())


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


@contextmanager
def running(command: list[str], log: Path, ready: Callable[[], object]) -> Iterator[None]:
    """Runs a server from when `ready` stops raising, and shows its output if anything fails."""
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                ready()
                break
            except OSError as error:
                starting = process.poll() is None and time.monotonic() < deadline
                require(starting, f"{command[0]} did not become ready: {error}")
                time.sleep(0.05)
        yield
    except BaseException:
        print(f"--- the end of {log.name}\n{log.read_text()[-1500:]}", file=sys.stderr)
        raise
    finally:
        process.kill()
        process.wait()


def zshard_command(binary: str, port: int, metrics_port: int, work: Path) -> list[str]:
    flags = f"--bind {HOST} --port {port} --metrics-port {metrics_port} --shards 4 --maxmemory 1gb"
    return [binary, *flags.split(), "--dir", str(work)]


def prometheus_command(address: str, instance: str, work: Path) -> list[str]:
    """Uses the shipped config, with only the target and the pace changed."""
    config = read_yaml(CONFIG)
    config["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(RULES)]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [instance]
    (work / CONFIG.name).write_text(yaml.safe_dump(config))
    return [
        "prometheus",
        f"--config.file={work / CONFIG.name}",
        f"--storage.tsdb.path={work / 'tsdb'}",
        f"--web.listen-address={address}",
    ]


def error_kinds(port: int, commands: list[str]) -> list[bytes]:
    """Sends one pipeline on a new connection, and returns the first word of each error reply."""
    with socket.create_connection((HOST, port), timeout=10) as connection:
        connection.sendall("".join(f"{command}\r\n" for command in [*commands, "QUIT"]).encode())
        with connection.makefile("rb") as replies:
            return [reply.split()[0] for reply in replies if reply.startswith(b"-")]


def send_load(port: int) -> None:
    """About 1,000 commands. Each path has its own pipeline, as a mixed one may take one path."""
    pairs = [(key, member) for key in range(32) for member in range(15)]
    for pipeline in (
        [f"ZADD z{key} {member} m{member}" for key, member in pairs],
        [f"ZREVRANK z{key} m{member}" for key, member in pairs],
        [f"ZUNIONSTORE union 2 z{key} z0" for key in range(32)],
        [f"SET brief{key} 1 PX 1" for key in range(32)],
    ):
        errors = error_kinds(port, pipeline)
        require(not errors, f"{pipeline[0]} and the like got {errors[:3]}")
    require(error_kinds(port, ["SADD z0 m"]) == [b"-WRONGTYPE"], "SADD on a sorted set passed")


def panel_queries(instance: str) -> list[Query]:
    return [
        Query(
            panel["title"],
            target["expr"].replace("$instance", instance).replace("$__rate_interval", "1m"),
        )
        for panel in json.loads(JSON_PATH.read_text())["panels"]
        for target in panel.get("targets", [])
    ]


def has_data(prometheus: str, query: Query) -> bool:
    try:
        answer = get(prometheus, "/api/v1/query?" + urlencode({"query": query.expression}))
    except HTTPError as error:
        sys.exit(f"dashboards/check: Prometheus rejects {query}: {error.read().decode()}")
    # The quantile of an empty histogram is NaN, which Grafana draws as nothing.
    return any(
        math.isfinite(float(series["value"][1])) for series in json.loads(answer)["data"]["result"]
    )


def check_metrics_page(page: str) -> None:
    """The page must pass promtool and hold every series that a panel, variable or alert names."""
    linted = subprocess.run(["promtool", "check", "metrics"], input=page, text=True, timeout=60)
    require(linted.returncode == 0, "promtool rejects /metrics")
    sources = JSON_PATH.read_text() + " ".join(rule["expr"] for rule in alert_rules())
    missing = set(re.findall(r"zshard_\w+", sources)) - set(re.findall(r"(?m)^zshard_\w+", page))
    require(not missing, f"/metrics lacks {sorted(missing)}")


def check_queries(prometheus: str, port: int, queries: list[Query]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while queries and time.monotonic() < deadline:
        send_load(port)
        time.sleep(0.5)
        queries = [query for query in queries if not has_data(prometheus, query)]
    empty = "".join(f"\n  {query.panel}: {query.expression}" for query in queries)
    require(not queries, f"these queries return no data:{empty}")


def check_rules_evaluate(prometheus: str) -> None:
    groups = json.loads(get(prometheus, "/api/v1/rules"))["data"]["groups"]
    healthy = {
        rule["name"] for group in groups for rule in group["rules"] if rule["health"] == "ok"
    }
    broken = {rule["alert"] for rule in alert_rules()} - healthy
    require(not broken, f"Prometheus cannot evaluate {sorted(broken)}")


def main(binary: str) -> None:
    port, metrics_port, prometheus_port = free_ports(3)
    instance, prometheus = f"{HOST}:{metrics_port}", f"{HOST}:{prometheus_port}"
    queries = panel_queries(instance)
    with TemporaryDirectory() as directory:
        work = Path(directory)
        zshard = zshard_command(binary, port, metrics_port, work)
        with running(zshard, work / "zshard.txt", lambda: get(instance, "/readyz")):
            check_metrics_page(get(instance, "/metrics"))
            scraper = prometheus_command(prometheus, instance, work)
            with running(scraper, work / "prometheus.txt", lambda: get(prometheus, "/-/ready")):
                check_queries(prometheus, port, queries)
                check_rules_evaluate(prometheus)
            check_metrics_page(get(instance, "/metrics"))
    print(f"/metrics passes, and all {len(queries)} panel queries return data.")


if __name__ == "__main__":
    main(sys.argv[1])
