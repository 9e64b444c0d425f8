import type { Config } from '../config.ts';
import { Imports } from '../dragonfly/imports.ts';
import { MediaUrls } from '../dragonfly/media-urls.ts';
import type { Servers } from '../embedded/local-servers.ts';
import { Jobs } from '../job/jobs.ts';
import { KnownUrls } from '../job/known-urls.ts';
import { Urls } from '../job/urls.ts';
import { Lookup } from '../lookup/lookup.ts';
import type { Schema } from '../lookup/postgres/migrate.ts';
import type { Pool } from '../lookup/postgres/pool.ts';
import { Renderer } from '../render/renderer.ts';
import type { Sources } from '../storage/sources.ts';
import type { Storage } from '../storage/storage.ts';
import { Store } from '../storage/store.ts';
import type { Faults } from '../support/faults.ts';
import type { Logger } from '../support/log.ts';
import type { Metrics } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import { Background } from './background.ts';
import { Maker } from './maker.ts';
import { Sweeper } from './sweeper.ts';
import { Thumbnails } from './thumbnails.ts';

/** What the outside world provides. */
export interface Surroundings {
  config: Config;
  monitor: Monitor;
  pool: Pool;
  servers: Servers;
  schema: Schema;
  sources: Sources;
  storage: Storage;
}

/** Everything that routes, the middleware, upkeep and commands are built on. */
export class Engine {
  readonly config: Config;
  readonly log: Logger;
  readonly warnOnce: Logger['warn'];
  readonly servers: Servers;
  readonly schema: Schema;
  readonly monitor: Monitor;
  readonly metrics: Metrics;
  readonly faults: Faults;
  readonly jobs: Jobs;
  readonly urls: Urls;
  readonly knownUrls: KnownUrls;
  readonly mediaUrls: MediaUrls | undefined;
  readonly lookup: Lookup;
  readonly imports: Imports;
  readonly sources: Sources;
  readonly store: Store;
  readonly renderer: Renderer;
  readonly sweeper: Sweeper;
  readonly maker: Maker;
  readonly background: Background;
  readonly thumbnails: Thumbnails;
  readonly #closers: (() => Promise<void>)[] = [];
  #closing: Promise<void> | undefined;

  constructor({ config, monitor, pool, servers, schema, sources, storage }: Surroundings) {
    this.config = config;
    const { faults, metrics } = monitor;
    this.monitor = monitor;
    this.log = monitor.log;
    this.warnOnce = monitor.warnOnce;
    this.metrics = metrics;
    this.faults = faults;
    this.servers = servers;
    this.schema = schema;
    this.sources = sources;
    this.jobs = new Jobs(config);
    this.urls = new Urls(config, this.jobs);
    this.knownUrls = new KnownUrls(this.urls, this.jobs);
    const { dragonflySecret } = config;
    this.mediaUrls = dragonflySecret ? new MediaUrls({ ...config, dragonflySecret }, this.jobs) : undefined;
    this.lookup = new Lookup({ ...servers, config, pool, faults, metrics });
    this.imports = new Imports(this.lookup.db);
    this.store = new Store(storage, config.namespace, faults, metrics);
    this.renderer = new Renderer(config);
    this.sweeper = new Sweeper(this.lookup, this.store);
    this.maker = new Maker(this);
    this.background = new Background(this.maker, config.limits.renders);
    this.thumbnails = new Thumbnails(this);
  }

  get isClosing(): boolean {
    return this.#closing !== undefined;
  }

  /** `closer` runs at the start of `close()`, while everything still works. */
  onClose(closer: () => Promise<void>): void {
    this.#closers.push(closer);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    await Promise.all([...this.#closers.map((closer) => this.faults.survive('upkeep', closer())), this.maker.close()]);
    await this.lookup.close();
    await this.sources.close();
    this.store.storage.close();
    await this.servers.close();
  }
}
