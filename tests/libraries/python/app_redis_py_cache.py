"""redis-py's client-side cache, under a user who may use only some keys."""

import redis
from common import HOST, PORT, run, until
from redis.cache import CacheConfig


def main() -> None:
    admin = redis.Redis(HOST, PORT)
    admin.execute_command("ACL SETUSER app on >secret ~app:* +@all -@dangerous")
    admin.zadd("app:board", {"ada": 1})
    cached = redis.Redis(
        HOST,
        PORT,
        username="app",
        password="secret",
        protocol=3,
        cache_config=CacheConfig(),
    )
    for _ in range(5):
        assert cached.zscore("app:board", "ada") == 1
    assert admin.info("commandstats")["cmdstat_zscore"]["calls"] == 1
    admin.zincrby("app:board", 1, "ada")
    until(lambda: cached.zscore("app:board", "ada") == 2)
    admin.flushall()
    until(lambda: cached.zscore("app:board", "ada") is None)


run(main)
