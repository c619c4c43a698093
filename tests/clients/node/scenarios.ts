// Everyday uses of ioredis, against the server on a loopback port.
// Usage: node scenarios.js PORT

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";

const WORKERS = 4;

function connect(): Redis {
  const db = new Redis(Number(process.argv[2]), "127.0.0.1");
  // ioredis would otherwise reconnect, and hide the fault.
  db.on("error", (error: Error) => assert.fail(error));
  return db;
}

function upTo(count: number): number[] {
  return [...Array(count).keys()];
}

async function leaderboard(db: Redis): Promise<void> {
  assert.equal(await db.zadd("board", 10, "ann", 20, "bob", 5, "cat"), 3);
  assert.equal(Number(await db.zincrby("board", 12.5, "ann")), 22.5);
  assert.deepEqual(await db.zrevrange("board", 0, 1), ["ann", "bob"]);
  assert.equal(await db.zrevrank("board", "cat"), 2);
  assert.equal(await db.zscore("board", "nobody"), null);
  const keys: string[][] = await db.scanStream({ match: "b*" }).toArray();
  assert.deepEqual(keys.flat(), ["board"]);
  await assert.rejects(db.sadd("board", "ann"), /WRONGTYPE/);
}

async function rateLimiter(db: Redis): Promise<void> {
  const [limit, window] = [10, 60];
  async function isAllowed(request: number, now: number): Promise<boolean> {
    const results = await db
      .multi()
      .zremrangebyscore("requests", 0, now - window)
      .zadd("requests", now, request)
      .zcard("requests")
      .expire("requests", window)
      .exec();
    return Number(results?.[2]?.[1]) <= limit;
  }
  const burst = await Promise.all(upTo(40).map((n) => isAllowed(n, 1000)));
  assert.equal(burst.filter(Boolean).length, limit);
  assert.equal(await isAllowed(40, 1059), false);
  assert.equal(await isAllowed(41, 1061), true);
}

async function priorityQueue(db: Redis): Promise<void> {
  const jobs = 200;
  // Takes jobs up to the first that is a signal to stop.
  async function work(): Promise<number[]> {
    const worker = connect();
    const done: number[] = [];
    while ((done.at(-1) ?? 0) < jobs) {
      const popped = await worker.bzpopmin("urgent", "normal", 0);
      done.push(Number(popped?.[1]));
    }
    await worker.quit();
    return done;
  }
  const workers = upTo(WORKERS).map(work);
  while (!(await db.info("clients")).includes(`blocked_clients:${WORKERS}`)) {
    await sleep(5);
  }
  for (const job of upTo(jobs + WORKERS)) {
    await db.zadd(job < jobs && job % 3 === 0 ? "urgent" : "normal", job, job);
  }
  const done = (await Promise.all(workers)).flat().sort((a, b) => a - b);
  assert.deepEqual(done, upTo(jobs + WORKERS));
}

const db = connect();
await leaderboard(db);
await rateLimiter(db);
await priorityQueue(db);
await db.quit();
