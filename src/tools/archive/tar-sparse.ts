/** The maps of sparse files in a tar: GNU's old one in the header, and its three for POSIX archives. */
import type { ByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { numberAt, type PaxRecords, TAR_BLOCK_BYTES } from './tar-header.js';

export interface SparseMap {
  /** Of the file, holes included. */
  size: number;
  /** The position and the length of each run of data, in turn. The archive holds the runs one after the other. */
  runs: number[];
}

const NUMBER_BYTES = 12;
const MAX_DIGITS = 20;

function decimal(text: string | undefined): number {
  return /^\d+$/.test(text ?? '') ? Number(text) : Number.NaN;
}

function badMap(): Error {
  return coded('EINVAL', 'its map of holes is damaged');
}

/** Four runs are in the header, and 21 in each further block. A flag after them says whether there is another. */
export async function oldGnuMap(header: Buffer, nextBlock: () => Promise<Buffer>): Promise<SparseMap> {
  const runs: number[] = [];
  for (let [block, from, to] = [header, 386, 482]; ; [block, from, to] = [await nextBlock(), 0, 504]) {
    for (let at = from; at < to && block[at] !== 0; at += 2 * NUMBER_BYTES) {
      runs.push(numberAt(block, at, NUMBER_BYTES), numberAt(block, at + NUMBER_BYTES, NUMBER_BYTES));
    }
    if (block[to] === 0) return { size: numberAt(header, 483, NUMBER_BYTES), runs };
  }
}

/** Version 1.0 starts the entry's data with lines: the count of runs, and two numbers for each. */
async function leadingRuns(nextBlock: () => Promise<Buffer>): Promise<number[]> {
  const numbers: number[] = [];
  let partial = '';
  const isWhole = () => numbers.length === 1 + 2 * numbers[0];
  while (!isWhole()) {
    const block = await nextBlock();
    if (block.length < TAR_BLOCK_BYTES || partial.length > MAX_DIGITS) throw badMap();
    const lines = (partial + block.toString('latin1')).split('\n');
    partial = lines.pop()!;
    for (const line of lines) if (!isWhole()) numbers.push(decimal(line));
    if (Number.isNaN(numbers[0])) throw badMap();
  }
  return numbers.slice(1);
}

/** Gives `undefined` for a file that is not sparse. `nextBlock` reads from the entry's data. */
export async function paxMap(
  pax: Map<string, ByteString>,
  records: PaxRecords,
  nextBlock: () => Promise<Buffer>,
): Promise<SparseMap | undefined> {
  const major = pax.get('GNU.sparse.major');
  const sizeText = pax.get('GNU.sparse.realsize') ?? pax.get('GNU.sparse.size');
  const list = pax.get('GNU.sparse.map');
  if (major === undefined && sizeText === undefined && list === undefined) return undefined;
  const size = decimal(sizeText);
  if (major === '1') return { size, runs: await leadingRuns(nextBlock) };
  if (major !== undefined && major !== '0') throw coded('ENOTSUP', 'its map of holes has an unknown version');
  if (list) return { size, runs: list.split(',').map(decimal) };
  const pairs = records.filter(([key]) => key === 'GNU.sparse.offset' || key === 'GNU.sparse.numbytes');
  return { size, runs: pairs.map(([, value]) => decimal(value)) };
}

/** The runs must come in order, lie within the file, and add up to what the archive holds. */
export function checkMap({ size, runs }: SparseMap, storedBytes: number): void {
  let end = 0;
  let total = 0;
  for (let at = 0; at < runs.length; at += 2) {
    if (!(runs[at] >= end && runs[at + 1] >= 0)) throw badMap();
    end = runs[at] + runs[at + 1];
    total += runs[at + 1];
  }
  if (!Number.isSafeInteger(size) || end > size || total !== storedBytes) throw badMap();
}
