// Two socket.io servers share their rooms through the sharded adapter.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { createShardedAdapter } from "@socket.io/redis-adapter";
import { createClient } from "redis";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { address, run } from "./common";

async function start(): Promise<[Server, number]> {
  const publisher = createClient({ socket: address });
  const subscriber = publisher.duplicate();
  await Promise.all([publisher.connect(), subscriber.connect()]);
  const http = createServer();
  const adapter = createShardedAdapter(publisher, subscriber);
  const server = new Server(http, { adapter });
  server.on("connection", (socket) => socket.join("league"));
  await new Promise<void>((done) => http.listen(0, "127.0.0.1", done));
  return [server, (http.address() as AddressInfo).port];
}

run(async () => {
  const [[first], [, port]] = [await start(), await start()];
  const player = io(`http://127.0.0.1:${port}`, { transports: ["websocket"] });
  await new Promise<void>((done) => player.on("connect", done));
  assert.equal((await first.fetchSockets()).length, 1);
  const heard = new Promise((done) => player.on("score", done));
  first.to("league").emit("score", 42);
  assert.equal(await heard, 42);
});
