import type { Finding } from './findings.ts';

/** The commands that fix what was found. */
export function fixesFor({ source, state, results, undeleted }: Omit<Finding, 'mends'>): Finding['mends'] {
  const name = shellWord(source ?? '');
  const disagreements = results.flatMap((result) => result.disagreements);
  const lost = results.find((result) => result.disagreements.includes('foreign_file_missing'));
  const fixes = [
    state === 'changed' && {
      command: `refresh ${source?.startsWith('-') ? '-- ' : ''}${name}`,
      effect: 'To make them again',
    },
    (state === 'gone' || undeleted > 0) && { command: `purge --source ${name}`, effect: 'To take them down' },
    results.some(({ postgres }) => postgres?.declinedUnder) && {
      command: `purge --in-place --source ${name}`,
      effect: 'Raise that limit, or try again under this one',
    },
    lost && { command: `purge --signature ${lost.signature}`, effect: 'Put the file back, or drop its entry' },
    disagreements.some((kind) => kind !== 'foreign_file_missing') && {
      command: 'verify --repair',
      effect: 'To make the tiers agree',
    },
  ];
  return fixes.flatMap((fix) => (fix ? { ...fix, command: `thumbwell ${fix.command}` } : []));
}

/** People paste these commands, and a name may hold anything. */
export function shellWord(text: string): string {
  return /^[\w./:@%+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
