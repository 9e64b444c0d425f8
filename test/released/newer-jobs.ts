import { signatureOf } from '../../dist/src/job/signature.js';

export const RESIZE = { op: 'resize', width: 40, height: 40, fit: 'cover' };

/** Writes what a newer release would have: an entry whose file is lost, or else an evicted result. */
export async function plant(world, job, table: 'entries' | 'retired' = 'entries') {
  const signature = signatureOf(job);
  const uid = `${world.options.namespace}/${signature.slice(4, 6)}/${signature}-${'0'.repeat(16)}.jpg`;
  const [columns, values] = table === 'entries' ? [', content_type', ", 'image/jpeg'"] : ['', ''];
  await world.sql(
    `insert into ~.${table} (signature, uid, source, job, size${columns}) values ($1, $2, $3, $4, 100${values})`,
    [signature, uid, job.source, JSON.stringify(job)],
  );
  return { signature, uid, url: `/files/${uid}` };
}
