import { once } from 'node:events';
import { Agent, createServer as createHttpServer, request } from 'node:http';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { perTest } from './cleanup.ts';

/** A place where the code under test stops until the test lets it on. */
export function gate() {
  let open;
  let arrive;
  const opened = new Promise((resolve) => (open = resolve));
  const reached = new Promise((resolve) => (arrive = resolve));
  perTest.add(open);
  return {
    open,
    reached,
    pass() {
      arrive();
      return opened;
    },
  };
}

/** Holds the next call of `object[method]` at a gate: before the real call, or between it and its caller. */
export function holdNext(object, method, when: 'before' | 'after') {
  const held = gate();
  const original = object[method];
  object[method] = async function (...args) {
    object[method] = original;
    if (when === 'before') await held.pass();
    const result = await original.apply(this, args);
    if (when === 'after') await held.pass();
    return result;
  };
  return held;
}

export async function listen(server, cleanup = perTest) {
  const sockets = new Set();
  server.on('connection', (socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cleanup.add(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return server.address().port;
}

export async function serve(handler, cleanup = perTest) {
  return `http://127.0.0.1:${await listen(createHttpServer(handler), cleanup)}`;
}

export const BROWSER = { headers: { accept: 'image/avif,image/webp,image/apng,image/*,*/*;q=0.8' } };

/** An origin that lists what it was asked for. `handler` can be replaced at any time. */
export async function startOrigin(handler) {
  const origin = { handler, requests: [], url: '' };
  origin.url = await serve((req, res) => {
    origin.requests.push(req);
    origin.handler(req, res);
  });
  return origin;
}

/** Stands in front of a real server, to count what reaches it and to tamper with what comes back. */
export async function startProxy(targetPort, cleanup = perTest) {
  const clients = new Set();
  const proxy = {
    port: 0,
    targetPort,
    /** Before each new connection is put through. */
    delayMs: 0,
    /** Set it to undefined to keep nothing. */
    sent: [],
    isCut: false,
    onAnswer: (chunk, client) => client.write(chunk),
    cut() {
      proxy.isCut = true;
      for (const client of clients) client.destroy();
    },
    /** As a name that now leads elsewhere would. */
    switchTo(port) {
      proxy.cut();
      Object.assign(proxy, { targetPort: port, isCut: false });
    },
  };
  proxy.port = await listen(
    createServer(async (client) => {
      if (proxy.isCut) return void client.destroy();
      clients.add(client.setNoDelay().on('error', () => {}));
      client.on('close', () => clients.delete(client));
      if (proxy.delayMs > 0) await sleep(proxy.delayMs);
      if (client.destroyed) return;
      const server = connect(proxy.targetPort, '127.0.0.1').setNoDelay();
      client.on('data', (chunk) => {
        proxy.sent?.push(chunk);
        server.write(chunk);
      });
      server.on('data', (chunk) => proxy.onAnswer(chunk, client));
      client.on('close', () => server.destroy());
      server.on('error', () => {}).on('close', () => client.end());
    }),
    cleanup,
  );
  return proxy;
}

/** For `send`, in tests of thousands of requests, which would otherwise spend most of their time on connecting. */
export function keepAlive() {
  const agent = new Agent({ keepAlive: true, timeout: 2000 });
  perTest.add(() => agent.destroy());
  return agent;
}

/** Sends the path exactly as given, follows no redirect and decodes nothing. */
export function send(base, path, { method = 'GET', headers = {}, body, json, signal, agent = false } = {}) {
  const { hostname, port } = new URL(base);
  return new Promise((resolve, reject) => {
    const req = request({ hostname, port, path, method, headers, signal, agent }, (res) => {
      res.toArray().then((chunks) => {
        const bytes = Buffer.concat(chunks);
        const isJson = /json/.test(res.headers['content-type'] ?? '') && bytes.length > 0;
        resolve({
          status: res.statusCode,
          headers: res.headers,
          cache: res.headers['cache-status']?.replace('thumbwell; ', ''),
          bytes,
          get text() {
            return bytes.toString();
          },
          get json() {
            return isJson ? JSON.parse(bytes.toString()) : undefined;
          },
        });
      }, reject);
    });
    req.on('error', reject).end(json === undefined ? body : JSON.stringify(json));
  });
}
