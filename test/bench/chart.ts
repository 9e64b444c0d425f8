import { short } from './measure.ts';

const [LEFT, ROW, PER_DECADE] = [440, 44, 130];

/** Bars on a log scale, from the line at which we and the peer are level. */
export function drawChart(ratios) {
  const level = LEFT + 50;
  const height = ratios.length * ROW + 56;
  const x = (ratio) => Math.round(level + Math.log10(ratio) * PER_DECADE);
  const ticks = [1, 10, 100].map(
    (tick) =>
      `<path d="M${x(tick)} 12V${height - 36}" stroke="#d5d9e2"/><text x="${x(tick)}" y="${height - 18}" text-anchor="middle" fill="#626c80">${tick}×</text>`,
  );
  const bars = ratios.map(({ work, peer, ratio }, index) => {
    const y = 20 + index * ROW;
    return `<text x="${LEFT}" y="${y + 10}" text-anchor="end">${work}</text><text x="${LEFT}" y="${y + 26}" text-anchor="end" font-size="12" fill="#626c80">against ${peer}</text>
<rect x="${Math.min(level, x(ratio))}" y="${y + 2}" width="${Math.max(2, Math.abs(x(ratio) - level))}" height="22" fill="${ratio >= 1 ? '#16835f' : '#a86400'}"/>
<text x="${Math.max(level, x(ratio)) + 8}" y="${y + 18}" font-weight="bold">${short(ratio)}×</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 ${height}" font-family="sans-serif" font-size="14" fill="#1d2330">
<title>How many times faster Thumbwell is</title><rect width="900" height="${height}" fill="#fff"/>
${[...ticks, ...bars].join('\n')}
</svg>
`;
}
