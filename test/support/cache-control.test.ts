import { expect, test } from 'vitest';
import { CacheControl } from '../../dist/src/support/cache-control.js';

test.each([
  ['Public, MAX-AGE="60"', false, 60],
  ['private="a, max-age=9", max-age=60', true, 60],
  ['no-cache="private"', false, undefined],
  ['x-private, s-maxage=5', false, undefined],
  ['max-age=60; private', true, 60],
  [['max-age=60', 'max-age=9,private'], true, 60],
  ['max-age=60 private', true, 60],
  [undefined, false, undefined],
])('%j is read by its directives', (header, isPrivate, maxAge) => {
  const directives = new CacheControl(header);
  expect([directives.has('private'), directives.seconds('max-age')]).toEqual([isPrivate, maxAge]);
});

test('an edit keeps the other directives, as they were written', () => {
  const edited = new CacheControl('Public,max-age=60, X-Own="a, b", immutable')
    .setSeconds('max-age', 5)
    .delete('immutable');
  expect(`${edited}`).toBe('Public, max-age=5, X-Own="a, b"');
});
