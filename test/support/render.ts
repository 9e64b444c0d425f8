import { parseConfig } from '../../dist/src/config.js';
import { JobResolver, requestFor } from '../../dist/src/job/resolver.js';
import { Renderer } from '../../dist/src/render/renderer.js';

const asBuffer = (bytes) => (Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes));

/** Renders bytes as the make flow would, without any server. */
export async function render(bytes, parameters = {}, options = {}) {
  const config = parseConfig(options);
  const picture = await new Renderer(config, (_pixels, work) => work()).open(asBuffer(await bytes));
  return picture.render(new JobResolver(config).resolve(requestFor('source', parameters), 'classic'));
}
