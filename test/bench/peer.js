// node peer.js static|bare|ipx FOLDER: one of the servers that we are compared with.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';

const [kind, folder] = process.argv.slice(2);
const handlers = {
  async static() {
    const { default: express } = await import('express');
    return express().use(express.static(folder));
  },
  async bare() {
    const bytes = readFileSync(`${folder}/made.jpg`);
    return (_req, res) =>
      res.writeHead(200, { 'Content-Type': 'image/jpeg', 'Content-Length': bytes.length }).end(bytes);
  },
  async ipx() {
    const { createIPX, createIPXNodeHandler, ipxFSStorage } = await import('ipx');
    return createIPXNodeHandler(createIPX({ storage: ipxFSStorage({ dir: folder }) }));
  },
};
const server = createServer(await handlers[kind]()).listen(0, '127.0.0.1', () =>
  console.log(`http://127.0.0.1:${server.address().port}`),
);
