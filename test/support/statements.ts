import { expect } from 'vitest';
import { query, startPostgres } from './servers.ts';

// What a process sends however much or little traffic there is.
const POLL = /pg_current_snapshot/;
const GREETING = /"serverId"|^select 1$/;

/** A Postgres that logs every statement that it gets. */
export async function startLoggingPostgres() {
  const postgres = await startPostgres(undefined, ["log_statement = 'all'", "log_line_prefix = '%a '"]);
  const statementsFrom = async (offset) =>
    [...(await postgres.log()).slice(offset).matchAll(/^thumbwell LOG: +[^:]+: (.*(?:\n\t.*)*)/gm)].map(
      ([, text]) => text,
    );

  /** All of Thumbwell's, but for its poll of the invalidation log and its probes, whose rate is checked instead. */
  async function statementsDuring(work) {
    // The last things that a node does at its start: it trims the log, and records its sweep and gives up that lease.
    await expect.poll(postgres.log).toMatch('with "oldest" as');
    await expect.poll(postgres.log).toMatch(/\$2 = '\d+ \d+'.*delete from \S+"leases" where "token" = \$1/s);
    const [offset, start] = [(await postgres.log()).length, Date.now()];
    await work();
    await query(postgres.url, 'select');
    const all = (await statementsFrom(offset)).filter(
      (text) => !/^(begin isolation level read committed|commit)$/.test(text),
    );
    const routine = all.filter((text) => POLL.test(text) || GREETING.test(text));
    expect(routine.length).toBeLessThan(6 + (3 * (Date.now() - start)) / 1000);
    return all.filter((text) => !routine.includes(text));
  }
  return { ...postgres, statementsDuring };
}
