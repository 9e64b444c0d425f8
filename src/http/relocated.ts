import { outside } from '../job/outer-path.ts';
import type { Urls } from '../job/urls.ts';
import type { Answer, Incoming, Route } from './exchange.ts';

/**
 * Lets the routes work under an outer path. They see URLs that start with `basePath`, also if a sub-app or a proxy has
 * taken off the start of it, and the stored URLs in their answers get the outer path.
 */
export function relocated(route: Route, { basePath, filePrefix }: Pick<Urls, 'basePath' | 'filePrefix'>): Route {
  const parts = basePath.split('/').slice(1);
  const strippable = parts.slice(1).map((_, index) => `/${parts.slice(0, index + 1).join('/')}`);

  function urlFor({ url, outerPath }: Incoming): string {
    if (url.startsWith(`${basePath}/`)) return url;
    const start = [outerPath, ...strippable].find((stripped) => (stripped + url).startsWith(`${basePath}/`));
    return (start ?? '') + url;
  }

  function withOuterPath(request: Incoming, answer: Answer): Answer {
    for (const name of ['Location', 'Content-Location']) {
      const url = answer.headers[name];
      if (typeof url === 'string' && url.startsWith(filePrefix)) answer.headers[name] = outside(request.outerPath, url);
    }
    return answer;
  }

  return (request) => {
    const [url, { method, outerPath }] = [urlFor(request), request];
    if (url === request.url && outerPath === '') return route(request);
    const answer = route({
      method,
      url,
      outerPath,
      askedFor: outerPath + request.url,
      get signal() {
        return request.signal;
      },
      header: (name) => request.header(name),
      body: () => request.body(),
    });
    return answer && Promise.resolve(answer).then((ready) => withOuterPath(request, ready));
  };
}
