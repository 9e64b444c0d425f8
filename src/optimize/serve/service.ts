import type { IncomingMessage, ServerResponse } from 'node:http';
import { pipeline, Readable } from 'node:stream';
import fresh from 'fresh';
import type { Config } from '../../config.ts';
import { quote, ThumbwellError } from '../../errors.ts';
import { shared } from '../../http/cors.ts';
import { type HttpRequest, type HttpResponse, READ_METHODS } from '../../http/exchange.ts';
import { isRefusedAsRemote } from '../../http/local-only.ts';
import { type NodeHandler, NodeRequest, send } from '../../http/node-adapter.ts';
import { type Problems, problemDocument } from '../../http/problem.ts';
import type { Middleware } from '../../intercept/intercept.ts';
import { removeHeaders } from '../../intercept/validators.ts';
import { hasRasterName } from '../../job/source.ts';
import { parseUid } from '../../job/uid.ts';
import type { Urls } from '../../job/urls.ts';
import type { Locations } from '../../sources/locations.ts';
import { USER_AGENT } from '../../storage/storage.ts';
import type { Monitor } from '../../support/monitor.ts';
import { ignore } from '../../support/time.ts';
import { setLifetime } from '../headers.ts';
import { isFileOfNginx } from './nginx.ts';
import { originResponse, VIA } from './origin.ts';
import { type OwnFileDeps, type OwnFileResponse, ownFileResponse, sendOwnFile } from './own-files.ts';

const NAMES_A_JOB = /[?&](s|sha|preset|w|width)=/;
const MAY_BE_GRANTED = /[?&](s|preset)=/;

/** A 404 that `isFinal` is for a picture that exists, so the routes must not find another at its path. */
type PictureResponse = OwnFileResponse & { isRelayed?: boolean; isFinal?: boolean };

interface OptimizeServiceDeps extends OwnFileDeps {
  config: Config;
  locations: Locations;
  urls: Urls;
  filter: Middleware;
  problems: Problems;
  monitor: Monitor;
}

/**
 * `serve --optimize`: every raster image of the source at its own path, around the usual `routes`. A site may have an
 * `/img/` or a `/files/` of its own, so a path that looks like its picture is tried as one first.
 */
export function optimizeService(deps: OptimizeServiceDeps, routes: NodeHandler): NodeHandler {
  const { config, scope, locations, urls, filter, problems, monitor } = deps;

  async function serve(req: IncomingMessage, res: ServerResponse, request: HttpRequest, source: string): Promise<void> {
    const { url } = request;
    const isStoredUrl = url.startsWith(urls.filePrefix) && parseUid(url.slice(urls.filePrefix.length));
    const looksOurs = Boolean(isStoredUrl) || NAMES_A_JOB.test(url) || !hasRasterName(source);
    const isAtOrigin = 'web' in (locations.of(source) ?? {});
    // Routes that would refuse the request cannot go first.
    const mayUseRoutes = !isRefusedAsRemote(config, request) && !(isAtOrigin && lacksToken(url));
    const passRoutes = (): Promise<unknown> => new Promise<void>((next) => routes(req, res, next));

    if (mayUseRoutes && looksOurs) await passRoutes();
    const answer = await picture(request, source);
    // Their refusal explains a job URL. An origin's other files need a 404, on which a web server falls back.
    const wantsRefusal = isAtOrigin ? answer && NAMES_A_JOB.test(url) : looksOurs;
    const isMissing = (answer?.status ?? 404) === 404 && !answer?.isFinal;
    if (isMissing && (mayUseRoutes ? !looksOurs : wantsRefusal)) await passRoutes();
    reply(req, res, answer ?? noPicture(source));
  }

  function lacksToken(url: string): boolean {
    const mayBeGranted = (config.publicSizes ? NAMES_A_JOB : MAY_BE_GRANTED).test(url);
    return config.secret.length > 0 && url.startsWith(urls.jobPrefix) && !mayBeGranted;
  }

  /** nginx falls back on a 404, and so gets one whatever goes wrong. */
  async function forNginx(request: HttpRequest, source: string, file: string): Promise<PictureResponse> {
    const isSame = await isFileOfNginx(file, locations.of(source), monitor.warnOnce);
    const answer =
      isSame && (await picture(request, source).catch((error) => monitor.faults.report('optimize', error)));
    return answer || noPicture(source);
  }

  function reply(req: IncomingMessage, res: ServerResponse, answer: PictureResponse): void {
    if (answer.isRelayed) filter(req, res, () => relay(req, res, answer));
    else if (answer.choice) sendOwnFile(res, answer, answer.choice, monitor.metrics);
    else send(req, res, answer);
  }

  async function picture(request: HttpRequest, source: string): Promise<PictureResponse | undefined> {
    const place = locations.of(source);
    // Our own request to an origin has been routed back to us.
    if (!place || request.header('user-agent') === USER_AGENT || request.header('via')?.includes(VIA)) return undefined;
    const isRelayed = 'web' in place;
    const answer = await (isRelayed
      ? originResponse(request, place.web, place.url)
      : ownFileResponse(deps, request, source));
    if (answer === 'anothers') return { ...noPicture(source), isFinal: true };
    if (answer?.body instanceof Readable)
      answer.body.once('error', (error) => request.signal.aborted || monitor.faults.report('download', error));
    return answer && { ...shared(request, answer, config.cors), isRelayed };
  }

  /** An origin is someone else's site, so its answer goes through the filter, as a handler's would. */
  function relay(req: IncomingMessage, res: ServerResponse, { status, headers, body }: HttpResponse): void {
    for (const [name, value] of Object.entries(headers)) res.setHeader(name, value);
    if (body) setLifetime(res, scope.maxAge);
    const validators = { etag: headers.etag, 'last-modified': headers['last-modified'] };
    const isFresh = status === 200 && fresh(req.headers, validators);
    if (isFresh) removeHeaders(res, ['Content-Type', 'Content-Length']);
    res.statusCode = isFresh ? 304 : status;
    if (body instanceof Readable && !isFresh) return void pipeline(body, res, ignore);
    if (body instanceof Readable) body.removeAllListeners('error').on('error', ignore).destroy();
    res.end();
  }

  return (req, res, next) => {
    const request = new NodeRequest(req, res);
    const source = READ_METHODS.includes(request.method) ? scope.sourceAt(request.url) : undefined;
    const file = request.header('thumbwell-file');
    if (!source) return file ? send(req, res, noPicture(request.url)) : routes(req, res, next);
    const served =
      file === undefined
        ? serve(req, res, request, source)
        : forNginx(request, source, file).then((answer) => reply(req, res, answer));
    served
      .catch((error: unknown) => send(req, res, problems.answer(request, error)))
      .catch((error: Error) => res.destroy(error));
  };
}

/** It is not logged: a web server asks us for every picture, and falls back on this answer. */
function noPicture(source: string): HttpResponse {
  return problemDocument(
    new ThumbwellError('source_not_found', `There is no raster image ${quote(source)} for this request`),
  );
}
