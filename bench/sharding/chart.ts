// Draws peak memory as bars: one group for each number of ranks, and one bar in it for each option.

export interface Series {
  name: string;
  /** One for each number of ranks. */
  mebibytes: number[];
}

const COLORS = ["#999999", "#56b4e9", "#009e73", "#0072b2"];
const [WIDTH, HEIGHT] = [760, 380];
const PLOT = { left: 30, top: 60, height: 250, pitch: 240, bar: 48 };

export function drawMemoryChart(title: string, rankCounts: readonly number[], series: readonly Series[]): string {
  const most = Math.max(...series.flatMap(({ mebibytes }) => mebibytes));
  const floor = PLOT.top + PLOT.height;
  const label = (x: number, y: number, text: string | number): string =>
    `<text x="${x}" y="${y}" text-anchor="middle">${text}</text>`;
  const groups = rankCounts.flatMap((ranks, group) => {
    const left = PLOT.left + 14 + group * PLOT.pitch;
    const bars = series.flatMap(({ mebibytes }, index) => {
      const [x, height] = [left + index * PLOT.bar, Math.round((PLOT.height * mebibytes[group]!) / most)];
      return [
        `<rect x="${x + 2}" y="${floor - height}" width="${PLOT.bar - 4}" height="${height}" fill="${COLORS[index]}"/>`,
        label(x + PLOT.bar / 2, floor - height - 5, Math.round(mebibytes[group]!)),
      ];
    });
    return [
      ...bars,
      label(left + (series.length * PLOT.bar) / 2, floor + 20, ranks === 1 ? "1 rank" : `${ranks} ranks`),
    ];
  });
  const legend = series.flatMap(({ name }, index) => {
    const x = PLOT.left + 14 + index * 175;
    return [
      `<rect x="${x}" y="${floor + 42}" width="14" height="14" fill="${COLORS[index]}"/>`,
      `<text x="${x + 20}" y="${floor + 54}">${name}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    `<text x="${WIDTH / 2}" y="26" text-anchor="middle" font-size="16">${title}</text>`,
    ...groups,
    `<path d="M${PLOT.left} ${floor}H${WIDTH - PLOT.left}" stroke="#333"/>`,
    ...legend,
    "</svg>\n",
  ].join("\n");
}
