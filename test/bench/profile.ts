import sharp from 'sharp';
import { CORES, openArena, perSecond, WIDTHS } from './arena.ts';
import { cpuDuring } from './cpu.ts';
import { heading, photograph, row } from './measure.ts';

export async function profile(stage) {
  const { server, peers, contenders } = await openArena(stage);
  // The renders benchmark checks these answers. Checking them here would count as their cost.
  const unchecked = () => {};
  const count = CORES * 60;
  const bare = (render) => async () => perSecond(Array(count).fill(await photograph()), CORES, render, unchecked);
  const sharedDecode = async (bytes) => {
    const { data, info } = await sharp(bytes).resize(WIDTHS.at(-1)).raw().toBuffer({ resolveWithObject: true });
    for (const w of WIDTHS)
      await sharp(data, { raw: { ...info, premultiplied: false } })
        .resize(w)
        .jpeg()
        .toBuffer();
  };
  const profiles = [
    ['one size, bare sharp', process.pid, bare((bytes) => sharp(bytes).resize(400).jpeg().toBuffer())],
    ['one size, ipx', peers.ipx.pid, () => contenders.ipx(count, unchecked)],
    ['one size, Thumbwell', server.child.pid, () => contenders.ours(count, unchecked)],
    ['four sizes, bare sharp, separately', process.pid, () => contenders.sharpInFourWidths(count, CORES, unchecked)],
    ['four sizes, bare sharp, one decode', process.pid, bare(sharedDecode)],
    ['four sizes, Thumbwell', server.child.pid, () => contenders.oursInFourWidths(count, CORES * 2, unchecked)],
  ];
  heading(
    'Core time for one cold photo, in ms',
    'work',
    'sharp, files and GC',
    'event loop',
    'Postgres and Memcached',
    'idle',
    'in all',
  );
  for (const [name, pid, work] of profiles) {
    await work(); // to warm it up
    const { threads, loop, servers, idle, all } = await cpuDuring(pid, work);
    row(name, ...[threads, loop, servers, idle, all].map((ms) => (ms / count).toFixed(1)));
  }
}
