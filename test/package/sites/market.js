// A marketplace whose sellers upload pictures. upload-routes.js is the recipe from the docs.
import express from 'express';
import { createThumbwell } from 'thumbwell';

const app = express();
const server = app.listen(0, '127.0.0.1');
await new Promise((resolve) => server.once('listening', resolve));
const url = `http://127.0.0.1:${server.address().port}`;
const thumbs = await createThumbwell({ ...JSON.parse(process.env.OPTIONS), baseUrl: `${url}/_thumbwell` });
app.use(thumbs.rewrite(), thumbs.router);

const avatar = () => thumbs.jobUrl('avatars/7', { w: 200, h: 200, fit: 'cover' }).replaceAll('&', '&amp;');
app.get('/', (_req, res) =>
  res.send(`<!doctype html><img src="${avatar()}">
    <form method="post" action="/avatars/7" enctype="multipart/form-data"><input type="file" name="picture"><button>Save</button></form>`),
);
app.get('/mail', (_req, res) => res.type('text').send(`<img src="${avatar()}">`));

Object.assign(globalThis, { app, thumbs });
await import('./upload-routes.js');
console.log(`listening on ${url}`);
