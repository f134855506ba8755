// Draws time against size on logarithmic axes, with a row of panels for each number of ranks.
import type { Contestant } from "./contestants.js";

export interface Panel {
  title: string;
  lines: { contestant: Contestant; seconds: number[] }[];
}

const PLOT = { width: 270, height: 220, left: 64, top: 64, pitch: 350, rowPitch: 280 };
const SIZE_TICKS = [10, 14, 18, 22, 27].map((power) => 2 ** power);

export function formatBytes(bytes: number): string {
  return bytes < 2 ** 20 ? `${bytes / 2 ** 10} KiB` : `${bytes / 2 ** 20} MiB`;
}

export function formatDuration(seconds: number): string {
  const rounded = Number(seconds.toPrecision(3));
  const [scale, unit] = rounded < 1e-3 ? [1e6, "µs"] : rounded < 1 ? [1e3, "ms"] : [1, "s"];
  return `${Number((rounded * scale).toPrecision(3))} ${unit}`;
}

function logScale(from: number, to: number, length: number): (value: number) => number {
  return (value) => Number(((length * Math.log(value / from)) / Math.log(to / from)).toFixed(1));
}

function stroke({ color, isTcp }: Contestant): string {
  return `fill="none" stroke="${color}" stroke-width="2"${isTcp ? ' stroke-dasharray="6 3"' : ""}`;
}

function drawPanel({ title, lines }: Panel, row: number, index: number, sizes: number[], decades: number[]): string[] {
  const { width, height } = PLOT;
  const x = logScale(sizes[0]!, sizes.at(-1)!, width);
  const y = logScale(decades.at(-1)!, decades[0]!, height);
  return [
    `<g transform="translate(${PLOT.left + index * PLOT.pitch} ${PLOT.top + row * PLOT.rowPitch})">`,
    `<text x="${width / 2}" y="-10" text-anchor="middle" font-weight="bold">${title}</text>`,
    ...decades.flatMap((seconds) => [
      `<path d="M0 ${y(seconds)}H${width}" stroke="#ddd"/>`,
      `<text x="-8" y="${y(seconds) + 4}" text-anchor="end">${formatDuration(seconds)}</text>`,
    ]),
    ...SIZE_TICKS.flatMap((bytes) => [
      `<path d="M${x(bytes)} 0V${height}" stroke="#ddd"/>`,
      `<text x="${x(bytes)}" y="${height + 18}" text-anchor="middle">${formatBytes(bytes)}</text>`,
    ]),
    ...lines.map(({ contestant, seconds }) => {
      const points = seconds.map((time, place) => `${x(sizes[place]!)},${y(time)}`);
      return `<polyline points="${points.join(" ")}" ${stroke(contestant)}/>`;
    }),
    "</g>",
  ];
}

export function drawChart(sizes: number[], rows: Panel[][]): string {
  const panels = rows.flat();
  const bottom = PLOT.top + PLOT.height + (rows.length - 1) * PLOT.rowPitch;
  const powers = panels.flatMap(({ lines }) => lines.flatMap(({ seconds }) => seconds.map(Math.log10)));
  const [lowest, highest] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const decades = Array.from({ length: highest - lowest + 1 }, (_, step) => 10 ** (lowest + step));
  const [width, height] = [rows[0]!.length * PLOT.pitch + 20, bottom + 90];
  const legend = panels[0]!.lines.flatMap(({ contestant }, place) => {
    const [x, y] = [PLOT.left + 100 + (place % 3) * 230, bottom + 48 + Math.floor(place / 3) * 22];
    return [
      `<path d="M${x} ${y}h33" ${stroke(contestant)}/>`,
      `<text x="${x + 42}" y="${y + 4}">${contestant.name}</text>`,
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="13">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    `<text x="${width / 2}" y="26" text-anchor="middle" font-size="16">Time of one call on float32 values (lower is better)</text>`,
    ...rows.flatMap((panels, row) => panels.flatMap((panel, index) => drawPanel(panel, row, index, sizes, decades))),
    ...legend,
    "</svg>\n",
  ].join("\n");
}
