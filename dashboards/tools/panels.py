"""What the dashboard shows. `SELECTED` in a query stands for the chosen instance."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Stat:
    """One current value."""

    title: str
    description: str
    unit: str
    query: str
    # Text and colour for particular values.
    states: dict[int, tuple[str, str]] = field(default_factory=dict)
    red_from: float | None = None


@dataclass(frozen=True)
class Graph:
    """Values over time, with a query for each legend."""

    title: str
    description: str
    unit: str
    queries: dict[str, str]


def now(series: str) -> str:
    return f"zshard_{series}{{SELECTED}}"


def rate(series: str) -> str:
    return f"rate({now(series)}[$__rate_interval])"


def quantile(share: float, histogram: str, by: str = "le") -> str:
    return f"histogram_quantile({share}, sum by ({by}) ({rate(histogram + '_bucket')}))"


def median_and_tail(histogram: str) -> dict[str, str]:
    return {"p50": quantile(0.5, histogram), "p99": quantile(0.99, histogram)}


COMMANDS = rate("commands_total")
ERRORS = rate("command_errors_total")
BUSY = rate("shard_busy_seconds_total")

HEALTH: list[Stat | Graph] = [
    Stat(
        "Up",
        "Whether the last scrape succeeded.",
        "none",
        'up{job="zshard",SELECTED}',
        states={0: ("Down", "red"), 1: ("Up", "green")},
    ),
    Stat(
        "Data",
        "While it loads, clients get LOADING errors.",
        "none",
        now("loading"),
        states={0: ("Ready", "green"), 1: ("Loading", "orange")},
    ),
    Stat("Uptime", "Time since the process started.", "s", f"time() - {now('start_time_seconds')}"),
    Stat("Commands", "All commands a second.", "ops", f"sum({COMMANDS})"),
    Stat(
        "Failing",
        "The share of commands answered with an error.",
        "percentunit",
        f"sum({ERRORS}) / clamp_min(sum({COMMANDS}), 1e-9)",
        red_from=0.05,
    ),
    Stat("Keys", "Keys in all shards and databases.", "short", f"sum({now('shard_keys')})"),
    Graph(
        "Commands by name",
        "Commands that ran in the interval.",
        "ops",
        {"{{command}}": f"{COMMANDS} > 0"},
    ),
    Graph(
        "Errors",
        "Error replies, in all and for each command that had any.",
        "ops",
        {"all": f"sum({ERRORS})", "{{command}}": f"{ERRORS} > 0"},
    ),
    Graph(
        "Memory",
        "At maxmemory, if it is set, keys are evicted or writes that add data are refused.",
        "bytes",
        {
            "used": now("memory_used_bytes"),
            "resident": now("memory_resident_bytes"),
            "maxmemory": f"{now('memory_max_bytes')} > 0",
        },
    ),
    Graph(
        "CPU",
        "CPU time of all threads; 100% is one core.",
        "percentunit",
        {"CPU": rate("cpu_seconds_total")},
    ),
    Graph(
        "Clients",
        "Blocked clients are waiting in a blocking pop.",
        "short",
        {"connected": now("connected_clients"), "blocked": now("blocked_clients")},
    ),
    Graph(
        "New connections",
        "A high rate suggests clients without a connection pool.",
        "cps",
        {"opened": rate("connections_total"), "refused": rate("refused_connections_total")},
    ),
    Graph(
        "Network",
        "Bytes from and to clients.",
        "Bps",
        {
            "received": rate("network_received_bytes_total"),
            "sent": rate("network_sent_bytes_total"),
        },
    ),
    Graph(
        "Expiry",
        "Keys and members removed at their deadlines.",
        "cps",
        {"keys": rate("expired_keys_total"), "members": rate("expired_members_total")},
    ),
    Graph(
        "Eviction",
        "Keys removed to stay under maxmemory.",
        "cps",
        {"keys": rate("evicted_keys_total")},
    ),
]

SLOWNESS: list[Stat | Graph] = [
    Graph(
        "Command duration",
        "All commands, measured inside the server.",
        "s",
        median_and_tail("command_duration_seconds"),
    ),
    Graph(
        "p99 by command",
        "SLOWLOG GET shows the arguments of slow commands.",
        "s",
        {"{{command}}": f"{quantile(0.99, 'command_duration_seconds', 'le, command')} >= 0"},
    ),
    Graph(
        "Time by command",
        "Seconds spent in each command, each second.",
        "percentunit",
        {"{{command}}": f"{rate('command_duration_seconds_sum')} > 0"},
    ),
    Graph(
        "Reads by path",
        "A snapshot read waits for nobody; a queued one waits for its shard.",
        "ops",
        {"{{path}}": rate("reads_total")},
    ),
    Graph(
        "Coordinated commands",
        "Hash tags keep keys on one shard, which needs no coordination.",
        "ops",
        {"coordinated": rate("coordinated_commands_total")},
    ),
    Graph(
        "Coordinator p99",
        "How long coordinated commands wait for their keys, and take.",
        "s",
        {
            "wait": quantile(0.99, "coordinator_wait_seconds"),
            "duration": quantile(0.99, "coordinator_duration_seconds"),
        },
    ),
]

SHARDS: list[Stat | Graph] = [
    Graph(
        "Threads awake",
        "Few threads run all shards under light load. More are woken when those are saturated.",
        "short",
        {"awake": now("threads_awake"), "shards": f"count({now('shard_keys')})"},
    ),
    Graph(
        "Busy time",
        "One line far above the others is a hot key or hash tag.",
        "percentunit",
        {"shard {{shard}}": BUSY},
    ),
    Graph(
        "Queue wait p99",
        "How long work waits before its shard takes it up.",
        "s",
        {"shard {{shard}}": quantile(0.99, "shard_queue_wait_seconds", "le, shard")},
    ),
    Graph(
        "Queue depth",
        "Work waiting for each shard at the moment of the scrape.",
        "short",
        {"shard {{shard}}": now("shard_queue_depth")},
    ),
    Graph(
        "Keys by shard",
        "Keys that share a hash tag share a shard.",
        "short",
        {"shard {{shard}}": now("shard_keys")},
    ),
    Graph(
        "Versions published",
        "New versions of keys made visible to snapshot readers.",
        "cps",
        {"shard {{shard}}": rate("versions_published_total")},
    ),
    Graph(
        "Keys in use",
        "Held by coordinated commands, awaited by blocking pops, or watched.",
        "short",
        {
            "held, shard {{shard}}": now("shard_held_keys"),
            "awaited": now("awaited_keys"),
            "watched": now("watched_keys"),
        },
    ),
]

SAFETY: list[Stat | Graph] = [
    Stat(
        "Log",
        "While the log is failing, writes are refused. Off: only dumps keep data.",
        "none",
        f"{now('log_enabled')} * (1 + {now('log_healthy')})",
        states={0: ("Off", "orange"), 1: ("Failing", "red"), 2: ("Healthy", "green")},
    ),
    Stat(
        "Since last save",
        "Time since the moment that LASTSAVE reports.",
        "s",
        f"time() - {now('last_save_timestamp_seconds')}",
    ),
    Stat(
        "Unsaved changes",
        "Changes since the last dump. The log, if on, has them.",
        "short",
        now("unsaved_changes"),
    ),
    Graph(
        "Log sync",
        "With appendfsync always, every write waits for a sync.",
        "s",
        median_and_tail("log_sync_duration_seconds"),
    ),
    Graph("Log size", "It drops at each compaction.", "bytes", {"log": now("log_size_bytes")}),
    Graph(
        "Failures",
        "Anything above zero needs a look at the disk and the server's output.",
        "cps",
        {name: rate(f"{name}_failures_total") for name in ("log", "compaction", "save")},
    ),
]

REPLICATION: list[Stat | Graph] = [
    Stat(
        "Role",
        "If the link is stopped, INFO replication names what the primary sent.",
        "none",
        f"{now('replica')} + {now('replication_link_up')} + 2 * {now('replication_syncing')}"
        f" + ignoring (cause) 3 * {now('replication_link_stopped')}",
        states={
            0: ("Primary", "green"),
            1: ("Replica, link down", "red"),
            2: ("Replica", "green"),
            3: ("Replica, syncing", "orange"),
            4: ("Replica, link stopped", "red"),
        },
    ),
    Stat("Replicas", "Those that have their dump and follow.", "short", now("replicas")),
    Stat(
        "Longest silence",
        "Replicas speak each second, and an idle primary every ten.",
        "s",
        now("replication_silence_seconds"),
        red_from=30,
    ),
    Graph(
        "Lag",
        "What the slowest replica has not confirmed. Beyond the backlog, it cannot resume.",
        "bytes",
        {"lag": now("replication_lag_bytes"), "backlog": now("replication_backlog_bytes")},
    ),
    Graph(
        "Replicated writes",
        "A replica that keeps up has the rate of its primary.",
        "Bps",
        {"history": f"clamp_min(deriv({now('replication_offset_bytes')}[$__rate_interval]), 0)"},
    ),
    Graph(
        "Syncs",
        "Full syncs that repeat call for a larger backlog or output limit.",
        "cps",
        {
            "served, {{kind}}": rate("replication_syncs_served_total"),
            "taken, {{kind}}": rate("replication_syncs_taken_total"),
            "link failures": rate("replication_link_failures_total"),
        },
    ),
]

MESSAGES: list[Stat | Graph] = [
    Graph(
        "Subscriptions",
        "Clients that subscribe, and what they subscribe to.",
        "short",
        {
            "clients": now("pubsub_clients"),
            "channels": now("pubsub_channels"),
            "patterns": now("pubsub_patterns"),
        },
    ),
    Graph(
        "Messages",
        "One for each receiver.",
        "cps",
        {"queued": rate("pubsub_messages_total")},
    ),
    Graph(
        "Slow readers closed",
        "Clients that passed client-output-buffer-limit.",
        "cps",
        {"closed": rate("output_limit_disconnections_total")},
    ),
    Graph(
        "Client-side caches",
        "At tracking-table-max-keys, clients are told to drop keys that have not changed.",
        "short",
        {"clients": now("tracking_clients"), "keys": now("tracked_keys")},
    ),
    Graph(
        "Refused by access rules",
        "ACL LOG says who was refused what.",
        "cps",
        {"{{reason}}": rate("access_denials_total")},
    ),
]

CLUSTER: list[Stat | Graph] = [
    Graph(
        "Slots",
        "While any is failed or unassigned, the cluster is down.",
        "short",
        {
            "{{state}}": now("cluster_slots"),
            "own": now("cluster_own_slots"),
            "moving": now("cluster_moving_slots"),
        },
    ),
    Graph(
        "Nodes",
        "Those that this node knows, and whether they answer.",
        "short",
        {"{{state}}": now("cluster_nodes")},
    ),
    Graph(
        "Redirects",
        "MOVED should stop soon after a move or a failover.",
        "cps",
        {"{{code}}": rate("cluster_redirects_total")},
    ),
]

# Each section's title, and how many graphs go side by side in it.
SECTIONS = [
    ("Is it healthy?", 4, HEALTH),
    ("What is slow?", 3, SLOWNESS),
    ("Is one shard hot?", 3, SHARDS),
    ("Is my data safe?", 3, SAFETY),
    ("Do the replicas keep up?", 3, REPLICATION),
    ("Are clients served?", 3, MESSAGES),
    ("Is the cluster whole?", 3, CLUSTER),
]
