import { readdirSync, readFileSync } from 'node:fs';

// Linux only.
const MS_PER_TICK = 10;

function statusOf(path) {
  try {
    const text = readFileSync(`/proc/${path}/stat`, 'utf8');
    const fields = text.slice(text.lastIndexOf(')') + 2).split(' ');
    return {
      name: text.slice(text.indexOf('(') + 1, text.lastIndexOf(')')),
      ms: (Number(fields[11]) + Number(fields[12])) * MS_PER_TICK,
    };
  } catch {
    return { name: '', ms: 0 }; // it has just ended
  }
}

function usage(pid) {
  const sum = (paths, pattern) =>
    paths.map(statusOf).reduce((total, { name, ms }) => total + (pattern.test(name) ? ms : 0), 0);
  const loop = statusOf(`${pid}/task/${pid}`).ms;
  const processes = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  return { loop, threads: statusOf(pid).ms - loop, servers: sum(processes, /^(postgres|memcached)$/) };
}

/** CPU time in ms while `work` runs: in the server's event loop, in its other threads, and in Postgres and Memcached. */
export async function cpuDuring(pid, work) {
  const before = usage(pid);
  await work();
  return Object.fromEntries(Object.entries(usage(pid)).map(([place, ms]) => [place, ms - before[place]]));
}
