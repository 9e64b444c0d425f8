import { existsSync } from 'node:fs';
import { mkdir, rename } from 'node:fs/promises';
import { join } from 'node:path';
import sharp from 'sharp';

const [WIDTH, HEIGHT] = [2400, 1600];
const SCENES = { dawn: 20, desert: 40, meadow: 110, lagoon: 175, glacier: 205, dusk: 270 }; // hues

/** Draws a few landscapes, so that the gallery has something to show. */
export async function drawDemoPictures(folder: string): Promise<void> {
  await mkdir(folder, { recursive: true });
  for (const [name, hue] of Object.entries(SCENES)) {
    const [path, draft] = [join(folder, `${name}.jpg`), join(folder, '.draft')];
    if (existsSync(path)) continue;
    await sharp(Buffer.from(landscape(hue)))
      .jpeg({ quality: 95 })
      .toFile(draft);
    await rename(draft, path);
  }
}

function landscape(hue: number): string {
  const ridges = [0, 1, 2, 3, 4].map((depth) => {
    const points = Array.from({ length: 241 }, (_, step) => {
      const waves = [1, 2.3, 5.1, 13].map(
        (pitch) => (Math.sin(step * 0.03 * pitch + hue * pitch + depth * 7) * 90) / pitch,
      );
      return `${step * 10},${waves.reduce((sum, wave) => sum + wave, 720 + depth * 170).toFixed(1)}`;
    });
    return `<polygon points="0,${HEIGHT} ${points.join(' ')} ${WIDTH},${HEIGHT}" fill="hsl(${hue + depth * 5},42%,${64 - depth * 12}%)"/>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}">
    <linearGradient id="sky" x2="0" y2="1"><stop stop-color="hsl(${hue + 20},60%,70%)"/><stop offset=".6" stop-color="hsl(40,90%,88%)"/></linearGradient>
    <rect width="100%" height="100%" fill="url(#sky)"/>
    <circle cx="${400 + hue * 6}" cy="430" r="150" fill="#fff8e6"/>${ridges.join('')}</svg>`;
}
