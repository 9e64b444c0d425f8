import type { Config } from '../config.ts';
import { Imports } from '../dragonfly/imports.ts';
import { MediaUrls } from '../dragonfly/media-urls.ts';
import type { Servers } from '../embedded/local-servers.ts';
import { Jobs } from '../job/jobs.ts';
import { KnownUrls } from '../job/known-urls.ts';
import { Urls } from '../job/urls.ts';
import { Lookup } from '../lookup/lookup.ts';
import type { Schema } from '../lookup/postgres/migrate.ts';
import { Renderer } from '../render/renderer.ts';
import type { Sources } from '../storage/sources.ts';
import type { Storage } from '../storage/storage.ts';
import { Store } from '../storage/store.ts';
import { type Logger, warnOnceTo } from '../support/log.ts';
import { Metrics } from '../support/metrics.ts';
import { Background } from './background.ts';
import { Maker } from './maker.ts';
import { Sweeper } from './sweeper.ts';
import { Thumbnails } from './thumbnails.ts';

/** What the outside world provides. */
export interface Surroundings {
  config: Config;
  log: Logger;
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
  readonly metrics = new Metrics();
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

  constructor({ config, log, servers, schema, sources, storage }: Surroundings) {
    this.config = config;
    this.log = log;
    this.warnOnce = warnOnceTo(log);
    this.servers = servers;
    this.schema = schema;
    this.sources = sources;
    this.jobs = new Jobs(config);
    this.urls = new Urls(config, this.jobs);
    this.knownUrls = new KnownUrls(this.urls, this.jobs);
    const { dragonflySecret } = config;
    this.mediaUrls = dragonflySecret ? new MediaUrls({ ...config, dragonflySecret }, this.jobs) : undefined;
    this.lookup = new Lookup({ ...servers, config, schema, log, metrics: this.metrics });
    this.imports = new Imports(this.lookup.db);
    this.store = new Store(storage, config.namespace, log, this.metrics);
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
    await Promise.allSettled([...this.#closers.map((closer) => closer()), this.maker.close()]);
    await this.lookup.close();
    await this.sources.close();
    this.store.storage.close();
    await this.servers.close();
  }
}
