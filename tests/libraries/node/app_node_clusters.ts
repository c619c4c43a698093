// The cluster clients of ioredis and node-redis.
import assert from "node:assert/strict";
import { Cluster } from "ioredis";
import { createCluster } from "redis";
import { address, run } from "./common";

run(async () => {
  const io = new Cluster([address]);
  const official = createCluster({ rootNodes: [{ socket: address }] });
  await official.connect();
  for (let day = 0; day < 100; day++) {
    assert.equal(await io.zadd(`day:${day}`, day, "ada"), 1);
    assert.equal(await official.zScore(`day:${day}`, "ada"), day);
  }
  const replies = await io.multi().sadd("{t}a", 1).sadd("{t}b", 2).exec();
  assert.equal(replies?.length, 2);
  assert.equal((await official.sUnion(["{t}a", "{t}b"])).length, 2);
  const heard = new Promise((done) => {
    official.sSubscribe("news", done).then(() => io.spublish("news", "hi"));
  });
  assert.equal(await heard, "hi");
});
