/** Random calls of node:fs, over so few names that they collide all the time. */
import { constants } from 'node:fs';
import { IS_ROOT } from './support.js';

const { O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_NOFOLLOW, O_DIRECTORY, O_SYNC, COPYFILE_EXCL } = constants;
const NAMES = ['a', 'b', 'c', 'é d', '100%'];
const FLAGS = ['r', 'r+', 'w', 'wx', 'w+', 'wx+', 'a', 'ax', 'a+', 'as+', 'rs+'];
const SIZES = [0, 1, 5, 100, 1500, 4095, 4096, 4097, 20_000];

export function randomSource(seed) {
  let state = Math.imul(seed, 0x9e3779b9) || 1;
  const below = (bound) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * bound);
  };
  return { below, oneIn: (odds) => below(odds) === 0, pick: (choices) => choices[below(choices.length)] };
}

/** Marks an argument that is a path, and so takes each side's root in front. */
export class Path {
  constructor(text) {
    this.text = text;
  }
}

/** Marks an argument that stands for the open file in one of a few slots. */
export class Slot {
  constructor(index) {
    this.index = index;
  }
}

export function randomCalls({ below, oneIn, pick }, partitions) {
  const name = () => (oneIn(150) ? 'n'.repeat(pick([255, 256])) : NAMES[Math.min(below(5), below(5))]);
  const plainText = () => `/${Array.from({ length: pick([1, 1, 2, 2, 2, 3]) }, name).join('/')}`;
  const plain = () => new Path(plainText());
  const path = () => {
    if (!oneIn(6)) return plain();
    return new Path(plainText() + pick(['/', '//', '/.', '/..', '/./', `/../${name()}`, `/./${name()}`]));
  };
  const target = () =>
    pick([name, name, () => `../${name()}`, () => `${name()}/${name()}`, () => `${name()}/`, path])();
  const size = () => (oneIn(40) ? 262_144 + below(300_000) : pick(SIZES));
  const data = () => Buffer.alloc(size(), `${below(1e9)}.`);
  const slot = () => new Slot(below(3));
  const position = () => (oneIn(2) ? null : size());
  const mode = () => pick([0o644, 0o600, 0o755, 0o777, 0o400, 0o1755]) | (IS_ROOT ? 0 : 0o700);
  const numericFlags = () =>
    [O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_NOFOLLOW, O_SYNC].reduce(
      (all, bit) => (oneIn(3) ? all | bit : all),
      below(3),
    );
  const flags = () => (oneIn(2) ? pick(FLAGS) : oneIn(8) ? O_DIRECTORY : numericFlags());
  const partition = () => (oneIn(3) ? pick(partitions) : undefined);

  const weighted = [
    [8, () => ['mkdir', path(), { mode: mode() | 0o700, partition: partition() }]],
    [4, () => ['mkdir', plain(), { recursive: true, partition: partition() }]],
    [8, () => ['writeFile', path(), data(), { flag: oneIn(4) ? flags() : 'w', mode: mode() }]],
    [3, () => ['appendFile', path(), data()]],
    [5, () => ['readFile', path(), { flag: oneIn(6) ? pick(FLAGS) : 'r' }]],
    [9, () => ['rename', path(), path()]],
    [4, () => ['link', path(), path()]],
    [3, () => ['symlink', target(), path()]],
    [4, () => ['unlink', path()]],
    [3, () => ['rmdir', path()]],
    [3, () => ['rm', plain(), { recursive: !oneIn(3), force: oneIn(2) }]],
    [2, () => ['readlink', path()]],
    [2, () => ['realpath', path()]],
    [3, () => ['stat', path(), { bigint: oneIn(3) }]],
    [3, () => ['lstat', path()]],
    [2, () => ['access', path(), below(8)]],
    [3, () => ['readdir', path(), { withFileTypes: oneIn(2), encoding: pick(['utf8', 'utf8', 'hex', 'buffer']) }]],
    [2, () => ['truncate', path(), size()]],
    [2, () => ['chmod', path(), mode()]],
    [1, () => [pick(['chown', 'lchown']), path(), pick([-1, 0, 7]), pick([-1, 0, 9])]],
    [1, () => [pick(['utimes', 'lutimes']), path(), below(1e9), below(1e9)]],
    [3, () => ['copyFile', path(), path(), oneIn(4) ? COPYFILE_EXCL : 0]],
    [2, () => ['cp', plain(), plain(), { recursive: !oneIn(4), force: !oneIn(4), verbatimSymlinks: true }]],
    [7, () => ['open', path(), flags(), mode()]],
    [7, () => ['write', slot(), data(), { position: position() }]],
    [2, () => ['writev', slot(), [data(), data()], position()]],
    [6, () => ['read', slot(), Buffer.alloc(size()), { position: position() }]],
    [2, () => ['readv', slot(), [Buffer.alloc(size() + 1), Buffer.alloc(size())], position()]],
    [2, () => ['ftruncate', slot(), size()]],
    [3, () => ['fstat', slot()]],
    [1, () => ['fchmod', slot(), mode()]],
    [1, () => [pick(['fsync', 'fdatasync']), slot()]],
  ];
  const makers = weighted.flatMap(([weight, make]) => Array(weight).fill(make));
  return () => pick(makers)();
}
