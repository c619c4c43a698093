"""redis-py's cluster client."""

from common import HOST, PORT, run
from redis.cluster import RedisCluster


def main() -> None:
    cluster = RedisCluster(HOST, PORT)
    with cluster.pipeline() as pipeline:
        for day in range(100):
            pipeline.zadd(f"board:{day}", {"ada": day})
        assert pipeline.execute() == [1] * 100
    assert len(list(cluster.scan_iter("board:*"))) == 100
    cluster.zadd("{week}:1", {"ada": 1})
    assert cluster.zunionstore("{week}:all", ["{week}:1", "{week}:2"]) == 1
    assert cluster.eval("return redis.call('ZCARD', KEYS[1])", 1, "board:7") == 1
    assert cluster.delete(*(f"board:{day}" for day in range(100))) == 100


run(main)
