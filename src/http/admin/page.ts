import { hasCode } from '../../errors.ts';
import { REASONS } from '../../job/job.ts';
import { splitQuery } from '../../job/urls.ts';
import type { Cache } from '../../lookup/cache.ts';
import type { ListedError } from '../../support/error-list.ts';
import { html, type Markup } from '../../support/html.ts';
import type { Monitor } from '../../support/monitor.ts';
import { formatBytes, formatCount } from '../../support/units.ts';
import type { Stats, Status } from '../../upkeep/status.ts';
import type { Task, TaskTable } from '../../upkeep/tasks/task-table.ts';
import type { Endpoints } from '../admin-route.ts';
import { page, withHeaders } from '../exchange.ts';
import { layout, type Tone, tag } from '../layout.ts';
import { type SearchNeeds, searchSection } from './search.ts';

const TASKS_SHOWN = 8;
const TIER_LABELS = { memcached: 'Memcached', memory: 'In-process', postgres: 'Postgres', absent: 'Not made yet' };
const TASK_TONES: Record<Task['state'], Tone> = {
  queued: 'soft',
  running: 'postgres',
  done: 'memcached',
  failed: 'bad',
  cancelled: 'soft',
};

const POLICY =
  "default-src 'none'; img-src 'self'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'";

interface Needs extends SearchNeeds {
  status: Status;
  tasks: Pick<TaskTable, 'list'>;
  monitor: Pick<Monitor, 'totals' | 'latestErrors'>;
}

export function adminPageEndpoint(needs: Needs): Endpoints {
  return {
    '/admin': {
      async GET({ url }) {
        const query = new URLSearchParams(splitQuery(url)[1]).get('q') ?? '';
        return withHeaders(page(await adminPage(needs, query)), { 'Content-Security-Policy': POLICY });
      },
    },
  };
}

async function adminPage(needs: Needs, query: string): Promise<Markup> {
  const { status, monitor, cacheTier } = needs;
  const tiers = Object.entries(status.readiness().tiers).map(([name, state]) =>
    tag(state === 'up' ? 'memcached' : 'bad', `${name} ${state}`),
  );
  const lookups = lookupsSection(cacheTier, (await monitor.totals()).lookups ?? {});
  const rest = await fromPostgres(needs, query, lookups).catch((error: unknown) => {
    // An outage is when people come to this page.
    if (!hasCode(error, 'database_unavailable')) throw error;
    return html`<div class="grid">${lookups}<section><h2>Store</h2>${error.message}.</section></div>`;
  });
  const errors = errorsSection(await monitor.latestErrors());
  return layout('Thumbwell admin', html`<header><h1>Thumbwell</h1>${tiers}</header>${rest}${errors}`);
}

async function fromPostgres(needs: Needs, query: string, lookups: Markup): Promise<Markup> {
  const [stats, tasks] = [await needs.status.stats(), await needs.tasks.list()];
  return html`<div class="grid">${lookups}${storeSection(stats)}</div>
${optimizedSection(stats)}${await searchSection(needs, query)}
<div class="grid">${largestSection(stats)}${tasksSection(tasks.slice(0, TASKS_SHOWN))}</div>`;
}

function lookupsSection(cacheTier: Cache['tier'], counts: Record<string, number>): Markup {
  const shares = ([cacheTier, 'postgres', 'absent'] as const).map((tone) => ({ tone, amount: counts[tone] ?? 0 }));
  const total = shares.reduce((sum, { amount }) => sum + amount, 0);
  const rows = shares.map(
    ({ tone, amount }) =>
      html`<tr><td>${tag(tone, TIER_LABELS[tone])}<td>${formatCount(amount)}<td>${percent(amount, total)}`,
  );
  return html`<section><h2>Lookups since this node started</h2>
<p class="big">${percent(total - (counts.absent ?? 0), total)} <small>hits</small></p>
${bar('Lookups by tier', shares, total)}<table>${rows}</table></section>`;
}

function storeSection({ entries, bytes, retired, maxSize, memcached }: Stats): Markup {
  const tone = maxSize !== null && bytes > maxSize ? 'bad' : 'postgres';
  const servers = memcached.map(({ server, figures }) => {
    const use =
      figures?.curr_items === undefined
        ? html`<td colspan="2">${figures ? 'gives no figures' : 'unreachable'}`
        : html`<td>${formatCount(figures.curr_items)}<td>${formatBytes(figures.bytes ?? 0)}`;
    return html`<tr><td>Memcached ${server}${use}`;
  });
  return html`<section><h2>Store</h2>
<p class="big">${formatBytes(bytes)} <small>${maxSize === null ? 'with no budget' : `of ${formatBytes(maxSize)}`}</small></p>
${bar('Store use against its budget', [{ tone, amount: maxSize === null ? 0 : bytes }], Math.max(bytes, maxSize ?? 0))}
<table><tr><td>Entries<td>${formatCount(entries)}<td>${formatBytes(bytes)}
<tr><td>Superseded or collected<td>${formatCount(retired.entries)}<td>${formatBytes(retired.bytes)}${servers}</table></section>`;
}

function largestSection({ largestSources }: Stats): Markup {
  const rows = largestSources.map(
    ({ source, entries, bytes }) =>
      html`<tr><td><a href="?q=${encodeURIComponent(source)}">${source}</a><td>${formatCount(entries)}<td>${formatBytes(bytes)}`,
  );
  return tableSection('Largest sources', html`<th>Source<th>Thumbnails<th>Size`, rows, 'Nothing has been made yet.');
}

function optimizedSection({ optimized: { images, sourceBytes, savedBytes, unhelped } }: Stats): Markup {
  if (images === 0) return html``;
  const rows = unhelped.map(
    ({ source, bytes, reason }) => html`<tr><td>${source}<td class="text">${REASONS[reason]}<td>${formatBytes(bytes)}`,
  );
  return html`<div class="grid"><section><h2>Optimized in place</h2>
<p class="big">${formatBytes(savedBytes)} <small>saved of ${formatBytes(sourceBytes)}, in ${formatCount(images)} images</small></p>
${bar('Share of the bytes that is saved', [{ tone: 'memcached', amount: savedBytes }], sourceBytes)}</section>
${tableSection('Heaviest that could not be helped', html`<th>Source<th class="text">Because<th>Size`, rows, 'None.')}</div>`;
}

function tasksSection(tasks: Task[]): Markup {
  const rows = tasks.map(
    ({ id, description, done, failed, total, state }) =>
      html`<tr><td>${id}. ${description}<td>${formatCount(done)} of ${formatCount(total)}<td>${formatCount(failed)}<td>${tag(TASK_TONES[state], state)}`,
  );
  return tableSection('Tasks', html`<th>Task<th>Done<th>Failed<th>State`, rows, 'No tasks in the last two weeks.');
}

function errorsSection(errors: ListedError[]): Markup {
  const rows = errors.map(
    ({ where, source = '', cause, count, lastAt }) =>
      html`<tr><td>${cause}<td class="text">${source}<td>${tag('bad', where)}<td>${formatCount(count)}<td>${new Date(lastAt).toISOString().slice(5, 19).replace('T', ' ')}`,
  );
  const heads = html`<th>Cause<th class="text">Source<th>Where<th>Times<th>Last (UTC)`;
  return tableSection('Latest errors', heads, rows, 'None since this node started.');
}

function tableSection(title: string, heads: Markup, rows: Markup[], ifEmpty: string): Markup {
  return html`<section><h2>${title}</h2>${rows.length > 0 ? html`<table><tr>${heads}${rows}</table>` : html`<p class="soft">${ifEmpty}</p>`}</section>`;
}

function bar(label: string, shares: { tone: Tone; amount: number }[], total: number): Markup {
  let x = 0;
  const rectangles = shares.map(({ tone, amount }) => {
    const width = (100 * amount) / (total || 1);
    x += width;
    return html`<rect x="${x - width}%" width="${width}%" height="100%" fill="var(--${tone})"/>`;
  });
  return html`<svg role="img" aria-label="${label}">${rectangles}</svg>`;
}

function percent(part: number, total: number): string {
  return total === 0 ? '–' : `${((100 * part) / total).toFixed(1)}%`;
}
