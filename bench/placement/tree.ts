/** A seeded directory tree with the sizes and depths of real desktop file systems, after Agrawal and others. */
import { BLOCK_BYTES } from '#dist/base/limits.js';
import { seededRandom } from '../harness/workload.js';

const SIZE_MU = 9.48;
const SIZE_SIGMA = 2.46;
const BODY_WEIGHT = 0.99994;
const TAIL_FROM_BYTES = 512e6;
const TAIL_SHAPE = 0.91;
const MEAN_DEPTH = 6.49;
const FILES_PER_DIRECTORY = 5;

export interface TreeDirectory {
  path: string;
  /** Counts directories in the order of creation; the tier that it wants follows from it. */
  index: number;
  /** Absent under the root. */
  parent: TreeDirectory | undefined;
}

export interface TreeFile {
  path: string;
  directory: TreeDirectory;
  sizeBytes: number;
}

export interface Tree {
  /** Parents first. */
  directories: TreeDirectory[];
  files: TreeFile[];
}

type Random = () => number;

function fileSize(random: Random): number {
  if (random() >= BODY_WEIGHT) return TAIL_FROM_BYTES / (1 - random()) ** (1 / TAIL_SHAPE);
  const normal = Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
  return Math.exp(SIZE_MU + SIZE_SIGMA * normal);
}

function poisson(random: Random, mean: number): number {
  let count = 0;
  for (let product = random(); product > Math.exp(-mean); product *= random()) count++;
  return count;
}

export const blocksOf = (sizeBytes: number): number => Math.ceil(sizeBytes / BLOCK_BYTES);

/** The files' blocks add up to `totalBytes`. */
export function generateTree(seed: number, totalBytes: number, maxFileBytes: number): Tree {
  const random = seededRandom(seed);
  const pick = <T>(items: T[]): T => items[Math.floor(random() * items.length)];
  const sizes: number[] = [];
  for (let left = Math.floor(totalBytes / BLOCK_BYTES); left > 0; left -= blocksOf(sizes.at(-1)!)) {
    sizes.push(Math.ceil(Math.min(fileSize(random), maxFileBytes, left * BLOCK_BYTES)));
  }

  // A directory becomes a parent in proportion to its subdirectories plus two, so it is listed that many times.
  const root = { path: '', depth: 0, index: -1 };
  const parents = [root, root];
  const directories: TreeDirectory[] = [];
  const byDepth: TreeDirectory[][] = [];
  for (let index = 0; index < sizes.length / FILES_PER_DIRECTORY; index++) {
    const parent = pick(parents);
    const directory: TreeDirectory & typeof root = {
      path: `${parent.path}/d${index}`,
      depth: parent.depth + 1,
      index,
      parent: directories[parent.index],
    };
    parents.push(parent, directory, directory);
    directories.push(directory);
    byDepth[parent.depth] ??= [];
    byDepth[parent.depth].push(directory);
  }

  const files = sizes.map((sizeBytes, index) => {
    const depth = Math.max(1, Math.min(poisson(random, MEAN_DEPTH), byDepth.length));
    const directory = pick(byDepth[depth - 1]);
    return { path: `${directory.path}/f${index}`, directory, sizeBytes };
  });
  return { directories, files };
}
