import type pg from 'pg';
import { ThumbwellError } from '../errors.ts';
import type { DatabaseUrl } from '../support/database-url.ts';

/**
 * Enforces `channel_binding` and `require_auth`, which node-postgres does not. We hear of the server's request before it
 * does, and cut the connection, so the password is never sent.
 */
export function checkLogin({ connection }: pg.Client, { channelBinding, logins }: DatabaseUrl): void {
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
