/** Draws a QoS report as one self-contained page, with an allocation map for each attribute. */
import { BLOCK_BYTES } from '../base/limits.js';
import { formatSize } from '../base/units.js';
import { FIT_NAMES, FITS, type PartitionReport, type QosReport } from '../qos/report.js';
import { formatLevels } from '../qos/score.js';
import { type Html, html, legend, page, table } from './html.js';

const BANDS = [...FITS, 'indifferent'] as const;
const COLOURS: Record<(typeof BANDS)[number] | 'unused', string> = {
  veryUnder: '#d7301f',
  under: '#f5c518',
  matched: '#2e9e4f',
  over: '#8ecdf0',
  veryOver: '#1f4fa8',
  indifferent: '#a58d78',
  unused: '#c9ccd1',
};

const MAP_WIDTH = 960;
const CELL_PITCH = 15;
const CELL_SIDE = 13;
const COLUMNS = MAP_WIDTH / CELL_PITCH;
/** Above this, neighbouring containers share a cell, which bounds the page. */
const MAX_CELLS = 1024;

const percent = (share: number): string => `${(share * 100).toFixed(1)}%`;
const amount = (score: number): string => score.toLocaleString('en-US', { maximumFractionDigits: 1 });
const bytes = (blocks: number): string => formatSize(blocks * BLOCK_BYTES);

type Cell = Record<(typeof BANDS)[number] | 'score', number>;

function cellsOf(partition: PartitionReport, attribute: string, containersPerCell: number): Cell[] {
  const cells = Array.from({ length: Math.ceil(partition.containerCount / containersPerCell) }, () => {
    return { veryUnder: 0, under: 0, matched: 0, over: 0, veryOver: 0, indifferent: 0, score: 0 };
  });
  for (const { index, blocks, attributes } of partition.containers) {
    const cell = cells[Math.floor(index / containersPerCell)];
    cell.indifferent += blocks;
    if (!Object.hasOwn(attributes, attribute)) continue;
    const asking = attributes[attribute];
    cell.indifferent -= asking.blocks;
    cell.score += asking.score;
    for (const fit of FITS) cell[fit] += asking[fit] * asking.blocks;
  }
  return cells;
}

/** A cell fills from the bottom, each class in proportion to its blocks. */
function allocationMap(partition: PartitionReport, attribute: string): Html {
  const perCell = Math.max(1, Math.ceil(partition.containerCount / MAX_CELLS));
  const cellBlocks = perCell * partition.containerBlocks;
  const cells = cellsOf(partition, attribute, perCell).map((cell, index) => {
    const x = (index % COLUMNS) * CELL_PITCH;
    const top = Math.floor(index / COLUMNS) * CELL_PITCH;
    const band = (y: number, height: number, colour: string) =>
      html`<rect x="${x}" y="${y.toFixed(1)}" width="${CELL_SIDE}" height="${height.toFixed(1)}" fill="${colour}"/>`;
    const present = BANDS.filter((name) => cell[name] > 0);
    if (present.length === 0) return band(top, CELL_SIDE, COLOURS.unused);
    let y = top + CELL_SIDE;
    const bands = present.map((name) => {
      const height = (cell[name] / cellBlocks) * CELL_SIDE;
      y -= height;
      return band(y, height, COLOURS[name]);
    });
    const used = present.reduce((sum, name) => sum + cell[name], 0);
    const which = perCell === 1 ? `container ${index}` : `containers from ${index * perCell}`;
    const title = html`<title>${which}: ${bytes(used)} used, score ${amount(cell.score)}</title>`;
    return html`<g>${title}${band(top, CELL_SIDE, COLOURS.unused)}${bands}</g>\n`;
  });
  const level = Object.hasOwn(partition.delivers, attribute) ? partition.delivers[attribute] : 'low';
  const height = Math.ceil(cells.length / COLUMNS) * CELL_PITCH;
  return html`<h3>${partition.name} <span class="note">delivers ${level}; a cell is ${bytes(cellBlocks)}</span></h3>
<svg role="img" aria-label="${attribute} on ${partition.name}" width="${MAP_WIDTH}" viewBox="0 0 ${MAP_WIDTH} ${height}">${cells}</svg>\n`;
}

function attributeSections(report: QosReport): Html {
  const attributes = Object.entries(report.attributes);
  if (attributes.length === 0)
    return html`<p>No data has a QoS target yet. Set one with <code>bladefs qos set</code>.</p>`;
  const key = legend([
    ...FITS.map((fit) => ({ name: FIT_NAMES[fit], colour: COLOURS[fit] })),
    { name: 'no target', colour: COLOURS.indifferent },
    { name: 'unused, or index', colour: COLOURS.unused },
  ]);
  const classes = table(
    ['attribute', 'data', ...FITS.map((fit) => FIT_NAMES[fit]), 'score'],
    attributes.map(([name, sums]) => [
      name,
      bytes(sums.blocks),
      ...FITS.map((fit) => percent(sums[fit])),
      amount(sums.score),
    ]),
  );
  const maps = attributes.map(
    ([name]) => html`<h2>Allocation map: ${name}</h2>${key}${report.partitions.map((one) => allocationMap(one, name))}`,
  );
  return html`<h2>Attributes</h2>${classes}${maps}`;
}

function worstPaths({ worst }: QosReport): Html {
  if (worst.length === 0) return html`<p>No file has a cost.</p>`;
  return table(
    ['path', 'wants', 'partition', 'size', 'score'],
    worst.map(({ path, wants, partition, size, score }) => [
      html`<bdi>${path}</bdi>`,
      formatLevels(wants),
      partition,
      formatSize(size),
      amount(score),
    ]),
    3,
  );
}

export function reportPage(report: QosReport, storeName: string): string {
  const partitions = table(
    ['partition', 'tier', 'delivers', 'data', 'matched', 'score'],
    report.partitions.map(({ name, tier, delivers, blocks, matched, score }) => [
      name,
      tier,
      formatLevels(delivers),
      bytes(blocks),
      percent(matched),
      amount(score),
    ]),
    3,
  );
  return page({
    title: `QoS report: ${storeName}`,
    style: html`h3 { font-size: 1rem; margin: .8rem 0 .3rem; } h3 .note { font-weight: 400; }
bdi { white-space: pre-wrap; overflow-wrap: anywhere; }`,
    body: html`<p><strong>${percent(report.matched)} matched</strong>, with a score of ${amount(report.score)} over
${bytes(report.blocks)} of data. <span class="note">The score is the cost of every block that gets more or less than
it wants; 0 is perfect.</span></p>
<h2>Partitions</h2>${partitions}${attributeSections(report)}
<h2>Worst-placed paths</h2>${worstPaths(report)}`,
  });
}
