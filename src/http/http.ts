import type { Config } from '../config.ts';
import type { Privacy } from '../job/privacy.ts';
import type { JobResolver } from '../job/resolver.ts';
import type { UrlScheme } from '../job/url-schemes.ts';
import type { Urls } from '../job/urls.ts';
import type { Links } from '../links/links.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Maker } from '../make/maker.ts';
import type { Results } from '../results/results.ts';
import type { Sources } from '../sources/sources.ts';
import { Uploads } from '../sources/uploads.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Upkeep } from '../upkeep.ts';
import { adminPageEndpoint } from './admin/page.ts';
import { adminRoute, type Endpoints } from './admin-route.ts';
import { apiEndpoints } from './api.ts';
import { withCors } from './cors.ts';
import { firstOf, type Route } from './exchange.ts';
import { type AnyRouter, expressRouter, type MountPaths } from './express-adapter.ts';
import { fetchHandler } from './fetch-adapter.ts';
import { filesRoute } from './files-route.ts';
import { galleryRoute } from './gallery.ts';
import { healthRoute } from './health-route.ts';
import { jobRoute } from './job-route.ts';
import { type NodeHandler, nodeHandler } from './node-adapter.ts';
import { Problems } from './problem.ts';
import { relocated } from './relocated.ts';
import { catchingErrors, notFoundRoute } from './routes.ts';
import { refuseStrangers } from './strangers.ts';

interface Needs {
  config: Config;
  monitor: Monitor;
  sources: Sources;
  privacy: Privacy;
  resolver: JobResolver;
  urls: Urls;
  schemes: Required<UrlScheme>;
  lookup: Lookup;
  results: Results;
  maker: Maker;
  upkeep: Upkeep;
  links: Links;
}

/** Our routes, in the forms that servers take. */
export interface Http {
  router: AnyRouter;
  fetch(request: Request): Promise<Response>;
  mountPaths: MountPaths;
  /** What `serve` mounts around the router. */
  forService: Record<'refuseStrangers' | 'gallery' | 'notFound', NodeHandler>;
  problems: Problems;
  endpoints: Endpoints;
  uploads: Uploads;
}

export function createHttp(needs: Needs): Http {
  const { config, monitor, urls, schemes, lookup, results, maker, upkeep, links } = needs;
  const [{ basePath, adminToken, limits }, { faults, metrics }] = [config, monitor];
  const problems = new Problems(monitor, schemes.withoutToken);
  const below = { ...needs, ...lookup, ...results, ...maker, ...upkeep, ...links, problems, limits, faults, metrics };
  const uploads = new Uploads({ ...below, maxBytes: limits.sourceBytes });
  const endpoints = {
    ...apiEndpoints({ ...below, uploads }),
    ...adminPageEndpoint({ ...below, cacheTier: lookup.cache.tier }),
  };

  const all = firstOf(
    withCors(firstOf(filesRoute(below), jobRoute(below)), config.cors),
    healthRoute(basePath, upkeep.status),
    ...(adminToken ? [adminRoute(endpoints, { basePath, adminToken }, problems)] : []),
  );
  const safe = (route: Route): Route => catchingErrors(route, problems, faults);
  const [routes, notFound] = [relocated(safe(all), urls), notFoundRoute(basePath, problems)];
  const mountPaths: MountPaths = new WeakMap();
  return {
    router: expressRouter(routes, notFound, mountPaths),
    fetch: fetchHandler(firstOf(routes, notFound)),
    mountPaths,
    forService: {
      refuseStrangers: nodeHandler(refuseStrangers(config, problems)),
      gallery: nodeHandler(safe(galleryRoute(below))),
      notFound: nodeHandler(notFound),
    },
    problems,
    endpoints,
    uploads,
  };
}
