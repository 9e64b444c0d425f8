import type { Request, Response } from 'express';
import { ThumbwellError } from '../errors.ts';
import { isSameSecret } from '../job/urls.ts';
import { READ_METHODS } from './images.ts';

/** Basic works only for reading: a browser sends it by itself, even with a request that another site started. */
export function requireAdminToken(token: string, req: Request, res: Response): void {
  const isReading = READ_METHODS.includes(req.method);
  const [, scheme = '', credentials = ''] = /^(\w+) +(.+)$/.exec(req.get('Authorization') ?? '') ?? [];
  const password = Buffer.from(credentials, 'base64')
    .toString()
    .replace(/^[^:]*:?/, '');

  if (scheme.toLowerCase() === 'bearer' && isSameSecret(credentials, token)) return;
  if (scheme.toLowerCase() === 'basic' && isReading && isSameSecret(password, token)) return;
  res.set('WWW-Authenticate', [...(isReading ? ['Basic realm="thumbwell"'] : []), 'Bearer realm="thumbwell"']);
  throw new ThumbwellError('unauthorized', 'This route needs the admin token: Authorization: Bearer <token>');
}
