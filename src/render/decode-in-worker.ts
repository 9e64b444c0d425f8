import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { ThumbwellError } from '../errors.ts';
import { loadOptional } from '../support/optional.ts';
import type { Header } from './header.ts';

const TYPE = { short: 3, long: 4, bytes: 7 };

/**
 * Decodes HEIC or BMP in a worker thread, and gives the pixels as an uncompressed TIFF. That is the cheapest way to
 * hand sharp pixels together with their colour profile. libheif applies the container's rotation; the EXIF
 * orientation of a HEIC only repeats it, and is rightly left behind.
 */
export async function decodeInWorker(bytes: Buffer, header: Header, deadlineMs: number): Promise<Buffer> {
  const { format, width, height, hasAlpha } = header;
  const script = workerScript(format);
  const pixels = await loadOptional(format === 'heic' ? 'heic-decode' : 'bmp-ts', format.toUpperCase(), async () => {
    const workerData = { format, bytes, width, height, hasAlpha };
    // libheif prints its complaints, and the parent's flags may not apply to a file.
    const worker = new Worker(script, {
      workerData,
      stdout: true,
      execArgv: [],
    });
    try {
      const [message] = await once(worker, 'message', { signal: AbortSignal.timeout(deadlineMs) });
      return new Uint8Array(message.buffer, message.byteOffset, message.length);
    } finally {
      await worker.terminate();
    }
  });
  return asTiff(pixels, header, header.icc);
}

function workerScript(format: string): URL {
  // A CommonJS bundle has no `import.meta.url`.
  const script = import.meta.url ? new URL('./decode-worker.js', import.meta.url) : undefined;
  if (script && existsSync(script)) return script;
  throw new ThumbwellError(
    'bad_setting',
    `${format.toUpperCase()} needs a file that the bundler has left out; keep the package thumbwell external`,
  );
}

function asTiff(pixels: Uint8Array, { width, height, hasAlpha }: Header, icc: Buffer = Buffer.alloc(0)): Buffer {
  const head = Buffer.alloc(256);
  const tags = [
    [256, TYPE.long, 1, width],
    [257, TYPE.long, 1, height],
    [258, TYPE.short, 1, 8], // bits per sample
    [262, TYPE.short, 1, 2], // RGB
    [273, TYPE.long, 1, head.length + icc.length], // where the pixels start
    [277, TYPE.short, 1, hasAlpha ? 4 : 3], // samples per pixel
    [279, TYPE.long, 1, pixels.length],
    ...(hasAlpha ? [[338, TYPE.short, 1, 2]] : []), // the fourth sample is alpha, not premultiplied
    ...(icc.length > 0 ? [[34_675, TYPE.bytes, icc.length, head.length]] : []),
  ];
  head.write('II*\0\x08', 'latin1');
  let offset = head.writeUInt16LE(tags.length, 8);
  for (const [tag = 0, type = 0, count = 0, value = 0] of tags) {
    offset = head.writeUInt16LE(type, head.writeUInt16LE(tag, offset));
    offset = head.writeUInt32LE(value, head.writeUInt32LE(count, offset));
  }
  return Buffer.concat([head, icc, pixels]);
}
