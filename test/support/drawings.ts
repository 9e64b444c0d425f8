// Pictures that are not photographs. Each gives a PNG, as a tool would save it.
import sharp from 'sharp';

const WORDS = 'the quick order total invoice pending shipped account settings search profile report export'.split(' ');
const ACCENTS = ['#d92d20', '#1570ef', '#099250', '#dc6803', '#7839ee'];

export function seeded(seed) {
  let state = seed;
  return (below) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % below;
  };
}

const times = (count, draw) => Array.from({ length: count }, (_, index) => draw(index)).join('');
const sentence = (random, length) => Array.from({ length }, () => WORDS[random(WORDS.length)]).join(' ');

function drawn(width, height, body) {
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif">`;
  return sharp(Buffer.from(`${svg}${body}</svg>`));
}

function windowOf(lines, seed) {
  const random = seeded(seed);
  const menu = times(9, (row) => `<text x="24" y="${100 + row * 34}" fill="#344054">${sentence(random, 2)}</text>`);
  const table = times(lines, (row) => {
    const y = 100 + row * 32;
    return `<rect x="240" y="${y + 10}" width="1010" height="1" fill="#eaecf0"/>
      <text x="250" y="${y}" fill="#101828">${sentence(random, 10)}</text>
      <text x="1090" y="${y}" fill="${ACCENTS[random(5)]}">${sentence(random, 2)}</text>`;
  });
  return `<g font-size="14"><rect width="1280" height="800" fill="white"/><rect width="220" height="800" fill="#f2f4f7"/>
    <rect width="1280" height="56" fill="#1d2939"/><text x="24" y="36" font-size="20" fill="white">Orders</text>
    <rect x="1130" y="12" width="120" height="32" rx="6" fill="#1570ef"/>${menu}${table}</g>`;
}

export const screenshot = (seed = 1) => drawn(1280, 800, windowOf(21, seed)).removeAlpha().png().toBuffer();

export function logo(seed = 1) {
  const mark = `<circle cx="120" cy="120" r="96" fill="${ACCENTS[seed % 5]}"/>
    <path d="M70 150 120 56 170 150Z" fill="none" stroke="white" stroke-width="16" stroke-linejoin="round"/>`;
  const name = `<text x="240" y="152" font-size="88" font-weight="bold" fill="#1d2939">${WORDS[seed]}</text>`;
  return drawn(640, 240, mark + name)
    .png()
    .toBuffer();
}

export function diagram(seed = 1) {
  const random = seeded(seed);
  const corner = (index) => [40 + (index % 4) * 240, 50 + Math.floor(index / 4) * 200];
  const links = times(11, (index) => {
    const [[x, y], [toX, toY]] = [corner(index), corner(Math.min(11, index + 1 + random(4)))];
    return `<path d="M${x + 90} ${y + 40} L${toX + 90} ${toY + 40}" stroke="#667085" stroke-width="2"/>`;
  });
  const boxes = times(12, (index) => {
    const [x, y] = corner(index);
    return `<rect x="${x}" y="${y}" width="180" height="80" rx="10" fill="#fffaeb" stroke="${ACCENTS[random(5)]}" stroke-width="3"/>
      <text x="${x + 16}" y="${y + 46}" font-size="16">${sentence(random, 2)}</text>`;
  });
  return drawn(1000, 600, `<rect width="1000" height="600" fill="white"/>${links}${boxes}`).png().toBuffer();
}

/** 64×48 cells in eight colours, each `scale` pixels wide. */
export function pixelArt(seed = 1, scale = 4) {
  const random = seeded(seed);
  const colours = ['000000', 'ff004d', '00e436', '29adff', 'ffec27', '7e2553', 'fff1e8', 'ab5236'];
  const cells = [];
  for (let index = 0; index < 64 * 48; index++)
    cells.push([cells[index - 1], cells[index - 64]][random(3)] ?? Buffer.from(colours[random(8)], 'hex'));
  return sharp(Buffer.concat(cells), { raw: { width: 64, height: 48, channels: 3 } })
    .resize(64 * scale, 48 * scale, { kernel: 'nearest' })
    .png()
    .toBuffer();
}

/** A GIF of a window that fills up, line by line. */
export async function screenRecording(frames = 8) {
  const draw = (_, index) =>
    drawn(800, 400, windowOf(index + 1, 1))
      .png()
      .toBuffer();
  return sharp(await Promise.all(Array.from({ length: frames }, draw)), { join: { animated: true } })
    .gif({ dither: 0, effort: 1, delay: Array(frames).fill(200) })
    .toBuffer();
}
