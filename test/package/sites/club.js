// A site with a login, CORS and hashed assets. With OPTIONS in its environment, it has Thumbwell as a guest.
import express from 'express';
import session from 'express-session';
import { createThumbwell } from 'thumbwell';

const { OPTIONS, IMAGES } = process.env;
const app = express();
if (OPTIONS) app.use((await createThumbwell(JSON.parse(OPTIONS))).optimize());
app.use(session({ secret: 'of the club', resave: false, saveUninitialized: false }));

app.get('/login', (req, res) => {
  req.session.user = 'member';
  res.redirect('/');
});
app.use('/members', (req, res, next) => (req.session.user ? next() : res.sendStatus(401)));
const setHeaders = (res) => res.set('Access-Control-Allow-Origin', '*');
app.use('/assets', express.static(`${IMAGES}/assets`, { maxAge: '1y', immutable: true, setHeaders }));
app.use(express.static(IMAGES));

const server = app.listen(0, '127.0.0.1', () => console.log(`listening on http://127.0.0.1:${server.address().port}`));
