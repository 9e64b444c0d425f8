import { quote } from '../../errors.ts';
import type { Compass, Resize, Step } from '../../job/job.ts';
import { badParameter, RULES } from '../../job/parameters.ts';

const SIZE = '([1-9]\\d{0,5})';
const GRAVITY = '(nw|n|ne|w|c|e|sw|s|se)';
const OFFSET = '([+-]\\d{1,6})';
const RESIZE = new RegExp(`^(?!x\\D*$)${SIZE}?x${SIZE}?([!><^%])?$`);
const AREA = /^([1-9]\d{0,9})@([><])?$/;
const FILL = new RegExp(`^${SIZE}x${SIZE}#${GRAVITY}?$`);
const CROP = new RegExp(`^${SIZE}x${SIZE}${OFFSET}?${OFFSET}?${GRAVITY}?$`);

/** ImageMagick's geometry, as Dragonfly's `thumb` takes it. */
export function stepOfGeometry(geometry: string): Step {
  const step = resize(geometry) ?? area(geometry) ?? fill(geometry) ?? crop(geometry);
  if (!step) throw badParameter(`${quote(geometry)} is not a geometry that thumb knows`);
  return step;
}

function resize(geometry: string): Step | undefined {
  const [whole, w, h, flag] = RESIZE.exec(geometry) ?? [];
  if (!whole) return undefined;
  const [width, height] = [w ? Number(w) : undefined, h ? Number(h) : undefined];
  if (flag === '%') return { op: 'percent', width: width ?? 100, height: height ?? width ?? 100 };
  const fit = flag === '!' ? 'fill' : flag === '^' && w && h ? 'outside' : 'inside';
  return { op: 'resize', width, height, fit, enlarge: enlargeOf(flag) };
}

function area(geometry: string): Step | undefined {
  const [, pixels, flag] = AREA.exec(geometry) ?? [];
  return pixels ? { op: 'area', pixels: Number(pixels), enlarge: enlargeOf(flag) } : undefined;
}

function fill(geometry: string): Step | undefined {
  const [, width, height, short = 'c'] = FILL.exec(geometry) ?? [];
  const gravity = short === 'c' ? undefined : compassOf(short);
  return width
    ? { op: 'resize', width: Number(width), height: Number(height), fit: 'cover', gravity, enlarge: true }
    : undefined;
}

function crop(geometry: string): Step | undefined {
  const [, width, height, x, y, gravity = ''] = CROP.exec(geometry) ?? [];
  if (!width || (x && gravity)) return undefined;
  const box = { x: Number(x ?? 0), y: Number(y ?? 0), width: Number(width), height: Number(height) };
  return { op: 'crop', ...box, gravity: compassOf(gravity) };
}

function enlargeOf(flag: string | undefined): Resize['enlarge'] {
  if (flag === '>') return undefined;
  return flag === '<' ? 'only' : true;
}

/** Our own URLs take the same short names. */
function compassOf(short: string): Compass | undefined {
  return RULES.gravity.read(short) as Compass | undefined;
}
