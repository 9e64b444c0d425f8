import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const TIMEOUT_MS = 60_000;

/** A keep-alive HTTP client that does as little as it can, since it shares the machine with the server. */
export async function openClient(url, headers = '') {
  let pending;
  const buffer = Buffer.alloc(2 ** 20);
  const callback = (length) => {
    let chunk = buffer.subarray(0, length);
    if (pending.left === undefined) {
      const end = chunk.indexOf('\r\n\r\n');
      pending.head = chunk.toString('latin1', 0, end);
      pending.left = Number(/content-length: (\d+)/i.exec(pending.head)[1]);
      chunk = chunk.subarray(end + 4);
    }
    pending.chunks?.push(Buffer.from(chunk));
    pending.size += chunk.length;
    if (pending.size === pending.left) pending.resolve(pending);
  };
  const socket = connect({
    port: Number(new URL(url).port),
    host: '127.0.0.1',
    noDelay: true,
    onread: { buffer, callback },
  });
  socket
    .setTimeout(TIMEOUT_MS, () => socket.destroy())
    .on('close', () => pending?.reject(new Error('The connection was closed')));
  await once(socket, 'connect');
  return {
    /** Checks that the answer is a 200. The body is kept only if it is wanted. */
    async get(path, keepBody = false) {
      const answer = await new Promise((resolve, reject) => {
        pending = { resolve, reject, size: 0, left: undefined, head: '', chunks: keepBody ? [] : undefined };
        socket.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n`);
      });
      if (!answer.head.startsWith('HTTP/1.1 200')) assert.fail(answer.head);
      return { head: answer.head, size: answer.size, body: keepBody ? Buffer.concat(answer.chunks) : undefined };
    },
    close: () => socket.destroy(),
  };
}

export async function withClients(url, count, work, headers?) {
  const clients = await Promise.all(Array.from({ length: count }, () => openClient(url, headers)));
  try {
    return await work(clients);
  } finally {
    for (const client of clients) client.close();
  }
}

/**
 * Requests a second. `next` gives a path and the bytes that it must answer with. Every answer's length is checked, and
 * every 64th body is compared.
 */
export function throughput(url, next, { ms = 1500, connections = 32, headers = '' } = {}) {
  const measure = async (clients) => {
    const start = performance.now();
    let count = 0;
    const run = async (client) => {
      while (performance.now() - start < ms) {
        const [path, expected] = next();
        const { size, body } = await client.get(path, count++ % 64 === 0);
        assert.ok(size === expected.length && (!body || body.equals(expected)));
      }
    };
    await Promise.all(clients.map(run));
    return (count * 1000) / (performance.now() - start);
  };
  return withClients(url, connections, measure, headers);
}

/** Latencies in ms at a steady rate. A request is sent on time whether or not earlier ones have been answered. */
export function latencies(url, path, perSecond, count) {
  return withClients(url, 64, async (clients) => {
    const [free, start, answers] = [[...clients], performance.now(), []];
    const ask = async () => {
      const sent = performance.now();
      if (free.length === 0) {
        const another = await openClient(url);
        for (const list of [clients, free]) list.push(another);
      }
      const client = free.shift();
      await client.get(path);
      free.push(client);
      return performance.now() - sent;
    };
    for (let index = 0; index < count; index++) {
      await sleep(Math.max(0, start + (index * 1000) / perSecond - performance.now()));
      answers.push(ask());
    }
    return Promise.all(answers);
  });
}
