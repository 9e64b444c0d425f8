import type { IndexWriter } from '../lookup/index-writer.ts';
import { Picture } from '../render/picture.ts';
import { contentIn } from '../sources/version.ts';
import type { JobRenderer } from './job-renderer.ts';

interface Needs {
  jobRenderer: Pick<JobRenderer, 'open'>;
  writer: Pick<IndexWriter, 'addFacts'>;
}

export type Backfill = (source: string) => Promise<void>;

/**
 * Entries from before 005-source-facts know nothing of their source. Recording a new result of that source tells them,
 * and so does this, which reads it for the purpose.
 */
export function backfillFrom({ jobRenderer, writer }: Needs): Backfill {
  return async (source) => {
    const { picture, version, close } = await jobRenderer.open(source);
    close();
    if (picture instanceof Picture) await writer.addFacts(source, contentIn(version), picture.facts);
  };
}
