import { expect, test } from 'vitest';
import { parseConfig } from '../../dist/src/config.js';
import { createThumbwell } from '../../dist/src/index.js';
import { formatMemcachedAddress } from '../../dist/src/support/memcached-address.js';

test.each([
  [{ sorce: 'images' }, 'Unknown setting sorce'],
  [{ limits: { render: 2 } }, 'Unknown setting limits.render'],
  [{ port: 'eighty' }, 'port: must be a whole number'],
  [{ port: 70_000 }, 'port: must be at most 65535'],
  [{ limits: { renders: 0 } }, 'limits.renders: must be at least 1'],
  [{ maxSize: '10 lots' }, 'maxSize: must be a size such as 10GB'],
  [{ revalidate: -1 }, 'revalidate: must be seconds'],
  [{ databaseUrl: 'mysql://root:hunter2@db' }, 'databaseUrl: must look like postgres://'],
  [{ memcachedServers: 'redis://host' }, 'text+tls://'],
  [{ memcachedServers: 'text://user:hunter2@host' }, 'a password needs SASL'],
  [{ memcachedServers: 'user:hunter2@host:port' }, 'memcachedServers: must be [user:password@]host[:port]'],
  [{ namespace: 'a"; drop schema' }, 'namespace: must be'],
  [{ store: 'gs://bucket' }, 'store: must be a folder or s3://'],
  [{ origins: 'images.example.com' }, 'origins: must be URL prefixes'],
  [{ publicUrl: 'cdn.example.com' }, 'publicUrl: must be a URL'],
  [{ presets: { card: { w: 'wide' } } }, 'presets.card: w must be'],
  [{ presets: { card: { process: ['stamp'] } } }, 'presets.card: processors has no "stamp"'],
  [{ processors: { stamp: () => {} } }, 'processors.stamp: must be { version'],
])('%j is refused by name, without its value', (options, message) => {
  expect(() => parseConfig(options)).toThrow(message);
  expect(() => parseConfig(options)).not.toThrow('hunter2');
});

test('text is read as people write it', () => {
  const given = {
    maxSize: '1.5 GiB',
    unusedFor: '90d',
    secret: ' new , old,',
    memcachedServers: 'a, me:p@ss@[::1]:11212',
    unsigned: 'yes',
  };
  expect(parseConfig(given)).toMatchObject({
    maxSize: 1.5 * 2 ** 30,
    unusedFor: 90 * 86_400,
    secret: ['new', 'old'],
    unsigned: true,
    memcachedServers: [
      { endpoint: { host: 'a', port: 11211 }, protocol: 'binary', isTls: false },
      { endpoint: { host: '::1', port: 11212 }, credentials: { username: 'me', password: 'p@ss' } },
    ],
  });
});

test('a source folder that does not exist is refused at the start', async () => {
  await expect(createThumbwell({ source: 'no-such-folder', secret: 's' })).rejects.toThrow(
    '"no-such-folder" is not a folder',
  );
});

test.each(['a:1', 'tls://me:p@ss@[::1]:2', 'text://a:1', 'text+tls://a:1', 'unix:/run/a b.sock', 'me:word@unix:/a'])(
  'the Memcached address %s is read and written back',
  (address) => {
    expect(parseConfig({ memcachedServers: address }).memcachedServers.map(formatMemcachedAddress)).toEqual([address]);
  },
);

test('memcachedServers can be false, also as text', () => {
  expect([false, 'false'].map((memcachedServers) => parseConfig({ memcachedServers }).memcachedServers)).toEqual([
    false,
    false,
  ]);
});
