import { once } from 'node:events';
import { request } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate } from 'node:timers/promises';
import { constants, gunzipSync } from 'node:zlib';
import fc from 'fast-check';

const oneOf = (...choices) => fc.constantFrom(...choices);
/** A step's name, and how many times it repeats the page. 5 passes the high-water marks of Node and of zlib. */
const step = (...names) => fc.tuple(oneOf(...names), oneOf(0, 1, 1, 5));

/** What a handler does before its body, in it, to end it, and by mistake afterwards. */
export const scripts = fc
  .tuple(
    fc.array(step('status', 'header', 'cookie', 'drainListener', 'turn'), { maxLength: 3 }),
    fc.array(
      step('writeHead', 'flushHeaders', 'write', 'write', 'writeAndWait', 'flush', 'header', 'turn', 'badChunk'),
      {
        maxLength: 4,
      },
    ),
    step('send', 'end', 'endWithTrailer', 'pipe', 'pipeline', 'throw'),
    fc.array(step('header', 'cookie', 'redirect', 'writeHead', 'status', 'throw'), { maxLength: 2 }),
  )
  .map(([before, body, last, after]) => [...before, ...body, last, ...(last[0] === 'pipe' ? [] : after)]);

/** Runs a script, and adds to `seen` whatever the handler can tell about its response. */
export async function runScript(script, page, res, seen) {
  const called = (name) => {
    seen.waits.push(new Promise((resolve) => (called[name] = resolve)));
    return called[name];
  };
  const pieces = (count) => Array.from({ length: count }, () => page);
  const drained = () => new Promise((resolve) => res.once('drain', resolve).once('close', resolve));
  const steps = {
    status: () => res.status(404),
    header: (count) => res.set('X-Count', `${count}`),
    cookie: (count) => res.cookie(`c${count}`, 'yes'),
    endWithTrailer(count) {
      if (!res.headersSent) res.set('Trailer', 'X-Took');
      res.addTrailers({ 'X-Took': '3' });
      res.end(page.repeat(count));
    },
    drainListener: () => res.on('drain', () => {}),
    turn: () => setImmediate(),
    writeHead: (count) => res.writeHead(201, 'Made', { 'X-Head': count }),
    flushHeaders: () => res.flushHeaders(),
    flush: () => res.flush?.(),
    write: (count) => res.write(page.repeat(count)),
    writeAndWait: (count) => res.write(Buffer.from(page.repeat(count))) || res.destroyed || drained(),
    badChunk: () => res.write(7),
    send: (count) => res.send(page.repeat(count)),
    end: (count) => res.end(page.repeat(count), ...(res.flush ? [] : [called('end')])),
    pipe: (count) => Readable.from(pieces(count)).pipe(res),
    pipeline: (count) => pipeline(pieces(count), res),
    redirect: () => res.redirect('/elsewhere'),
  };

  res.type('html');
  for (const [name, count] of script) {
    if (name === 'throw') throw new Error('The handler failed');
    let code;
    try {
      const result = steps[name](count);
      if (result instanceof Promise) await result;
    } catch (error) {
      code = error.code;
    }
    seen.steps.push([name, code, res.headersSent]);
    if (code && name === 'send') res.end();
  }
}

/** A `slow` client reads a piece each turn. A `leaving` one goes as soon as the head has come. */
export async function visit(url, manner, headers) {
  const req = request(url, { headers, agent: false }).end();
  const res = await once(req, 'response').then(
    ([response]) => response,
    () => undefined,
  );
  if (!res) return { isWhole: false, body: '' };
  const chunks = [];
  if (manner === 'leaving') req.destroy();
  try {
    for await (const chunk of res) {
      chunks.push(chunk);
      if (manner === 'slow') await setImmediate();
    }
  } catch {
    // `complete` says so.
  }
  const bytes = Buffer.concat(chunks);
  const isZipped = res.headers['content-encoding'] === 'gzip';
  return {
    isWhole: res.complete,
    status: `${res.statusCode} ${res.statusMessage}`,
    headers: res.headers,
    trailers: res.trailers,
    body: `${isZipped ? gunzipSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH }) : bytes}`,
  };
}
