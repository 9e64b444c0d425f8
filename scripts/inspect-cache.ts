// npm run inspect -- <signature | job URL | stored URL | source> [--json]
import { main } from '../src/cli/main.ts';

await main(['inspect', ...process.argv.slice(2)]);
