import { forwardedPrefix, outside } from '../job/outer-path.ts';
import type { Urls } from '../job/urls.ts';
import type { HttpRequest, HttpResponse, Route } from './exchange.ts';

/**
 * Lets the routes work under an outer path. They see URLs that start with `basePath`, also if the router is mounted at
 * a part of that, and the stored URLs in their responses get the outer path. Only the site's own mounting decides which
 * URLs are ours: a header that did would let a client step round a guard on our path.
 */
export function relocated(route: Route, { basePath, filePrefix }: Urls): Route {
  function innerUrlOf({ url, mountPath }: HttpRequest): { url: string; outerMount: string } {
    if (mountPath === '' || url.startsWith(`${basePath}/`)) return { url, outerMount: mountPath };
    if (basePath.endsWith(mountPath)) return { url: basePath + url, outerMount: '' };
    return { url: (mountPath + url).startsWith(`${basePath}/`) ? mountPath + url : url, outerMount: mountPath };
  }

  function withOuterPath(outerPath: string, response: HttpResponse): HttpResponse {
    for (const name of ['Location', 'Content-Location']) {
      const url = response.headers[name];
      if (typeof url === 'string' && url.startsWith(filePrefix)) response.headers[name] = outside(outerPath, url);
    }
    return response;
  }

  return (request) => {
    const { method, mountPath } = request;
    const stripped = forwardedPrefix(request.header('x-forwarded-prefix'));
    if (mountPath === '' && stripped === '') return route(request);
    const { url, outerMount } = innerUrlOf(request);
    const response = route({
      method,
      url,
      mountPath,
      askedFor: stripped + mountPath + request.url,
      get signal() {
        return request.signal;
      },
      header: (name) => request.header(name),
      body: () => request.body(),
    });
    return response && Promise.resolve(response).then((ready) => withOuterPath(stripped + outerMount, ready));
  };
}
