// npm run inspect -- <URL | path | part of a name | signature> [--json]
import { main } from '../src/cli/main.ts';

process.exit(await main(['inspect', ...process.argv.slice(2)]));
