import pg from 'pg';
import { systemCode } from '../../errors.ts';
import { afterDeadline, ignore } from '../../support/time.ts';

const NO_TLS = 'The server does not support SSL connections'; // pg gives this error no code
const ABOUT_THE_SESSION = `select extract(epoch from pg_postmaster_start_time())::text as "serverId",
  current_setting('transaction_read_only')::boolean as "isReadOnly"`;

export interface Session {
  client: pg.Client;
  /** Differs once the address leads to another server, or the server has restarted. */
  serverId: string;
  isReadOnly: boolean;
}

/** The Postgres at one URL, and how to connect to it. */
export class PostgresServer {
  /** `host:port/database`, for messages: it holds no password. */
  readonly place: string;
  /** How long the last connection took to open, in milliseconds. */
  connectMs = 0;
  readonly #url: string;

  constructor(url: string) {
    this.#url = url;
    this.place = placeOf(url);
  }

  /** `signal` gives up sooner. */
  async connect(deadlineMs: number, signal?: AbortSignal): Promise<Session> {
    const start = performance.now();
    const session = await open(withTlsRules(this.#url), deadlineMs, signal).catch((error: unknown) => {
      const mayGoPlain = ['prefer', 'allow'].includes(sslModeOf(this.#url)) && Object(error).message === NO_TLS;
      if (!mayGoPlain) throw error;
      return open(withSslMode(this.#url, 'disable'), deadlineMs, signal);
    });
    this.connectMs = performance.now() - start;
    return session;
  }
}

export function placeOf(url: string): string {
  // Without its TLS settings, which would have pg read files and print warnings.
  const { host, port, database } = new pg.Client(url.replace(/(?<=[?&])ssl\w*=[^&]*/g, ''));
  return `${host}:${port}/${database}`;
}

/** A polite close would wait for ever on a frozen server. */
export function sever(client: pg.Client, reason?: Error): void {
  client.connection.stream.destroy(reason);
}

/** What to change in the URL, if this error is about TLS. */
export function tlsHint(error: unknown): string | undefined {
  if (Object(error).message === NO_TLS) return 'it offers no TLS, so use sslmode=prefer or sslmode=disable';
  if (systemCode(error) === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return 'its certificate is for another name, so use that name, or sslmode=verify-ca with sslrootcert';
  if (!/CERT|SIGNATURE/.test(systemCode(error) ?? '')) return undefined;
  return 'its certificate is not trusted, so name its authority with sslrootcert=FILE, or skip the check with sslmode=no-verify';
}

async function open(connectionString: string, deadlineMs: number, signal?: AbortSignal): Promise<Session> {
  signal?.throwIfAborted();
  const client = new pg.Client({ connectionString, application_name: 'thumbwell', keepAlive: true });
  // A connection that breaks emits an error, which would end the process. Its query fails too, and says why.
  client.on('error', ignore);
  const giveUp = (): void =>
    sever(client, Object.assign(new Error(`no answer within ${Math.round(deadlineMs)} ms`), { code: 'ETIMEDOUT' }));
  const cancel = afterDeadline(deadlineMs, giveUp);
  signal?.addEventListener('abort', giveUp);
  try {
    await client.connect();
    return { client, ...(await client.query(ABOUT_THE_SESSION)).rows[0] };
  } catch (error) {
    sever(client);
    throw error;
  } finally {
    cancel();
    signal?.removeEventListener('abort', giveUp);
  }
}

/** pg takes every mode that asks for TLS as `verify-full`, unless it is told to follow libpq. */
function withTlsRules(url: string): string {
  if (/[?&]uselibpqcompat=true/.test(url)) return url;
  const mode = sslModeOf(url);
  if (mode === 'prefer' || mode === 'allow') return withSslMode(url, 'no-verify');
  if (mode === 'verify-ca' && /[?&]sslrootcert=/.test(url)) return `${url}&uselibpqcompat=true`;
  return mode === 'require' || mode === 'verify-ca' ? withSslMode(url, 'verify-full') : url;
}

function sslModeOf(url: string): string {
  return /[?&]sslmode=([^&]*)/.exec(url)?.[1] ?? '';
}

function withSslMode(url: string, mode: string): string {
  return url.replace(/(?<=[?&]sslmode=)[^&]*/, mode);
}
