import { fstat, ReadStream } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { promisify } from 'node:util';
import { ignore } from '../support/time.ts';

/** File times are coarse, so a file that was changed this recently could change again and look the same. */
const SETTLED_MS = 2000;

const statOpenFile = promisify(fstat);

/**
 * If the site pipes one whole file into the response, as `express.static` does, `isNeedless` is asked before the first
 * read. It gets a name that differs whenever the file's content may. If it says yes, the stream ends unread.
 */
export function onPipedFile(res: ServerResponse, isNeedless: (identity: string) => Promise<boolean>): void {
  const { write, end } = res;
  res.once('pipe', (stream) => {
    if (!(stream instanceof ReadStream) || Object.hasOwn(stream, '_read')) return;
    const maySkip = async (): Promise<boolean> => {
      const identity = await identityOf(stream, Number(res.getHeader('Content-Length')));
      // Later middleware could change the body, and another listener wants the bytes.
      const isOnlyOurs = res.write === write && res.end === end && stream.listenerCount('data') === 1;
      return identity !== undefined && isOnlyOurs && !res.headersSent && isNeedless(identity);
    };
    stream._read = (size) => {
      Reflect.deleteProperty(stream, '_read');
      maySkip().then(
        (isSkipped) => stream.destroyed || (isSkipped ? stream.push(null) : stream._read(size)),
        (error: Error) => stream.destroy(error),
      );
    };
  });
}

async function identityOf(stream: ReadStream, length: number): Promise<string | undefined> {
  const { fd, start = 0, end } = stream as unknown as { fd: number; start?: number; end: number };
  if (stream.bytesRead > 0 || stream.readableEncoding || start !== 0 || !(end >= length - 1)) return undefined;
  const stats = await statOpenFile(fd).catch(ignore);
  if (!stats?.isFile() || stats.size !== length || Date.now() - stats.ctimeMs < SETTLED_MS) return undefined;
  return `${stats.dev} ${stats.ino} ${stats.size} ${stats.ctimeMs} ${stats.mtimeMs}`;
}
