import express from 'express';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { Document } from '../../dist/src/rewrite/document.js';
import { perFile } from '../support/cleanup.ts';
import { holdNext, send, serve } from '../support/network.ts';
import { grainy, jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

let site;
let names;
beforeAll(async () => {
  site = await startSite({}, perFile);
  await site.addSource('café.jpg', jpeg('blue'));
  const job = site.thumbs.jobUrl('cat.jpg', { w: 40 });
  names = {
    JOB: job.replaceAll('&', '&amp;'),
    BARE: job,
    STORED: (await site.get(job)).headers['content-location'],
    COLD: site.thumbs.jobUrl('cat.jpg', { w: 41 }),
    AUTO: site.thumbs.jobUrl('cat.jpg', { w: 40, f: 'auto' }),
    FORGED: `${job.slice(0, -2)}xx`,
  };
  await site.get(names.AUTO);
});

const fill = (text) => text.replace(/JOB|BARE|STORED|COLD|AUTO|FORGED/g, (name) => names[name]);

/** The page at http://site.test/blog/post, given in these pieces. */
async function rewritten(pieces, options = {}, contentType = 'text/html') {
  const document = new Document(new URL('http://site.test/blog/post'), ['site.test'], contentType);
  const page = site.parts.rewriterFor(options).startPage(document);
  const output = [];
  for (const [index, piece] of pieces.entries())
    output.push(await page.rewrite(Buffer.from(piece, 'latin1'), index === pieces.length - 1));
  return Buffer.concat(output).toString('latin1');
}

describe('job URLs', () => {
  test.each([
    '<img src="JOB">',
    '<IMG ALT=">" SRC=JOB\n/>',
    '<img src = \'JOB\' data-src="JOB" >',
    '<img srcset="JOB 1x,\n /a,b.jpg 2x, data:image/gif;base64,R0lGOD,lh 3x,JOB 4x" data-srcset="JOB, COLD 2x">',
    '<picture><source srcset="JOB 400w" media="(min-width: 1px)"><source src="JOB"></picture>',
    '<link rel="Preload" as="image" href="JOB" imagesrcset="JOB 2x">',
    '<video poster="JOB"></video>',
    '<meta content="http://site.testJOB" property="og:image">',
    '<img src="//site.testJOB#part">',
    '<noscript><img src="JOB"></noscript>',
    '<!doctype html><p>\xe9t\xe9 \xff\x00\r\n</p ><img src="JOB"><br/><p',
    '<div data-thumbwell="off"><div></div></div><p data-thumbwell=off><p><img src="JOB">',
  ])('%s is upgraded, and nothing else changes', async (page) => {
    expect(await rewritten([fill(page)])).toBe(fill(page.replaceAll('JOB', 'STORED')));
  });

  test.each([
    ['<img src="BARE">', '<img src="STORED">'],
    ['<!DOCTYPE html><img src=" ..JOB ">', '<!DOCTYPE html><img src="..STORED">'],
    ['<html><img src="..JOB">', '<html><img src="..STORED">'],
    ['<head><img src="..JOB">', '<head><img src="..STORED">'],
    ['<template><img src="JOB"></template>', '<template><img src="STORED"></template>'],
    ['<img src="JOB" src="JOB">', '<img src="STORED" src="JOB">'],
  ])('%s is read as a browser would', async (page, expected) => {
    expect(await rewritten([fill(page)])).toBe(fill(expected));
  });

  test('a relative URL is resolved against the first <base>', async () => {
    const relative = `<img src="${names.JOB.slice('/img/'.length)}">`;
    expect(await rewritten([`<head>${relative}`])).toBe(`<head>${relative}`);
    expect(await rewritten([`<head><base href="/img/"><base href="/x/">${relative}`])).toBe(
      fill('<head><base href="/img/"><base href="/x/"><img src="..STORED">'),
    );
  });

  test.each(['template', 'noscript', 'svg', 'math'])('a <base> in a <%s> is ignored', async (name) => {
    const start = `<head><${name}><base href="https://other.test/"></${name}>`;
    expect(await rewritten([fill(`${start}<img src="..JOB">`)])).toBe(fill(`${start}<img src="..STORED">`));
  });

  test('a long tag or comment gives the same page in tiny pieces', async () => {
    const long = 'a'.repeat(5000);
    const page = `<!--${long}--><img alt="${long}" ${long} src="JOB"><b${long}><img src="JOB">`;
    expect(await rewritten(fill(page).match(/.{1,7}/g))).toBe(fill(page.replaceAll('JOB', 'STORED')));
  });

  test.each([
    '<img src="COLD">',
    '<li><img src="..JOB">',
    '<!doctype html><template><img src="..JOB"></template>',
    '<img src="AUTO">',
    '<img src="FORGED"><img src="/img/cat.jpg?w=40"><img src="/img/%ff?w=x">',
    '<img src="https://other.testJOB">',
    '<base href="https://other.test/"><img src="JOB">',
    '<a href="JOB">JOB</a><link rel="icon" href="JOB"><meta name="x" content="JOB"><img alt="JOB" src>',
    '<script>"<img src=\'JOB\'>"</script><textarea><img src="JOB"></textarea><!-- <img src="JOB"> -->',
    '<style>/* <img src="JOB"> */</style><title><img src="JOB"></title><xmp><img src="JOB"></xmp>',
    '<img src="JOB" data-thumbwell="off"><div DATA-THUMBWELL=OFF><div></div></p></br><p><img src="JOB"></div>',
    '<img srcset="JOB 1x 2x nonsense">',
    '<img src="JOB',
  ])('%s is left alone', async (page) => {
    expect(await rewritten([fill(page)])).toBe(fill(page));
  });
});

describe('plain images under the prefix', () => {
  const converted = async (page, options = {}, contentType?) =>
    shorten(await rewritten([page], { prefix: '/images', srcset: true, ...options }, contentType));

  /** Each of our URLs is shown as its source and parameters. */
  function shorten(output) {
    return output.replace(
      /\/img\/([^?]*)\?fallback=[^&]*&amp;([^" ]*?)&amp;s=[\w-]{22}/g,
      (_, source, query) => `[${source} ${query.replaceAll('&amp;', ' ')}]`,
    );
  }
  const both = (one, two) => `src="[cat.jpg ${one}]" srcset="[cat.jpg ${one}] 1x, [cat.jpg ${two}] 2x"`;

  test.each([
    ['<img src="/images/cat.jpg" alt=x>', '<img src="[cat.jpg format=webp]" alt=x>'],
    ['<html><img src=../images/cat.jpg?v=3>', '<html><img src="..[cat.jpg format=webp]">'],
    ['<img src="/images/cat.jpg?1700000000" data-id=7>', '<img src="[cat.jpg format=webp]" data-id=7>'],
    ['<template></template><img src=/images/cat.jpg>', '<template></template><img src="[cat.jpg format=webp]">'],
    ['<img width="300" src="/images/cat.jpg">', `<img width="300" ${both('format=webp w=320', 'format=webp w=640')}>`],
    [
      '<img src="/images/cat.jpg" height=100px>',
      `<img ${both('format=webp h=128', 'format=webp h=256')} height=100px>`,
    ],
    [
      '<img src="/images/cat.jpg" width=64 height=65 style="max-width: 100%; height: auto">',
      `<img ${both('fit=outside format=webp h=128 w=64', 'fit=outside format=webp h=256 w=128')} width=64 height=65 style="max-width: 100%; height: auto">`,
    ],
    ['<img src="/images/cat.jpg" width=2000>', `<img ${both('format=webp w=2560', 'format=webp')} width=2000>`],
    ['<img src="/images/cat.jpg" width="50%">', '<img src="[cat.jpg format=webp]" width="50%">'],
    [
      '<img src="/images/cat.jpg" width=10 style="width: auto">',
      '<img src="[cat.jpg format=webp]" width=10 style="width: auto">',
    ],
  ])('%s', async (page, expected) => {
    expect(await converted(page)).toBe(expected);
  });

  test('by default a tag gets one src, sharp enough for a 2x screen, and keeps its fragment', async () => {
    expect(await converted('<img width="300" src="/images/cat.jpg#dark-only">', { srcset: undefined })).toBe(
      '<img width="300" src="[cat.jpg format=webp w=640]#dark-only">',
    );
  });

  test("hosts names the site's other hosts", async () => {
    const page = '<img src="https://cdn.test/images/cat.jpg"><img src="//other.test/images/cat.jpg">';
    const expected = '<img src="https://cdn.test[cat.jpg format=webp]"><img src="//other.test/images/cat.jpg">';
    for (const host of ['CDN.test', 'https://cdn.test/']) {
      const app = express().use(site.thumbs.rewrite({ prefix: '/images/', hosts: [host] }), (_req, res) =>
        res.send(page),
      );
      expect(shorten((await send(await serve(app), '/')).text)).toBe(expected);
    }
  });

  test('no candidate claims more pixels than the source has, once that is known', async () => {
    await site.addSource('known.jpg', grainy(400, 200).jpeg({ quality: 95 }).toBuffer());
    await site.image('known.jpg', { f: 'webp', w: 400 });
    const options = { widths: [200, 400, 800, 1600] };
    expect((await converted('<img src="/images/known.jpg" sizes="50vw">', options)).match(/ \d+w/g)).toEqual([
      ' 200w',
      ' 400w',
    ]);
    expect((await converted('<img src="/images/known.jpg" width=400>', options)).match(/ \dx/g)).toEqual([' 1x']);
  });

  test('a huge page is done in slices, and past limits.pageImages its images are left alone', async () => {
    const page = Array.from({ length: 10_000 }, (_, index) => `<img src="/images/${index}.jpg" sizes="50vw">`).join('');
    const { revalidator } = site.parts;
    let [turns, turnsBeforeLookup] = [0, 0];
    const count = () => {
      turns += 1;
      if (turnsBeforeLookup === 0) setImmediate(count);
    };
    const lookup = holdNext(revalidator, 'lookUp', 'before');
    const output = rewritten([page], { prefix: '/images/' });
    count();
    await lookup.reached;
    turnsBeforeLookup = turns;
    lookup.open();
    expect([(await output).split('srcset').length - 1, turnsBeforeLookup > 2]).toEqual([1000, true]);
  });

  test('elements nest no deeper than in a browser, which keeps the time in step with the size', async () => {
    const deep = '<div>'.repeat(100_000);
    const image = '<img src="/images/cat.jpg">';
    expect((await converted(deep + image)).slice(deep.length)).toBe('<img src="[cat.jpg format=webp]">');
    const off = `<p data-thumbwell=off>${image}</p>`;
    expect((await converted(deep + off)).slice(deep.length)).toBe(off);
    // Only 512 are open, so this many end tags also end the element around them.
    const closed = `<div data-thumbwell=off>${deep}${'</div>'.repeat(512)}`;
    expect((await converted(closed + image)).slice(closed.length)).toBe('<img src="[cat.jpg format=webp]">');
  });

  test('sizes gets the ladder', async () => {
    expect(await converted('<img src="/images/cat.jpg" sizes="50vw">', { widths: [800, 200] })).toBe(
      '<img src="[cat.jpg format=webp w=800]" srcset="[cat.jpg format=webp w=200] 200w, [cat.jpg format=webp w=800] 800w" sizes="50vw">',
    );
  });

  test('no page can ask for more variants than the ladder has', async () => {
    const page = Array.from({ length: 3000 }, (_, width) => `<img src="/images/cat.jpg?${width}" width=${width}>`).join(
      '',
    );
    expect(new Set((await converted(page, { widths: [100, 200, 400] })).match(/\[.*?\]/g)).size).toBe(4);
  });

  test('a name is decoded by the page’s encoding', async () => {
    const expected = '<img src="[caf%C3%A9.jpg format=webp]">';
    expect(await converted('<img src="/images/caf\xc3\xa9.jpg">')).toBe(expected);
    expect(await converted('<img src="/images/caf&eacute;.jpg">')).toBe(expected);
    expect(await converted('<img src="/images/caf\xe9.jpg">', {}, 'text/html; charset=iso-8859-1')).toBe(expected);
    expect(await converted('<meta charset=windows-1252><img src="/images/caf\xe9.jpg">')).toBe(
      `<meta charset=windows-1252>${expected}`,
    );
  });

  test.each([
    '<img src="/images/cat.jpg" srcset="/images/big.jpg 2x">',
    '<img src="/images/blank.gif" data-src="/images/cat.jpg">',
    '<img src="/images/blank.gif" data-image="123" sizes="300px">',
    '<img src="/images/blank.gif" data-lazy-src="p" sizes="300px"><img src="/images/blank.gif" data-echo="p.jpg">',
    '<img src="/images/blank.gif" class="b-lazy"><img src="/images/blank.gif" :src="photo">',
    '<img src="/images/count.gif" width=1 height=1><img src="/images/count.gif" style="display: none">',
    '<img src="/images/count.gif" hidden><img src="/images/avatar.png?user=1"><img src="/images/a.png?v=1&amp;w=9">',
    '<img src="/images/cat.jpg" crossorigin>',
    '<li><img src="../images/cat.jpg">',
    '<template><img src="/images/NAME.png"></template>',
    '<img src="/images/{{name}}.png"><img src="/images/[[name]].png"><img src="/images/<%= name %>.png">',
    '<img src="/images/logo.SVG?v=1"><img src="/images/.secret/a.jpg"><img src="/images/">',
    '<img src="https://other.test/images/cat.jpg"><img src="/images-old/cat.jpg"><img src="/images/../cat.jpg">',
    '<img src="/images/..%2f..%2fcat.jpg"><img src="/images/a%00.jpg"><img src="/images/caf\xe9.jpg"><img src="/images/caf%e9.jpg">',
    '<section data-thumbwell="off"><img src="/images/cat.jpg"></section>',
    '<img src="/images/private/a.jpg"><img src="/images/PRIVATE%2fa.jpg"><img src="/images//private/a.jpg"><img src="/images/.%2fprivate/a.jpg">',
    '<img src="/images/x/../%70rivate/a.jpg"><img src="/images/one.jpg">',
  ])('%s is left alone', async (page) => {
    expect(await converted(page, { exclude: ['private/', '/images/one.jpg'] })).toBe(page);
  });

  test('an exclusion covers whole names only', async () => {
    expect(await converted('<img src="/images/privateer.jpg">', { exclude: ['private'] })).toMatch('[privateer.jpg');
  });

  test('the options add AVIF, lazy loading and dimensions', async () => {
    const options = { avif: true, lazy: true, dimensions: true };
    await site.addSource('opted.jpg', jpeg('blue'));
    const uid = (await site.image('opted.jpg', { f: 'webp' })).headers['content-location'];
    expect(await converted('<img src="/images/opted.jpg">', options)).toBe(
      `<picture><source type="image/avif" srcset="[opted.jpg format=avif] 1x"><img src="${uid}" loading="lazy" width="400" height="200"></picture>`,
    );
    await site.image('opted.jpg', { f: 'webp', w: 64 });
    expect(
      await converted('<img src="/images/opted.jpg" width=50 loading=eager>', { ...options, avif: false }),
    ).toMatch(/ 2x" height="25" width=50 loading=eager>$/);
    expect(
      await converted('<picture><img src="/images/a.jpg"></picture><img src="/images/a.gif">', { avif: true }),
    ).not.toMatch('avif');
  });

  test('a wrong option is named', () => {
    expect(() => site.thumbs.rewrite({ prefix: 'images' })).toThrow('rewrite(): prefix: must be a path');
    expect(() => site.thumbs.rewrite({ lasy: true })).toThrow('Unknown setting lasy');
  });
});

describe('properties', () => {
  const noise = [
    '<',
    '>',
    '"',
    "'",
    '=',
    ' ',
    '\n',
    '/',
    '&',
    '\xc3\xa9',
    '<p>',
    '</p >',
    '<img',
    ' src=',
    '<!--',
    '-->',
    '<script>',
    '</script>',
    '<svg>',
    '</svg>',
    '<div data-thumbwell=off>',
    '</div>',
    '<picture>',
    '<![CDATA[',
    '<img src="/a.jpg" width=9>',
    '<image ',
    '<form>',
  ];
  const ours = [
    '<img src="JOB">',
    '<img alt="\xc3\xa9" srcset="JOB 1x, COLD 2x">',
    '<IMG src=/images/cat.jpg width=30>',
    '<video poster=JOB>',
    'JOB',
  ];
  const pages = (parts) =>
    fc.array(fc.constantFrom(...parts), { maxLength: 25 }).map((chosen) => fill(chosen.join('')));
  const options = { prefix: '/images/', avif: true };
  const split = (page, cuts) =>
    [0, ...cuts.map((cut) => cut % (page.length + 1)).sort((a, b) => a - b)].map((start, index, all) =>
      page.slice(start, all[index + 1]),
    );

  test('any split of a page gives the same body', async () => {
    let changed = 0;
    await fc.assert(
      fc.asyncProperty(
        pages([...noise, ...ours, ...ours]),
        fc.array(fc.nat(), { maxLength: 12 }),
        async (page, cuts) => {
          const whole = await rewritten([page], options);
          changed += Number(whole !== page);
          expect(await rewritten(split(page, cuts), options)).toBe(whole);
          expect(await rewritten([...page, ''], options)).toBe(whole);
        },
      ),
    );
    expect(changed).toBeGreaterThan(100);
  });

  test('a page without our images is unchanged', async () => {
    const bytes = fc.uint8Array({ maxLength: 300 }).map((array) => Buffer.from(array).toString('latin1'));
    await fc.assert(
      fc.asyncProperty(fc.oneof(pages(noise), bytes), fc.array(fc.nat()), async (page, cuts) => {
        expect(await rewritten(split(page, cuts), options)).toBe(page);
      }),
    );
  });
});
