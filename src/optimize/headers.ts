// What a response's headers say of its picture, and what they become.
import type { ServerResponse } from 'node:http';
import { CACHE_STATUS } from '../http/image-responses.ts';
import { isOwnResponse } from '../http/node-adapter.ts';
import { headerOf } from '../intercept/head.ts';
import { ABOUT_THE_OLD_BYTES, removeHeaders, VALIDATORS } from '../intercept/validators.ts';
import { digestIn } from '../job/uid.ts';
import type { Result } from '../results/result.ts';

/** How long an original may be cached while its result is being made. */
export const BRIEFLY_SECONDS = 5;

export const ASKS_FOR_REASON = 'application/x-thumbwell-reason';
export const REASON_HEADER = 'Thumbwell-Reason';

const RASTER = /^\s*image\/(x-|x-ms-)?(p?jpe?g|a?png|gif|webp|avif|bmp)\s*(;|$)/i;
/** What a file with no extension is sent as. */
const UNTYPED = /^\s*($|\w+\/octet-stream)/i;
const FOR_CDNS = ['CDN-Cache-Control', 'Cloudflare-CDN-Cache-Control', 'Surrogate-Control'];

export function hasRasterType(res: ServerResponse): boolean {
  return RASTER.test(headerOf(res, 'Content-Type'));
}

/** Whether the site lets this body be changed, if it turns out to be a picture. */
export function mayChange(res: ServerResponse): boolean {
  return (
    (hasRasterType(res) || UNTYPED.test(headerOf(res, 'Content-Type'))) &&
    !isOwnResponse(res) &&
    !/\bno-(store|transform)\b/i.test(headerOf(res, 'Cache-Control')) &&
    !/^\s*attachment/i.test(headerOf(res, 'Content-Disposition'))
  );
}

export function isPersonal(res: ServerResponse): boolean {
  return (
    /\bprivate\b/i.test(headerOf(res, 'Cache-Control')) ||
    /cookie|authorization|\*/i.test(headerOf(res, 'Vary')) ||
    res.hasHeader('Set-Cookie')
  );
}

/** Without one, browsers guess a lifetime from `Last-Modified`. */
export function hasLifetime(res: ServerResponse): boolean {
  return /\b(max-age|no-cache)\b/i.test(headerOf(res, 'Cache-Control')) || res.hasHeader('Expires');
}

export function varyOnAccept(res: ServerResponse): void {
  const names = headerOf(res, 'Vary');
  if (!/(^|,)\s*(accept|\*)\s*(,|$)/i.test(names)) res.setHeader('Vary', names ? `${names}, Accept` : 'Accept');
}

/** It never loosens `private`, `no-cache` or `no-store`. */
export function setLifetime(res: ServerResponse, seconds: number | undefined): void {
  const header = headerOf(res, 'Cache-Control');
  if (seconds === undefined || /\b(private|no-cache|no-store)\b/i.test(header)) return;
  res.setHeader('Cache-Control', withMaxAge(header, seconds));
}

/** For an original that a result will soon replace. With a validator, a cache could keep it for ever. */
export function cacheBriefly(res: ServerResponse): void {
  // Never for longer than the site allows.
  const untilExpiry = res.hasHeader('Expires')
    ? Math.max(0, Math.floor((Date.parse(headerOf(res, 'Expires')) - Date.now()) / 1000) || 0)
    : undefined;
  const implied = untilExpiry ?? (res.hasHeader('Last-Modified') ? BRIEFLY_SECONDS : 0);
  for (const name of ['Cache-Control', ...FOR_CDNS.filter(res.hasHeader, res)]) {
    const header = headerOf(res, name);
    if (/\bno-(cache|store)\b/i.test(header)) continue;
    const seconds = Math.min(BRIEFLY_SECONDS, Number(/\bmax-age="?(\d+)/i.exec(header)?.[1] ?? implied));
    const lasting = /^(immutable|stale-while-revalidate|s-maxage=(?!0))/i;
    res.setHeader(name, withMaxAge(header, seconds, lasting));
  }
  // A 304 must name what it confirms.
  if (res.statusCode !== 304) removeHeaders(res, VALIDATORS);
}

/** Only its own `ETag` earns a result a 304: a date cannot tell it from the original. */
export function describeResult(res: ServerResponse, { entry, from }: Result): string {
  const etag = `"${digestIn(entry.uid)}"`;
  removeHeaders(res, ABOUT_THE_OLD_BYTES);
  if (hasLifetime(res)) res.removeHeader('Last-Modified');
  res.setHeader('ETag', etag);
  res.setHeader('Content-Type', entry.contentType ?? '');
  res.appendHeader('Cache-Status', CACHE_STATUS[from]);
  return etag;
}

function withMaxAge(header: string, seconds: number, unwanted?: RegExp): string {
  const directives = header.split(',').map((directive) => directive.trim());
  const kept = directives.filter((directive) => directive !== '' && !unwanted?.test(directive));
  const index = kept.findIndex((directive) => /^max-age=/i.test(directive));
  return kept.toSpliced(index === -1 ? kept.length : index, 1, `max-age=${seconds}`).join(', ');
}

/** Why the original is sent, for `thumbwell check`. It asks in `Accept`, so that no visitor's answer differs. */
export function reasonHeader(accept: string | undefined, reason: string | undefined): Record<string, string> {
  return reason && accept?.includes(ASKS_FOR_REASON) ? { [REASON_HEADER]: reason } : {};
}
