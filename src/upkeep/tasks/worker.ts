import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ErrorCode, explain, hasCode, ThumbwellError } from '../../errors.ts';
import type { Job } from '../../job/job.ts';
import { withSignature } from '../../job/signature.ts';
import { forEachAtOnce } from '../../support/iterate.ts';
import { ignore } from '../../support/time.ts';
import { formatBytes } from '../../support/units.ts';
import type { Engine } from '../../thumbnails/engine.ts';
import { collect } from '../collect.ts';
import { type Messages, type Queue, SLICE_MS } from './queue.ts';
import type { Outcome } from './task-table.ts';

const IDLE_MS = 1000;
const HOPELESS: ErrorCode[] = [
  'bad_parameter',
  'bad_source',
  'origin_not_allowed',
  'source_not_found',
  'unsupported_format',
  'damaged_image',
  'over_limit',
];

/** Takes messages from the queue until it is stopped. Any number may run, on any machines. */
export class Worker {
  readonly #engine: Engine;
  readonly #queue: Queue;
  readonly #stopping = new AbortController();
  readonly #running: Promise<void>;
  #slice = new AbortController();

  constructor(engine: Engine, queue: Queue) {
    this.#engine = engine;
    this.#queue = queue;
    this.#running = this.#run();
  }

  /** What is left of the current slice goes back on the queue. */
  stop(): Promise<void> {
    this.#stopping.abort();
    this.#slice.abort();
    return this.#running;
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      const hadWork = [
        await this.#take('gc', (message, slice) => this.#collect(message, slice)),
        await this.#take('warm-failed', (message) => this.#giveUp(message)),
        await this.#take('warm', (message, slice) => this.#warm(message, slice)),
      ];
      if (!hadWork.includes(true)) await sleep(IDLE_MS, undefined, { signal }).catch(ignore);
    }
  }

  async #take<Name extends keyof Messages>(
    name: Name,
    handle: (message: Messages[Name], slice: AbortSignal) => Promise<void>,
  ): Promise<boolean> {
    if (this.#stopping.signal.aborted) return false;
    const slice = new AbortController();
    setMaxListeners(0, slice.signal);
    this.#slice = slice;
    const timer = setTimeout(() => slice.abort(), SLICE_MS);
    // If Postgres is away, the pool has said so, and a message that we hold expires.
    const hadWork = await this.#queue.take(name, (message) => handle(message, slice.signal)).catch(ignore);
    clearTimeout(timer);
    return hadWork ?? false;
  }

  async #warm(message: Messages['warm'], slice: AbortSignal): Promise<void> {
    const { tasks } = this.#queue;
    const unfinished: Messages['warm']['items'] = [];
    let fault: string | null = null;

    await forEachAtOnce(await this.#unsettled(message), this.#engine.config.limits.renders, async (item) => {
      if (!(await tasks.isWanted(message.task))) return;
      const outcome = slice.aborted ? undefined : await this.#warmSource(item.jobs, slice);
      if (!outcome) return void unfinished.push(item);
      await tasks.record(message.task, { ...outcome, position: item.position, subject: item.jobs[0]?.source ?? '' });
      if (outcome.state === 'retrying') fault = outcome.error;
    });

    // A retry of this message takes up the unfinished items too.
    if (fault) throw new Error(fault);
    if (unfinished.length > 0) await this.#queue.send('warm', { task: message.task, items: unfinished });
  }

  /** Undefined if the slice ended first. */
  async #warmSource(jobs: Job[], slice: AbortSignal): Promise<Pick<Outcome, 'state' | 'error'> | undefined> {
    const { thumbnails, background } = this.#engine;
    const wanted = jobs.map(withSignature);
    const answers = await thumbnails.locate(wanted);
    const makeOne = async (job: Job): Promise<void> => {
      const { from } = await background.make(job, slice);
      if (from === 'unrecorded') throw new ThumbwellError('storage_failed', 'It was rendered, but could not be stored');
    };
    const results = await Promise.allSettled(
      wanted.filter(({ signature }) => !answers.has(signature)).map(({ job }) => makeOne(job)),
    );

    const [error] = results.flatMap((result) => (result.status === 'rejected' ? [result.reason] : []));
    if (!error) return { state: 'done', error: null };
    if (slice.aborted && (!(error instanceof ThumbwellError) || error.code === 'overloaded')) return undefined;
    return { state: hasCode(error, ...HOPELESS) ? 'failed' : 'retrying', error: explain(error) };
  }

  async #giveUp(message: Messages['warm']): Promise<void> {
    for (const { position, jobs } of await this.#unsettled(message)) {
      await this.#queue.tasks.record(message.task, {
        position,
        subject: jobs[0]?.source ?? '',
        state: 'failed',
        error: null,
      });
    }
  }

  async #unsettled({ task, items }: Messages['warm']): Promise<Messages['warm']['items']> {
    if (!(await this.#queue.tasks.isWanted(task))) return [];
    const settled = await this.#queue.tasks.settled(
      task,
      items.map(({ position }) => position),
    );
    return items.filter(({ position }) => !settled.has(position));
  }

  async #collect({ task: resumed, ...options }: Messages['gc'], slice: AbortSignal): Promise<void> {
    const { tasks } = this.#queue;
    const task = resumed ?? (await tasks.create(describeCollection(options)));
    if (resumed === undefined) await tasks.setTotal(task, 1);
    if (!(await tasks.isWanted(task))) return;
    const outcome = { position: 0, subject: 'gc' };
    try {
      const { resumeAfter, ...report } = await collect(this.#engine, { ...options, signal: slice });
      this.#engine.log.info(report, 'Collected');
      if (resumeAfter === undefined) await tasks.record(task, { ...outcome, state: 'done', error: null });
      else await this.#queue.send('gc', { ...options, task, resumeAfter });
    } catch (error) {
      // A retry of a first slice is a new task, so this one ends here.
      await tasks.record(task, {
        ...outcome,
        state: resumed === undefined ? 'failed' : 'retrying',
        error: explain(error),
      });
      throw error;
    }
  }
}

function describeCollection({ maxSize, unusedFor }: Messages['gc']): string {
  const size = maxSize === undefined ? '' : ` --max-size ${formatBytes(maxSize).replace(' ', '')}`;
  return `gc${size}${unusedFor === undefined ? '' : ` --unused-for ${unusedFor}s`}`;
}
