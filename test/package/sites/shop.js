// A shop as anyone might write it. With OPTIONS in its environment, it has Thumbwell as a guest.
import compression from 'compression';
import express from 'express';
import session from 'express-session';
import helmet from 'helmet';
import { createElement as h, Suspense, use } from 'react';
import { renderToPipeableStream } from 'react-dom/server';
import { createThumbwell } from 'thumbwell';

const thumbs = process.env.OPTIONS && (await createThumbwell(JSON.parse(process.env.OPTIONS)));
const app = express().use(compression());
if (thumbs) app.use(thumbs.rewrite({ prefix: '/images/' }), thumbs.router);
app.use(helmet({ contentSecurityPolicy: { directives: { scriptSrc: ["'nonce-shop'"] } } }));
app.use(session({ secret: 'of the shop', resave: false, saveUninitialized: false }));
app.use('/images', express.static(process.env.IMAGES));

let deliverReviews;
const picture = (index) => h('img', { key: index, src: `/images/${index}.jpg`, width: 40, loading: 'lazy' });
const Reviews = ({ reviews }) => h('aside', null, use(reviews), picture(0));

app.get('/login', (req, res) => {
  req.session.user = 'seller';
  res.redirect('/');
});
app.get('/deliver', (_req, res) => res.json(deliverReviews('Five stars')));
app.get('/', (req, res) => {
  const reviews = new Promise((resolve) => (deliverReviews = resolve));
  const pictures = Array.from({ length: 60 }, (_, index) => picture(index));
  const later = req.session.user && h(Suspense, { fallback: 'Loading' }, h(Reviews, { reviews }));
  const body = h('body', null, h('h1', null, req.session.user ?? 'guest'), h('main', null, pictures, later));
  const { pipe } = renderToPipeableStream(h('html', null, body), {
    nonce: 'shop',
    onShellReady: () => pipe(res.type('html')),
  });
});

const server = app.listen(0, '127.0.0.1', () => console.log(`listening on http://127.0.0.1:${server.address().port}`));
