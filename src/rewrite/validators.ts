import { hash } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';

const CONDITIONS = ['if-none-match', 'if-modified-since'] as const;
const ABOUT_THE_OLD_BYTES = [
  'ETag',
  'Last-Modified',
  'Content-Length',
  'Accept-Ranges',
  'Content-MD5',
  'Content-Digest',
  'Repr-Digest',
];

/**
 * A page can change while its template does not, so the site's own validators must never earn a 304. Express and
 * `express.static` set the type before they test the request's conditions. So the conditions are hidden from them
 * for as long as the response looks like a page, and every other response is left its 304.
 */
export function hideConditionsWhile(isPage: () => boolean, req: IncomingMessage, res: ServerResponse): void {
  const conditions = CONDITIONS.map((name) => [name, req.headers[name]] as const).filter(
    ([, value]) => value !== undefined,
  );
  if (conditions.length === 0) return;

  const update = (): void => {
    const isHidden = isPage();
    for (const [name, value] of conditions) {
      if (isHidden) delete req.headers[name];
      else req.headers[name] = value;
    }
  };
  const { setHeader } = res;
  res.setHeader = (name, value) => {
    setHeader.call(res, name, value);
    update();
    return res;
  };
  update();
}

export function dropValidators(res: ServerResponse): void {
  for (const name of ABOUT_THE_OLD_BYTES) res.removeHeader(name);
}

/** Weak, because compression may yet change the bytes. */
export function etagOf(body: Buffer): string {
  return `W/"${hash('sha1', body, 'base64url')}"`;
}
