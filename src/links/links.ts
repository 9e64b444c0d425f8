import type { Config } from '../config.ts';
import type { JobResolver } from '../job/resolver.ts';
import type { Urls } from '../job/urls.ts';
import type { Maker } from '../make/maker.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Upkeep } from '../upkeep.ts';
import { BestUrls } from './best-urls.ts';
import { Images } from './images.ts';

interface Needs {
  config: Pick<Config, 'limits'>;
  monitor: Monitor;
  resolver: JobResolver;
  urls: Urls;
  maker: Maker;
  upkeep: Pick<Upkeep, 'freshness'>;
}

/** The URLs and attributes that templates and other programs ask for. */
export interface Links {
  bestUrls: BestUrls;
  images: Images;
}

export function createLinks(needs: Needs): Links {
  const { config, maker, upkeep } = needs;
  const below = {
    ...needs,
    ...maker,
    freshness: upkeep.freshness,
    limits: config.limits,
    served: needs.monitor.metrics.served,
  };
  return { bestUrls: new BestUrls(below), images: new Images(below) };
}
