import pg from 'pg';
import { systemCode, ThumbwellError } from '../errors.ts';
import { type DatabaseUrl, parseDatabaseUrl } from '../support/database-url.ts';
import { afterDeadline, ignore } from '../support/time.ts';
import { mayDemandTls } from './diagnosis.ts';
import { type Session, startSession, TYPES } from './session.ts';

const NO_TLS = 'The server does not support SSL connections'; // pg gives this error no code

/** The Postgres at one URL, and how to connect to it. */
export class PostgresServer {
  /** `host:port/database`, for messages: it holds no password. */
  readonly address: string;
  /** How long the last connection took to open, in milliseconds. */
  connectMs = 0;
  readonly url: DatabaseUrl;

  constructor(url: string) {
    this.url = parseDatabaseUrl(url);
    this.address = databaseAddress(url);
  }

  /** `signal` gives up sooner. */
  async connect(deadlineMs: number, signal?: AbortSignal): Promise<Session> {
    const start = performance.now();
    const session = await open(this.url, tlsRulesOf(this.url), deadlineMs, signal).catch((error: unknown) => {
      const mayGoPlain =
        ['prefer', 'allow'].includes(this.url.parameters.get('sslmode') ?? '') && Object(error).message === NO_TLS;
      if (!mayGoPlain) throw error;
      return open(this.url, { sslmode: 'disable' }, deadlineMs, signal);
    });
    this.connectMs = performance.now() - start;
    return session;
  }
}

export function databaseAddress(url: string): string {
  // Without its TLS settings, which would have pg read files and print warnings.
  const { host, port, database } = new pg.Client(url.replace(/(?<=[?&])ssl\w*=[^&]*/g, ''));
  return `${host}:${port}/${database}`;
}

/** A polite close would wait for ever on a frozen server. */
export function destroyConnection(client: pg.Client, reason?: Error): void {
  client.connection.stream.destroy(reason);
}

/** What to change in the URL, if this error is about TLS. */
export function tlsHint(error: unknown): string | undefined {
  if (Object(error).message === NO_TLS) return 'it offers no TLS, so use sslmode=prefer or sslmode=disable';
  if (mayDemandTls(error)) return 'it may demand TLS, so put sslmode=require in the URL';
  if (systemCode(error) === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return 'its certificate is for another name, so use that name, or sslmode=verify-ca with sslrootcert';
  if (!/CERT|SIGNATURE/.test(systemCode(error) ?? '')) return undefined;
  return 'its certificate is not trusted, so name its authority with sslrootcert=FILE, or skip the check with sslmode=no-verify';
}

async function open(
  url: DatabaseUrl,
  tls: Record<string, string>,
  deadlineMs: number,
  signal?: AbortSignal,
): Promise<Session> {
  signal?.throwIfAborted();
  const client = new pg.Client({
    connectionString: `${url.address}?${queryOf({ ...Object.fromEntries(url.parameters), ...tls })}`,
    application_name: 'thumbwell',
    keepAlive: true,
    enableChannelBinding: url.channelBinding !== 'disable',
    types: TYPES,
  });
  // As an option, `false` would lose to the host application's `pg.defaults`.
  Object.assign(client, { binary: false });
  checkLogin(client, url);
  // A connection that breaks emits an error, which would end the process. Its query fails too, and says why.
  client.on('error', ignore);
  const giveUp = (): void =>
    destroyConnection(
      client,
      Object.assign(new Error(`no answer within ${Math.round(deadlineMs)} ms`), { code: 'ETIMEDOUT' }),
    );
  const cancel = afterDeadline(deadlineMs, giveUp);
  signal?.addEventListener('abort', giveUp);
  try {
    await client.connect();
    return await startSession(client);
  } catch (error) {
    destroyConnection(client);
    throw error;
  } finally {
    cancel();
    signal?.removeEventListener('abort', giveUp);
  }
}

/** pg takes every mode that asks for TLS as `verify-full`, unless it is told to follow libpq. */
function tlsRulesOf({ parameters }: DatabaseUrl): Record<string, string> {
  const mode = parameters.get('sslmode');
  if (parameters.get('uselibpqcompat') === 'true') return {};
  if (mode === 'prefer' || mode === 'allow') return { sslmode: 'no-verify' };
  if (mode === 'verify-ca' && parameters.has('sslrootcert')) return { uselibpqcompat: 'true' };
  return mode === 'require' || mode === 'verify-ca' ? { sslmode: 'verify-full' } : {};
}

/** If the address holds a space or a bare `%`, pg escapes the whole URL once more. So as little as can be is escaped here. */
function queryOf(parameters: Record<string, string>): string {
  const escaped = (text: string): string => text.replace(/[%&# ]/g, encodeURIComponent).replaceAll('+', '%2B');
  return Object.entries(parameters)
    .map(([name, value]) => `${name}=${escaped(value)}`)
    .join('&');
}

/**
 * Enforces `channel_binding` and `require_auth`, which node-postgres does not. We hear of the server's request before
 * it does, and cut the connection, so the password is never sent.
 */
function checkLogin({ connection }: pg.Client, { channelBinding, logins }: DatabaseUrl): void {
  const check = (login: string, isBound = false): void => {
    const unmet = !logins.includes(login)
      ? 'require_auth'
      : channelBinding === 'require' && !isBound && 'channel_binding=require';
    if (!unmet) return;
    const message = `Postgres asks for a way of logging in (${login}) that does not meet ${unmet}`;
    connection.stream.destroy(new ThumbwellError('bad_setting', message));
  };
  let hasLoggedIn = false;
  const passwordAs = (login: string) => (): void => {
    hasLoggedIn = true;
    check(login);
  };
  connection
    .prependListener('authenticationCleartextPassword', passwordAs('password'))
    .prependListener('authenticationMD5Password', passwordAs('md5'))
    .prependListener('authenticationSASL', ({ mechanisms }: { mechanisms: string[] }) =>
      check('scram-sha-256', mechanisms.includes('SCRAM-SHA-256-PLUS')),
    )
    // SCRAM counts only once the server has proved, in this last step, that it knows the password.
    .prependListener('authenticationSASLFinal', () => (hasLoggedIn = true))
    .prependListener('authenticationOk', () => hasLoggedIn || check('none'));
}
