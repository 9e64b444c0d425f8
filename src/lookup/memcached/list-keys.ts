import { unescape as percentDecode } from 'node:querystring';
import type { MemcachedAddress } from '../../support/memcached-address.ts';
import { openSocket } from './connection.ts';

const SILENCE_MS = 5000;

/** Every key on a server. Only the text protocol can ask this, and proxies and servers that demand SASL refuse it. */
export async function* listKeys(address: MemcachedAddress): AsyncGenerator<string> {
  const socket = openSocket(address).setEncoding('latin1');
  socket.write('lru_crawler metadump hash\r\n');
  const chunks: AsyncIterator<string> = socket[Symbol.asyncIterator]();
  try {
    for (let rest = ''; ; ) {
      // Timed here, not by the socket, so that a slow consumer is not taken for a silent server.
      const timer = setTimeout(() => socket.destroy(new Error('no answer')), SILENCE_MS);
      const { value, done } = await chunks.next().finally(() => clearTimeout(timer));
      if (done) throw new Error('the connection was closed');
      const lines = (rest + value).split('\n');
      rest = lines.pop() ?? '';
      for (const line of lines) {
        if (line.startsWith('END')) return;
        if (!line.startsWith('key=')) throw new Error(line.trim());
        yield percentDecode(line.slice('key='.length, line.indexOf(' ')));
      }
    }
  } finally {
    socket.destroy();
  }
}
