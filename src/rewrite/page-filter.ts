import { hash } from 'node:crypto';
import type { ServerResponse } from 'node:http';
import type { Filter } from '../intercept/body.ts';
import type { Head } from '../intercept/head.ts';
import { ABOUT_THE_OLD_BYTES, removeHeaders, VALIDATORS } from '../intercept/validators.ts';
import { isMatched } from '../support/etag.ts';
import type { Page } from './page.ts';

interface Asked {
  ifNoneMatch: string | undefined;
  /** A request header that the page now depends on. */
  vary: string | undefined;
}

/** A page that is all there at once is sent whole, with a length and an ETag. Any other streams. */
export function pageFilter(res: ServerResponse, head: Head, page: Page, { ifNoneMatch, vary }: Asked): Filter {
  let held: Buffer[] = [];

  function describe(whole: Buffer | undefined): void {
    removeHeaders(res, [...VALIDATORS, ...ABOUT_THE_OLD_BYTES]);
    head.setLength(whole?.length);
    if (vary) res.appendHeader('Vary', vary);
    if (!whole || head.status !== 200 || !['GET', 'HEAD'].includes(res.req.method ?? '')) return;
    // Weak, because compression may yet change the bytes.
    const etag = `W/"${hash('sha1', whole, 'base64url')}"`;
    res.setHeader('ETag', etag);
    if (isMatched(ifNoneMatch, etag)) head.setNotModified();
  }

  return async ({ chunks, isLast, isFlushed }) => {
    const piece = Buffer.concat([...held, ...chunks]);
    const mayBeWhole = !head.isSent && !isFlushed && piece.length > 0;
    // express-session keeps the last byte of a page until it has saved the session.
    held = mayBeWhole && !isLast && piece.length === head.declaredLength - 1 ? [piece] : [];
    if (held.length > 0) return undefined;

    const isWhole = mayBeWhole && (piece.length === head.declaredLength || (isLast && chunks.length === 1));
    const output = await page.rewrite(piece, isWhole || isLast);
    head.send(() => describe(isWhole ? output : undefined));
    return output;
  };
}
