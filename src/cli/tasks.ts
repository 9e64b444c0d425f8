import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { ThumbwellError } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { badParameter, type Parameters } from '../job/parameters.ts';
import { formatCount } from '../support/units.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { openQueue, type Queue } from '../upkeep/tasks/queue.ts';
import { type Task, TaskTable } from '../upkeep/tasks/task-table.ts';
import { startWorker } from '../upkeep/tasks/worker.ts';
import { startUpkeep } from '../upkeep/upkeep.ts';
import { pairsOf, reporting, wholeNumber } from './arguments.ts';
import { type ReportFlags, withEngine } from './session.ts';
import { columns, Progress, plural, print, printJson, warn } from './terminal.ts';
import { jobsFor, prefixOfFolder, sourcesInList, sourcesUnder, variantsOf } from './warm-targets.ts';

const POLL_MS = 200;

interface WarmFlags extends ReportFlags {
  prefix?: string;
  list?: string;
  preset?: string[];
  index?: boolean;
  detach?: boolean;
}

export function addCommands(program: Command): void {
  reporting(program, 'warm [folder] [parameters...]', 'make thumbnails ahead of time, such as: warm photos w=400 w=800')
    .option('--prefix <prefix>', 'the sources that start with this')
    .option('--list <file>', 'the sources in this file, one a line; - is standard input')
    .option('--preset <name>', 'may be given more than once', (name, names: string[] = []) => [...names, name])
    .option('--detach', 'only queue the task, and leave it to the workers')
    .option('--index', 'make nothing, but refill Memcached from Postgres')
    .action((first: string | undefined, rest: string[], flags: WarmFlags) => {
      const words = first === undefined ? rest : [first, ...rest];
      return withEngine(flags, (engine) =>
        flags.index ? warmIndex(engine, words, flags) : warm(engine, words, flags),
      );
    });

  reporting(program, 'tasks [id]', 'list background tasks, or show one with its failures')
    .option('--cancel', 'stop that task, whether it is queued or running')
    .action((id: string | undefined, flags: ReportFlags & { cancel?: boolean }) =>
      withEngine(flags, async ({ lookup }) => {
        const table = new TaskTable(lookup.db);
        if (id === undefined && flags.cancel) throw badParameter('Name the task to cancel: tasks ID --cancel');
        if (id === undefined) return listTasks(await table.list(), flags);

        const task = await findTask(table, wholeNumber("A task's id", id));
        if (flags.cancel && isOpen(task)) await table.cancel(task.id);
        else if (flags.cancel) warn(`Task ${id} had already ended.`);
        await showTask(table, await findTask(table, task.id), flags);
      }),
    );
}

async function warm(engine: Engine, words: string[], flags: WarmFlags): Promise<void> {
  const folder = words[0]?.includes('=') ? undefined : words[0];
  const parameters = [
    ...words.slice(folder === undefined ? 0 : 1),
    ...(flags.preset ?? []).map((name) => `preset=${name}`),
  ];
  const targets = [folder, flags.prefix, flags.list].filter((target) => target !== undefined);
  if (targets.length > 1) throw badParameter('Give only one of a folder, --prefix and --list');
  if (parameters.length === 0) throw badParameter('Say what to make: parameters such as w=400, or --preset NAME');
  const variants = variantsOf(pairsOf(parameters));
  const sources = flags.list
    ? await sourcesInList(engine, flags.list)
    : sourcesUnder(engine, flags.prefix ?? (folder === undefined ? '' : await prefixOfFolder(engine, folder)));

  const queue = await openQueue(engine);
  const id = await queue.warm(['warm', ...targets, ...parameters].join(' '), jobsOfEach(engine, sources, variants));
  if (id === undefined) throw badParameter('There are no sources there');

  const task = flags.detach ? await findTask(queue.tasks, id) : await workOn(engine, queue, id);
  await showTask(queue.tasks, task, flags);
  if (flags.detach && !flags.json) await print(leftToWorkers(id));
  if (task.state === 'failed' || task.state === 'cancelled') process.exitCode = 1;
}

async function* jobsOfEach(
  { jobs }: Engine,
  sources: AsyncIterable<string> | Iterable<string>,
  variants: Parameters[],
): AsyncGenerator<Job[]> {
  for await (const source of sources) yield jobsFor(jobs, source, variants);
}

/** Lends a hand, so that the task ends even if no server or worker is running. */
async function workOn(engine: Engine, queue: Queue, id: number): Promise<Task> {
  await startUpkeep(engine);
  startWorker(engine, queue);
  const progress = new Progress();
  let isOver = false;
  engine.onClose(async () => {
    progress.clear();
    if (!isOver) warn(leftToWorkers(id));
  });
  for (;;) {
    const task = await findTask(queue.tasks, id);
    isOver = !isOpen(task);
    if (isOver || engine.isClosing) {
      progress.clear();
      return task;
    }
    progress.show(describeProgress(task), (task.done + task.failed) / task.total);
    // Counting a large task is not free.
    await sleep(POLL_MS + task.total / 200);
  }
}

async function warmIndex({ lookup }: Engine, words: string[], flags: WarmFlags): Promise<void> {
  if (words.length > 0 || flags.list || flags.preset) throw badParameter('--index takes only --prefix');
  const { cache, index, entries } = lookup;
  if (cache.name === 'memory')
    throw new ThumbwellError('bad_setting', 'There is no Memcached to fill; set MEMCACHED_SERVERS');
  await lookup.invalidations.replay();

  const progress = new Progress();
  let count = 0;
  for await (const page of entries.pages(flags.prefix ? { prefix: flags.prefix } : { all: true })) {
    // Read again behind the cache's own read, or a purge in between would be undone.
    const signatures = page.map((row) => row.signature);
    count += (await index.refresh(signatures, () => entries.read(signatures))).length;
    progress.show(`${formatCount(count)} entries`);
  }
  progress.clear();

  const away = cache.shards.filter((shard) => !shard.isUsable).map((shard) => shard.server.name);
  if (away.length > 0)
    throw new ThumbwellError('storage_failed', `Memcached ${away.join(', ')} could not be reached, and was not filled`);
  await (flags.json
    ? printJson({ entries: count })
    : print(`Put ${plural(count, 'entry', 'entries')} into Memcached.`));
}

async function findTask(table: TaskTable, id: number): Promise<Task> {
  const [task] = await table.list(id);
  if (!task) throw new ThumbwellError('not_found', `There is no task ${id}`);
  return task;
}

function listTasks(tasks: Task[], { json }: ReportFlags): Promise<void> {
  if (json) return printJson(tasks);
  const rows = tasks.map((task) => [
    `${task.id}`,
    task.state,
    describeProgress(task),
    task.createdAt.toISOString().slice(0, 16),
    task.description,
  ]);
  return print(
    ...(rows.length > 0 ? columns([['ID', 'STATE', 'PROGRESS', 'QUEUED (UTC)', 'TASK'], ...rows]) : ['No tasks.']),
  );
}

async function showTask(table: TaskTable, task: Task, { json }: ReportFlags): Promise<void> {
  const failures = (await table.failures(task.id)).map(({ subject, state, error }) => ({ subject, state, error }));
  if (json) return printJson({ ...task, failures });
  await print(
    `Task ${task.id} (${task.description}): ${task.state}, ${describeProgress(task)}.`,
    ...columns(
      failures.map(({ subject, state, error }) => [`  ${state}`, subject, error ?? 'Its worker died each time']),
    ),
  );
}

function describeProgress({ done, total, failed, retrying }: Task): string {
  const troubles = [failed > 0 && `${formatCount(failed)} failed`, retrying > 0 && `${formatCount(retrying)} to retry`];
  return [`${formatCount(done)} of ${formatCount(total)} done`, ...troubles.filter(Boolean)].join(', ');
}

function leftToWorkers(id: number): string {
  return `Task ${id} goes on wherever "serve" or "worker" is running. To stop it: thumbwell tasks ${id} --cancel`;
}

function isOpen({ state }: Task): boolean {
  return state === 'queued' || state === 'running';
}
