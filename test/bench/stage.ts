import { join } from 'node:path';
import { tempFolder } from '../support/cleanup.ts';
import { query, startMemcached, startPostgres } from '../support/servers.ts';

/** Real servers, each with memory enough for a million entries, and the options that point at them. */
export async function setStage(cleanup) {
  const folder = await tempFolder(cleanup);
  const [postgres, memcached] = [
    await startPostgres(cleanup, ['shared_buffers = 1GB']),
    await startMemcached(cleanup, { args: ['-m', '512'] }),
  ];
  const optionsFor = (namespace) => ({
    source: folder,
    store: join(folder, '.store'),
    dataDir: join(folder, '.data'),
    databaseUrl: postgres.url,
    memcachedServers: memcached.address,
    secret: 'a-secret-for-benchmarks',
    basePath: '/',
    namespace,
  });
  return { cleanup, folder, postgres, memcached, optionsFor };
}

/** Rows shaped like real ones, five to a source, whose files would all hold `digest`'s bytes. */
export async function seed({ postgres }, namespace, count, digest = '0123456789abcdef', size = 38_000) {
  await query(
    postgres.url,
    `insert into ${namespace}.entries (signature, uid, content_type, size, width, height, source, source_version, job, used_at)
     select 'tw1_' || hash, '${namespace}/' || left(hash, 2) || '/tw1_' || hash || '-${digest}.jpg', 'image/jpeg', ${size}, 400, 300, source,
       left(hash, 21) || '15w6k-hnk3v9p2c0-mje1x2ab-3f9k2',
       jsonb_build_object('source', source, 'steps', '[{"op": "resize", "fit": "inside", "width": 400}]'::jsonb), now() - n * interval '1s'
     from generate_series(1, ${count}) n, md5(n::text) hash, concat('photos/2026/', n / 5, '.jpg') source;
     analyze ${namespace}.entries`,
  );
  await query(postgres.url, 'checkpoint');
}
