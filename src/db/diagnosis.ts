import pg from 'pg';
import { systemCode } from '../errors.ts';

// What an error from Postgres means. The five-character codes are SQLSTATEs.

export const READ_ONLY = 'Postgres is read-only';
export const QUEUE_IS_FULL = "Too many queries are waiting in Thumbwell's own queue for Postgres";

/** The rest of PgBouncer's errors are about what it was asked for. */
const POOLER_OUTAGE =
  /no more connections|(login|wait|query|connect)_timeout|failing|cannot connect|connect failed|crashed|shut|disabled/i;
/** Supabase's and Neon's poolers give XX000 for an outage, but also for these mistakes in the URL. */
const POOLER_REFUSAL =
  /authentication failed|password|(tenant|user|endpoint).*not (found|specified)|does not exist|not (allowed|in tenant allow)|unsupported/i;
const TLS_DEMANDED = /no encryption|SSL off|(SSL|TLS).*required|connection is insecure/i;
const NETWORK = /^E(CONN|TIMEDOUT|HOST|NET|NOTFOUND|AI_AGAIN|PIPE|ADDRNOTAVAIL)/;
const MEANINGS: Record<string, string> = {
  '57014': 'Postgres cancelled a statement (statement_timeout)',
  '55P03': 'Postgres cancelled a statement (lock_timeout)',
  '53100': 'Postgres has run out of disk space',
  '42501': 'Postgres denied permission',
  '42P01': "Thumbwell's tables are missing from Postgres",
};

/** Fixed text, which anyone may see. */
export function diagnose(reason: unknown): string {
  if (reason === QUEUE_IS_FULL) return QUEUE_IS_FULL;
  if (isReadOnly(reason)) return READ_ONLY;
  if (isAtConnectionLimit(reason)) return 'Postgres has no connection to spare';
  if (isRefusedLogin(reason)) return 'Postgres refused the login';
  const state = stateOf(reason);
  if (state === '' || /^(08|57P)/.test(state) || isFromHostedPooler(reason)) return 'Postgres is not answering';
  return MEANINGS[state] ?? `Postgres refused a statement (SQLSTATE ${state})`;
}

/** A standby words its refusal to touch our unlogged tables in another way. */
export function isReadOnly(error: unknown): boolean {
  return stateOf(error) === '25006' || says(error, '0A000', /during recovery/);
}

/** PgBouncer gives all its own errors the code 08P01. */
export function isAtConnectionLimit(error: unknown): boolean {
  return stateOf(error) === '53300' || says(error, '08P01', /no more connections/);
}

/** Bad data or a broken constraint, which says nothing about the server's health. */
export function isOurMistake(error: unknown): boolean {
  return /^2[23]/.test(stateOf(error));
}

/** A deadlock, or "already exists": another node was doing the same thing at the same moment. */
export function isConflict(error: unknown): boolean {
  return ['40P01', '42P06', '42P07', '42710'].includes(stateOf(error));
}

/** Whether a retry may succeed, as opposed to a wrong password, certificate or database name. */
export function isTransient(error: unknown): boolean {
  if (isRefusedLogin(error)) return false;
  if (isFromHostedPooler(error)) return true;
  if (stateOf(error) === '08P01') return says(error, '08P01', POOLER_OUTAGE);
  if (error instanceof pg.DatabaseError) return isReadOnly(error) || /^(08|53|57)/.test(stateOf(error));
  const isMissingSocket = systemCode(error) === 'ENOENT' && Object(error).syscall === 'connect';
  return (
    isMissingSocket || NETWORK.test(systemCode(error) ?? '') || /^Connection terminated/.test(Object(error).message)
  );
}

/** Postgres words it as a missing pg_hba.conf entry, which may also have other causes. */
export function mayDemandTls(error: unknown): boolean {
  return error instanceof pg.DatabaseError && TLS_DEMANDED.test(error.message);
}

/** Postgres's own internal errors have the same code, but they name the routine that raised them. */
function isFromHostedPooler(error: unknown): boolean {
  return error instanceof pg.DatabaseError && error.code === 'XX000' && !error.routine;
}

function isRefusedLogin(error: unknown): boolean {
  return (
    /^(28|3D)/.test(stateOf(error)) ||
    mayDemandTls(error) ||
    (isFromHostedPooler(error) && says(error, 'XX000', POOLER_REFUSAL)) ||
    says(error, '08P01', /authentication failed|no such (user|database)|does not exist/i)
  );
}

function says(error: unknown, state: string, message: RegExp): boolean {
  return stateOf(error) === state && message.test((error as Error).message);
}

function stateOf(error: unknown): string {
  return error instanceof pg.DatabaseError ? (error.code ?? '') : '';
}
