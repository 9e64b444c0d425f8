// Clients that leave or stall, over HTTP/1.1 and HTTP/2 without TLS. The soak uses them too, so nothing here needs vitest.

import { connect as connectHttp2, constants } from 'node:http2';
import { connect } from 'node:net';

export const PROTOCOLS = ['HTTP/1.1', 'HTTP/2'] as const;
export const MANNERS = ['finishes', 'leaves at once', 'leaves after the head', 'stalls'] as const;

const ACCEPT = 'image/avif,image/webp,image/*,*/*;q=0.8';

/**
 * Asks for all `paths` on one connection, which in HTTP/1.1 pipelines them, and reads no body until `read()`.
 * `sent`, `answered` and `closed` never reject, and all resolve once the connection has closed.
 */
export function openClient(protocol: (typeof PROTOCOLS)[number], url: string, paths: string[]) {
  return (protocol === 'HTTP/2' ? openHttp2 : openHttp1)(new URL(url), paths);
}

/** Resolves when the client has done what its manner says. One that stalls stays connected until its `leave()`. */
export async function behave(client, manner: (typeof MANNERS)[number]) {
  await (manner === 'leaves at once' ? client.sent : client.answered);
  if (manner === 'stalls') return;
  if (manner === 'finishes') await client.read();
  client.leave();
}

/** From the text of `/metrics`: the budgets that are not at zero, with their levels. */
export function budgetsInUse(metrics: string) {
  const samples = [...metrics.matchAll(/^thumbwell_budget_used{budget="(\w+)"} (\S+)/gm)];
  if (samples.length === 0) throw new Error('These metrics have no budgets');
  return Object.fromEntries(samples.map(([, name, used]) => [name, Number(used)]).filter(([, used]) => used !== 0));
}

const firstOf = (emitter, ...events) => new Promise((resolve) => events.map((event) => emitter.once(event, resolve)));

function openHttp1({ hostname, port, host }, paths) {
  const socket = connect(port, hostname).on('error', () => {});
  const closed = firstOf(socket, 'close');
  const requests = paths.map((path, index) => {
    const connection = index === paths.length - 1 ? 'close' : 'keep-alive';
    return `GET ${path} HTTP/1.1\r\nHost: ${host}\r\nAccept: ${ACCEPT}\r\nConnection: ${connection}\r\n\r\n`;
  });
  return {
    sent: new Promise((resolve) => socket.write(requests.join(''), resolve)),
    answered: firstOf(socket, 'readable', 'close'),
    closed,
    /** Reads to the end, and gives the number of bytes. */
    async read() {
      let length = 0;
      socket.on('data', (chunk) => (length += chunk.length)).resume();
      await closed;
      return length;
    },
    leave: () => void socket.destroy(),
  };
}

function openHttp2({ origin }, paths) {
  const session = connectHttp2(origin).on('error', () => {});
  const streams = paths.map((path) => session.request({ ':path': path, accept: ACCEPT }).on('error', () => {}));
  const closed = firstOf(session, 'close');
  const ends = streams.map((stream) => firstOf(stream, 'close'));
  // The server answers a ping once it has read what came before.
  const ping = () => new Promise((resolve) => (session.destroyed ? resolve(undefined) : session.ping(resolve)));
  return {
    sent: firstOf(session, 'connect', 'close').then(ping),
    answered: Promise.race(streams.map((stream) => firstOf(stream, 'response', 'close'))),
    closed,
    async read() {
      let length = 0;
      for (const stream of streams) stream.on('data', (chunk) => (length += chunk.length));
      await Promise.all(ends);
      return length;
    },
    /** Cancels each stream, as a browser does, and then closes the connection. */
    leave() {
      for (const stream of streams) stream.close(constants.NGHTTP2_CANCEL);
      void ping().then(() => session.destroy());
    },
  };
}
