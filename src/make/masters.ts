import type { Job } from '../job/job.ts';
import { type Entry, factsIn } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { Usage } from '../lookup/usage.ts';
import { masterSuits } from '../render/master.ts';
import type { Renderer } from '../render/renderer.ts';
import type { ResultFiles } from '../results/result-files.ts';
import type { Sources } from '../sources/sources.ts';
import { ageOf, isSameContent } from '../sources/version.ts';
import type { Faults } from '../support/faults.ts';
import { ignore } from '../support/time.ts';
import type { OpenSource } from './job-renderer.ts';

const UNREACHABLE = 'unreachable';

interface Needs {
  sources: Pick<Sources, 'places' | 'recheck'>;
  files: Pick<ResultFiles, 'readIfGood'>;
  renderer: Pick<Renderer, 'open'>;
  writer: Pick<IndexWriter, 'retire'>;
  usage: Pick<Usage, 'note'>;
  faults: Faults;
  /** The `revalidate` setting. */
  periodSeconds: number;
}

/** Opens the master of a slow source in the source's place. render/master.ts says which sources get one. */
export class Masters {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  suits(job: Job, master: Entry): boolean {
    const [facts, { width, height, contentType }] = [factsIn(master), master];
    if (!facts || !width || !height) return false;
    const sourceSize = { width: facts.sourceWidth, height: facts.sourceHeight };
    return masterSuits(job, { width, height, isLossless: contentType === 'image/png' }, sourceSize);
  }

  /** Undefined if the source must be read after all. A master that is stale or lost is retired, to be made again. */
  async open(master: Entry): Promise<OpenSource | undefined> {
    const { files, renderer, writer, usage, faults } = this.#needs;
    // If the source cannot be reached, reading it will say so.
    const version = await this.#currentVersion(master).catch(() => UNREACHABLE);
    if (version === UNREACHABLE) return undefined;
    const bytes = version && isSameContent(version, master.sourceVersion ?? '') && (await files.readIfGood(master.uid));
    if (!bytes) {
      await faults.survive('upkeep', writer.retire([master], { keepJob: false, keepFileSeconds: 0 }), {
        place: 'master',
      });
      return undefined;
    }
    usage.note(master);
    const [picture, original] = [await renderer.open(bytes), factsIn(master)];
    return {
      picture,
      original,
      version,
      size: bytes.length,
      isUncacheable: false,
      deservesMaster: false,
      close: ignore,
    };
  }

  /** A file is looked at each time. An origin is asked once a period, since asking is what makes it slow. */
  async #currentVersion({ source, sourceVersion }: Entry): Promise<string | undefined> {
    const { sources, periodSeconds } = this.#needs;
    if (!source || !sourceVersion) return undefined;
    const isRecent = 'web' in sources.places.require(source) && ageOf(sourceVersion) < periodSeconds * 1000;
    return isRecent ? sourceVersion : sources.recheck(source, sourceVersion);
  }
}
