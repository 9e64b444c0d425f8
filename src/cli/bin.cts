#!/usr/bin/env node
// CommonJS, because loading any ES module starts libuv's threads, and both settings must come before that.
const os: typeof import('node:os') = require('node:os');

// Renders get all but two of these threads; the rest are for files and DNS.
process.env.UV_THREADPOOL_SIZE ||= String(os.availableParallelism() + 4);
// Background work gives way to a server on the same machine. Threads inherit the priority.
if (['worker', 'warm'].includes(process.argv[2] ?? '') && os.getPriority() < 10) os.setPriority(10);

void import('./main.ts').then(({ main }) => main(process.argv.slice(2)));
