import { ErrorList, type ListedError, mergeErrors } from './error-list.ts';
import { Faults } from './faults.ts';
import { type Logger, warnOnceTo } from './log.ts';
import { forPrometheus, Metrics, type MetricsSnapshot, totalsOf } from './metrics.ts';

/** What one process has seen. */
export interface Readings {
  metrics: MetricsSnapshot;
  errors: ListedError[];
}

/** Given a way to take this process's readings, gives a way to take those of all that serve the same port. */
export type Gatherer = (own: () => Promise<Readings>) => () => Promise<Readings[]>;

const alone: Gatherer = (own) => async () => [await own()];

/** Everything through which an operator sees this process. */
export class Monitor {
  readonly log: Logger;
  /** For the few lines that a site should see even if its log is quiet by default. */
  readonly infoLog: Logger;
  readonly warnOnce: Logger['warn'];
  readonly metrics = new Metrics();
  readonly errors = new ErrorList();
  readonly faults: Faults;
  readonly #gather: () => Promise<Readings[]>;

  constructor(log: Logger, gatherer = alone, infoLog = log) {
    this.infoLog = infoLog;
    this.log = log;
    this.warnOnce = warnOnceTo(log);
    this.faults = new Faults(log, this.metrics, this.errors);
    this.#gather = gatherer(async () => ({ metrics: await this.metrics.snapshot(), errors: this.errors.latest }));
  }

  async forPrometheus(): Promise<string> {
    return forPrometheus((await this.#gather()).map(({ metrics }) => metrics));
  }

  async totals(): Promise<Record<string, Record<string, number>>> {
    return totalsOf((await this.#gather()).map(({ metrics }) => metrics));
  }

  async latestErrors(): Promise<ListedError[]> {
    return mergeErrors((await this.#gather()).map(({ errors }) => errors));
  }
}
