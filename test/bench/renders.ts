import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { difference, sizeOf } from '../support/pictures.ts';
import { findTool } from '../support/tools.ts';
import { CORES, openArena, perSecond, WIDTHS } from './arena.ts';
import { compare, heading, interleave, peakMemory, RATIO_COLUMNS, row, short } from './measure.ts';

export async function renders(stage) {
  const arena = await openArena(stage);
  heading('Renders', ...RATIO_COLUMNS);
  await oneSize(stage, arena);
  const memory = [peakMemory(arena.server.child.pid), peakMemory(arena.peers.ipx.pid)];
  await againstSharp(arena);
  await fourSizes(arena);
  heading('Peak memory, after the cold renders', 'Thumbwell', 'ipx');
  row(...memory.map((megabytes) => `${short(megabytes)} MB`));
}

async function oneSize(stage, { made, freshSources, contenders }) {
  const isRight = async (bytes) => assert.ok((await difference(bytes, made.bytes)) < 8);
  const magick = findTool('convert');
  const convert = async (source) =>
    (
      await promisify(execFile)(
        magick.path,
        [join(stage.folder, source), '-resize', '400x', '-quality', '80', 'jpeg:-'],
        { env: magick.env, encoding: 'buffer' },
      )
    ).stdout;
  const cold = await interleave(
    {
      ours: () => contenders.ours(CORES * 60, isRight),
      ipx: () => contenders.ipx(CORES * 60, isRight),
      convert: async () => perSecond(await freshSources(CORES * 2), CORES, convert, isRight),
    },
    7,
    3,
  );
  compare('a cold 8 MP JPEG to 400 px, stored and recorded', cold.ours, 'ipx at the same quality', cold.ipx, '/s', {
    atLeast: 1,
  });
  compare('the same', cold.ours, 'ImageMagick convert', cold.convert, '/s', { atLeast: 10 });
}

async function againstSharp({ contenders }) {
  for (const w of [320, 640, 1200]) {
    const isRight = async (bytes) => assert.equal(await sizeOf(bytes), `${w}x${w * 0.75}`);
    const rates = await interleave(
      {
        ours: () => contenders.oursAt(w, CORES * 24, isRight),
        sharp: () => contenders.sharpAt(w, CORES * 24, isRight),
      },
      9,
    );
    compare(`to ${w} px, four at a time`, rates.ours, 'a server that only calls sharp', rates.sharp, '/s', {
      atLeast: 0.9,
    });
  }
}

async function fourSizes({ contenders }) {
  const areWidths = async (pictures) =>
    assert.deepEqual(
      await Promise.all(pictures.map(sizeOf)),
      WIDTHS.map((w) => `${w}x${w * 0.75}`),
    );
  const widths = await interleave(
    {
      ours: () => contenders.oursInFourWidths(CORES * 25, CORES * 2, areWidths),
      sharp: () => contenders.sharpInFourWidths(CORES * 25, CORES * 2, areWidths),
      oursAlone: () => contenders.oursInFourWidths(8, 1, areWidths),
      sharpAlone: () => contenders.sharpInFourWidths(8, 1, areWidths),
    },
    7,
  );
  compare(
    'four widths of a photo asked together, all cores busy',
    widths.ours,
    'four sharp pipelines',
    widths.sharp,
    '/s',
    { atLeast: 1.7 },
  );
  compare('the same, one photo at a time', widths.oursAlone, 'four sharp pipelines', widths.sharpAlone, '/s');
}
