import { parseConfig } from '../../src/config.ts';
import { Jobs, requestFor } from '../../src/job/jobs.ts';
import { Renderer } from '../../src/render/renderer.ts';

/** Renders bytes as the make flow would, without any server. */
export async function render(bytes, parameters = {}, options = {}) {
  const config = parseConfig(options);
  const picture = await new Renderer(config).open(Buffer.from(await bytes));
  return picture.render(new Jobs(config).resolve(requestFor('source', parameters), 'classic'));
}
