import { randomBytes } from 'node:crypto';
import { constants, type Stats, stat as statWithCallback } from 'node:fs';
import { type FileHandle, link, mkdir, open, readdir, realpath, rename, stat, unlink } from 'node:fs/promises';
import { dirname, join, resolve, sep } from 'node:path';
import type { Readable } from 'node:stream';
import { quote, systemCode, ThumbwellError } from '../errors.ts';
import { isHidden } from '../job/source.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import { ignore, withDeadline } from '../support/time.ts';
import {
  type ByteRange,
  type Content,
  type Disk,
  type FileInfo,
  type Storage,
  tooLarge,
  type WriteOptions,
} from './storage.ts';

const MISSING = ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP'];
const STATS_AT_ONCE = 2; // libuv's few threads are also for visitors
const TEMPORARY = /(^|\/)\.thumbwell-[0-9a-f]{16}\.tmp$/;

/** Whether this is what a write leaves behind when its process is killed. */
export function isTemporary(key: string): boolean {
  return TEMPORARY.test(key);
}

export class Folder implements Storage, Disk {
  readonly disk: Disk = this;
  readonly #root: string;
  readonly #deadlineMs: number;

  constructor(root: string, deadlineMs: number) {
    this.#root = resolve(root);
    this.#deadlineMs = deadlineMs;
  }

  read(key: string, maxBytes = Number.POSITIVE_INFINITY): Promise<Content | undefined> {
    return this.#attempt('read', key, async () => {
      const opened = await this.#open(key);
      if (!opened) return undefined;
      const { file, info } = opened;
      try {
        if (info.size > maxBytes) throw tooLarge(maxBytes, info.size);
        return { bytes: await readInto(Buffer.allocUnsafeSlow(info.size), file), validator: info.validator };
      } finally {
        file.close().catch(ignore);
      }
    });
  }

  stat(key: string): Promise<FileInfo | undefined> {
    return this.#attempt('read', key, async () => {
      const path = await this.#locate(key);
      const stats = path === undefined ? undefined : await stat(path).catch(undefinedIfMissing);
      return stats?.isFile() ? infoOf(stats) : undefined;
    });
  }

  async statMany(keys: string[]): Promise<Map<string, FileInfo>> {
    const found = new Map<string, FileInfo>();
    await forEachAtOnce(keys, STATS_AT_ONCE, async (key) => {
      const stats = await this.#attempt('read', key, () => stat(join(this.#root, key)).catch(undefinedIfMissing));
      if (stats?.isFile()) found.set(key, infoOf(stats));
    });
    return found;
  }

  isUnchanged(key: string, validator: string): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, this.#deadlineMs, false);
      statWithCallback(join(this.#root, key), (error, stats) => {
        clearTimeout(timer);
        resolve(!error && infoOf(stats).validator === validator);
      });
    });
  }

  stream(key: string, range?: ByteRange): Promise<Readable | undefined> {
    return this.#attempt('read', key, async () => (await this.#open(key))?.file.createReadStream(range));
  }

  write(key: string, bytes: Buffer, { isNew }: WriteOptions): Promise<void> {
    return this.#attempt('write', key, async () => {
      const path = join(this.#root, key);
      const temporary = join(dirname(path), `.thumbwell-${randomBytes(8).toString('hex')}.tmp`);
      try {
        await writeDurably(temporary, bytes);
        // Unlike a rename, a link fails if its name is taken.
        await (isNew ? link(temporary, path).then(() => unlink(temporary)) : rename(temporary, path));
      } catch (error) {
        await unlink(temporary).catch(ignore);
        throw error;
      }
      await syncFolder(dirname(path));
    });
  }

  remove(key: string): Promise<void> {
    return this.#attempt('delete', key, () =>
      unlink(join(this.#root, key)).catch(async (error: unknown) => {
        undefinedIfMissing(error);
        // A folder that was deleted leaves its parent. Without that, the file's volume is probably not mounted.
        await stat(dirname(this.#root));
      }),
    );
  }

  list(prefix: string, after = ''): AsyncIterable<string> {
    return this.#walk('', prefix, after);
  }

  pathOf(key: string): string {
    return this.#root + sep + key;
  }

  close(): void {}

  /** Passes over hidden folders, those that we may not read (such as lost+found), and links to folders. */
  async *#walk(folder: string, prefix: string, after: string): AsyncGenerator<string> {
    const items = await this.#attempt('list', folder, () =>
      readdir(join(this.#root, folder), { withFileTypes: true }).catch((error: unknown) =>
        folder !== '' && systemCode(error) === 'EACCES' ? undefined : undefinedIfMissing(error),
      ),
    );
    const links = new Set(items?.filter((item) => item.isSymbolicLink()).map((item) => folder + item.name));
    const keys = (items ?? []).map((item) => folder + item.name + (item.isDirectory() ? '/' : '')).sort();
    for (const key of keys) {
      if (key.endsWith('/')) {
        const isWanted = (key.startsWith(prefix) || prefix.startsWith(key)) && (key > after || after.startsWith(key));
        if (isWanted && !isHidden(key)) yield* this.#walk(key, prefix, after);
      } else if (key.startsWith(prefix) && key > after) {
        if (!links.has(key) || (await this.stat(key).catch(ignore))) yield key;
      }
    }
  }

  async #open(key: string): Promise<{ file: FileHandle; info: FileInfo } | undefined> {
    const path = await this.#locate(key);
    // Without O_NONBLOCK, opening a named pipe would hold a thread for ever.
    const file = path && (await open(path, constants.O_RDONLY | constants.O_NONBLOCK).catch(undefinedIfMissing));
    if (!file) return undefined;
    const stats = await file.stat().catch(ignore);
    if (stats?.isFile()) return { file, info: infoOf(stats) };
    await file.close();
    if (!stats) throw new Error('fstat failed');
    return undefined;
  }

  async #locate(key: string): Promise<string | undefined> {
    const path = await realpath(join(this.#root, key)).catch(undefinedIfMissing);
    if (path === undefined || isInside(this.#root, path)) return path;
    // The root is resolved each time, because deploys often swap a link to it.
    if (isInside(await realpath(this.#root), path)) return path;
    throw new ThumbwellError(
      'bad_source',
      `${quote(key)} is a link that leaves its folder; to serve the folder that it leads to, list that in mounts`,
    );
  }

  async #attempt<T>(verb: string, key: string, work: () => Promise<T>): Promise<T> {
    const late = (): Error => new ThumbwellError('storage_timeout', `The disk took too long to ${verb} ${quote(key)}`);
    try {
      return await withDeadline(work(), this.#deadlineMs, late);
    } catch (error) {
      if (error instanceof ThumbwellError) throw error;
      const reason = systemCode(error) ?? 'unknown error';
      const code = reason === 'EACCES' || reason === 'EPERM' ? 'storage_forbidden' : 'storage_failed';
      throw new ThumbwellError(code, `Cannot ${verb} ${quote(key)}: ${reason}`, error);
    }
  }
}

export function isInside(folder: string, path: string): boolean {
  return path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}

/** The change time moves even when a copy keeps the old size and modification time. */
function infoOf({ size, mtimeMs, ctimeMs, ino }: Stats): FileInfo {
  const validator = [size, Math.round(ctimeMs * 1000), Math.round(mtimeMs), ino]
    .map((part) => part.toString(36))
    .join('-');
  return { size, changedAt: new Date(Math.max(mtimeMs, ctimeMs)), validator };
}

async function readInto(bytes: Buffer, file: FileHandle): Promise<Buffer> {
  const size = bytes.length;
  let filled = 0;
  while (filled < size) {
    const { bytesRead } = await file.read(bytes, filled, size - filled, filled);
    if (bytesRead === 0) break;
    filled += bytesRead;
  }
  return bytes.subarray(0, filled);
}

async function writeDurably(path: string, bytes: Buffer): Promise<void> {
  const file = await open(path, 'wx').catch(async (error: unknown) => {
    if (systemCode(error) !== 'ENOENT') throw error;
    await makeFolder(dirname(path));
    return open(path, 'wx');
  });
  try {
    await file.writeFile(bytes);
    await file.datasync();
  } finally {
    await file.close();
  }
}

async function makeFolder(folder: string): Promise<void> {
  const first = (await mkdir(folder, { recursive: true })) ?? folder;
  for (let made = folder; made.length >= first.length; made = dirname(made)) await syncFolder(dirname(made));
}

/** A new name survives a power cut only once its folder is synced. Windows has no such call. */
async function syncFolder(path: string): Promise<void> {
  if (process.platform === 'win32') return;
  const folder = await open(path, 'r');
  await folder.sync().finally(() => folder.close());
}

function undefinedIfMissing(error: unknown): undefined {
  if (MISSING.includes(systemCode(error) ?? '')) return undefined;
  throw error;
}
