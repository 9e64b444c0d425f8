// Runs statements so that no setting of the server, the role or the host's `pg` changes what they do. Nothing is SET,
// since PgBouncer in transaction mode would not keep it.
import pg from 'pg';
import { systemCode } from '../errors.ts';

const BEGIN = 'begin isolation level read committed';
const SERIALIZATION_FAILURE = '40001';
const ABOUT_THE_SESSION = `${BEGIN};
  select extract(epoch from pg_postmaster_start_time())::numeric::text as "serverId",
    current_setting('transaction_read_only')::boolean as "isReadOnly",
    current_setting('default_transaction_isolation') <> 'read committed' as "isStrict";
  commit`;

const { BOOL, INT2, INT4, INT8, NUMERIC, JSON: JSON_TEXT, JSONB } = pg.types.builtins;
const PARSERS = new Map<number, (text: string) => unknown>([
  [BOOL, (text) => text === 't'],
  ...[INT2, INT4, INT8, NUMERIC].map((type) => [type, Number] as const),
  ...[JSON_TEXT, JSONB].map((type) => [type, JSON.parse] as const),
]);

/** Times and floats stay text, since settings shape them; expressions.ts has ways to select those. */
export const TYPES = { getTypeParser: (type: number) => PARSERS.get(type) ?? String } as pg.CustomTypesConfig;

export interface Session {
  client: pg.Client;
  /** Differs once the address leads to another server, or the server has restarted. */
  serverId: string;
  isReadOnly: boolean;
  /** Its transactions are stricter than `read committed`, which our statements' races are written for. */
  isStrict: boolean;
}

export async function startSession(client: pg.Client): Promise<Session> {
  const [, about] = (await client.query(ABOUT_THE_SESSION)) as unknown as pg.QueryResult[];
  return { client, ...about?.rows[0] };
}

export async function runStatement(session: Session, text: string, values: unknown[]): Promise<pg.QueryResult> {
  const { client, isStrict } = session;
  // pg-boss brings its own transactions.
  if (/^\s*begin;/i.test(text)) return client.query(text.replace(/begin/i, BEGIN), values);
  if (isStrict) return inOwnTransaction(client, text, values);
  return client.query(text, values).catch((error: unknown) => {
    // The setting has changed since the session began.
    if (systemCode(error) !== SERIALIZATION_FAILURE) throw error;
    session.isStrict = true;
    return inOwnTransaction(client, text, values);
  });
}

/** All three go in one write. So it is still one round trip, and a node that freezes holds no lock. */
async function inOwnTransaction(client: pg.Client, text: string, values: unknown[]): Promise<pg.QueryResult> {
  Object.assign(client, { pipeline: true }).connection.stream.cork();
  const sent = [client.query(BEGIN), client.query(text, values), client.query('commit')] as const;
  client.connection.stream.uncork();
  await Promise.allSettled(sent);
  return (await Promise.all(sent))[1];
}
