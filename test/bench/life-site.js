// The site of life.ts. Its one argument is Thumbwell's options, as JSON.
import express from 'express';
import { createThumbwell } from '../../dist/src/index.js';

const options = JSON.parse(process.argv[2]);
const thumbs = await createThumbwell(options);
const server = express()
  .use(thumbs.router, thumbs.optimize(), express.static(options.source))
  .get('/thumb', async (req, res) => res.redirect(await thumbs.url(req.query.source, { w: 320 })))
  .listen(0, '127.0.0.1', () => console.log(`http://127.0.0.1:${server.address().port}`));

process.once('SIGTERM', () => server.close(() => thumbs.close()));
