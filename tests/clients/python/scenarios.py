"""Everyday uses of redis-py, against the server on a loopback port.

Usage: scenarios.py PORT PROTOCOL
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

from redis import Redis, ResponseError, WatchError

WORKERS = 4


def expect(actual: object, expected: object) -> None:
    if actual != expected:
        raise AssertionError(f"got {actual!r}, expected {expected!r}")


def leaderboard(db: Redis) -> None:
    expect(db.zadd("monday", {"ann": 10, "bob": 20, "cat": 5}), 3)
    expect(db.zincrby("tuesday", 12.5, "ann"), 12.5)
    expect(db.zadd("monday", {"bob": 15}, gt=True, ch=True), 0)
    expect(db.zunionstore("week", ["monday", "tuesday"]), 3)
    top = db.zrange("week", 0, 1, desc=True, withscores=True)
    expect([tuple(pair) for pair in top], [(b"ann", 22.5), (b"bob", 20.0)])
    expect(db.zrevrank("week", "cat"), 2)
    expect(db.zmscore("week", ["bob", "nobody"]), [20.0, None])
    expect(dict(db.zscan_iter("week")), {b"ann": 22.5, b"bob": 20.0, b"cat": 5.0})
    expect(db.sadd("friends", "ann", "cat"), 2)
    expect(set(db.smembers("friends")), {b"ann", b"cat"})
    expect(db.zinter({"week": 1, "friends": 0}), [b"cat", b"ann"])
    expect(set(db.scan_iter(match="*day", _type="zset")), {b"monday", b"tuesday"})


def rate_limiter(db: Redis) -> None:
    limit, window = 10, 60

    def is_allowed(request: int, now: float) -> bool:
        with db.pipeline() as transaction:
            transaction.zremrangebyscore("requests", 0, now - window)
            transaction.zadd("requests", {str(request): now})
            transaction.zcard("requests")
            transaction.expire("requests", window)
            return bool(transaction.execute()[2] <= limit)

    with ThreadPoolExecutor(WORKERS) as pool:
        expect(sum(pool.map(is_allowed, range(40), [1000.0] * 40)), limit)
    expect(is_allowed(40, 1059.0), False)
    expect(is_allowed(41, 1061.0), True)
    expect(0 < db.ttl("requests") <= window, True)


def priority_queue(db: Redis) -> None:
    jobs = 200

    def work() -> list[int]:
        """Takes jobs up to the first that is a signal to stop."""
        done: list[int] = []
        while not done or done[-1] < jobs:
            popped = db.bzpopmin(["urgent", "normal"])
            assert popped is not None
            done.append(int(popped[1]))
        return done

    with ThreadPoolExecutor(WORKERS) as pool:
        workers = [pool.submit(work) for _ in range(WORKERS)]
        while db.info("clients")["blocked_clients"] < WORKERS:
            time.sleep(0.005)
        for job in range(jobs + WORKERS):
            is_urgent = job < jobs and job % 3 == 0
            db.zadd("urgent" if is_urgent else "normal", {str(job): job})
        done = sorted(job for worker in workers for job in worker.result())
    expect(done, list(range(jobs + WORKERS)))
    expect(db.bzpopmin("normal", timeout=0.01), None)


def optimistic_update(db: Redis) -> None:
    expect(db.set("stock", 5, nx=True, ex=600), True)
    with db.pipeline() as transaction:
        transaction.watch("stock")  # type: ignore[no-untyped-call]
        db.decr("stock")
        transaction.multi()
        transaction.set("stock", 100)
        try:
            transaction.execute()
        except WatchError:
            expect(db.get("stock"), b"4")
        else:
            raise AssertionError("the transaction ran over a changed key")


def introspection(db: Redis) -> None:
    expect(db.client_setname("scenarios"), True)
    expect("scenarios" in [client["name"] for client in db.client_list()], True)
    expect(db.client_info()["db"], 0)
    expect(db.info()["db0"]["keys"], db.dbsize())
    expect(db.config_get("maxmemory"), {"maxmemory": "0"})
    expect(db.slowlog_reset(), True)
    try:
        db.sadd("week", "ann")
    except ResponseError as error:
        expect(str(error).split()[0], "WRONGTYPE")
    else:
        raise AssertionError("a sorted set took SADD")


def main() -> None:
    port, protocol = map(int, sys.argv[1:])
    db = Redis(host="127.0.0.1", port=port, protocol=protocol)
    leaderboard(db)
    rate_limiter(db)
    priority_queue(db)
    optimistic_update(db)
    introspection(db)


if __name__ == "__main__":
    main()
