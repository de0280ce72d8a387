/** The same seeded calls on the host's node:fs and on a store: the same results and the same errors. */
import hostFs from 'node:fs';
import { inspect, isDeepStrictEqual, promisify } from 'node:util';
import { open } from 'bladefs';
import { expect, test } from 'vitest';
import { smallPartitions, temporaryFolder } from '../../support.js';
import { Path, randomCalls, randomSource, Slot } from './random-calls.js';
import { IS_ROOT, snapshot } from './support.js';

const PARTITIONS = ['p', 'q', 'r'];
const FIRST_SEED = Number(process.env.BLADEFS_SEED ?? 1);
const SEEDS = Array.from({ length: Number(process.env.BLADEFS_SEEDS ?? 2) }, (_, index) => FIRST_SEED + index);
const JOURNALS = ['none', 'metadata', 'data'];
const OPENINGS = 3;
const CALLS_PER_OPENING = 1200;

/** Whether the host would follow a path without ever leaving the test's folder. */
function staysInside(root, path) {
  const trail = [];
  const rest = path.split('/');
  for (let symlinks = 0; rest.length > 0 && symlinks <= 40; ) {
    const name = rest.shift();
    if (name === '..' && trail.pop() === undefined) return false;
    if (name === '' || name === '.' || name === '..') continue;
    try {
      const target = hostFs.readlinkSync([root, ...trail, name].join('/'));
      if (target.startsWith('/')) trail.length = 0;
      rest.unshift(...target.replace(root, '').split('/'));
      symlinks++;
    } catch {
      trail.push(name);
    }
  }
  return true;
}

function isDirectory(path) {
  try {
    return hostFs.statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/** Leaves out the deliberate differences of docs/fs.md, and what only root may do. */
function isComparable(root, [name, ...args]) {
  if (!args.every((value) => !(value instanceof Path) || staysInside(root, value.text))) return false;
  if (name.endsWith('chown')) return IS_ROOT;
  // Node's forms disagree on whether writing nothing to a read-only file is an error.
  if (name === 'writeFile') return args[1].length > 0 || args[2].flag === 'w';
  if (name === 'copyFile') return !isDirectory(root + args[0].text);
  // Which entries a failing cp has already copied depends on the host's directory order.
  if (name === 'cp')
    return !(isDirectory(root + args[0].text) && isDirectory(root + args[1].text)) && !viaSymlink(root, args[1]);
  return true;
}

function viaSymlink(root, { text }) {
  return snapshot(hostFs, root).some(({ path, target }) => target !== undefined && text.startsWith(`${path}/`));
}

class Side {
  fds = [];

  constructor(fs, root) {
    this.fs = fs;
    this.root = root;
  }

  async outcome(form, [name, ...given], slot) {
    const args = given.map((value) => this.#argument(value));
    try {
      const result = await this.#call(form, name, args);
      if (name !== 'open')
        return this.#comparable(name, name.startsWith('read') && given[0] instanceof Slot ? [result, args[1]] : result);
      if (this.fds[slot] !== undefined) this.fs.closeSync(this.fds[slot]);
      this.fds[slot] = result;
      return 'opened';
    } catch (error) {
      const { code, errno, syscall, path, dest, message } = error;
      // Node builds these from several system calls, and its own forms blame different ones.
      if (name === 'cp' || name === 'rm' || given[1]?.recursive) return { code };
      return this.#comparable(name, { code, errno, syscall, path, dest, message });
    }
  }

  closeAll() {
    for (const fd of this.fds.splice(0)) if (fd !== undefined) this.fs.closeSync(fd);
  }

  #argument(value) {
    if (value instanceof Path) return this.root + value.text;
    if (value instanceof Slot) return this.fds[value.index] ?? 2 ** 29;
    if (Array.isArray(value)) return value.map((buffer) => Buffer.from(buffer));
    return Buffer.isBuffer(value) ? Buffer.from(value) : value;
  }

  #call(form, name, args) {
    const native = (method) => (name === 'realpath' ? method.native : method);
    if (form === 'sync') return native(this.fs[`${name}Sync`])(...args);
    if (form === 'promise' && name !== 'open' && name in this.fs.promises) return this.fs.promises[name](...args);
    return promisify(native(this.fs[name]))(...args);
  }

  #comparable(name, value) {
    if (typeof value === 'string') return (this.root ? value.replaceAll(this.root, '') : value) || '/';
    if (typeof value !== 'object' || value === null) return value;
    if (Buffer.isBuffer(value)) return { bytes: value.toString('latin1') };
    if (Array.isArray(value)) return value.map((item) => this.#comparable(name, item));
    if ('isFile' in value) {
      const kind = [value.isFile(), value.isDirectory(), value.isSymbolicLink()];
      if ('name' in value) return this.#comparable(name, [kind, value.name, value.parentPath]);
      // File systems differ in how they count a directory's links.
      const nlink = value.isDirectory() ? Number(value.nlink) > 0 : value.nlink;
      return [kind, value.mode, IS_ROOT && [value.uid, value.gid], nlink, value.isFile() && value.size];
    }
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, this.#comparable(name, item)]));
  }
}

test.each(SEEDS)('seed %i gives what node:fs gives, across reopenings', async (seed) => {
  const random = randomSource(seed);
  const nextCall = randomCalls(random, PARTITIONS);
  const folder = temporaryFolder();
  const host = new Side(hostFs, hostFs.realpathSync(temporaryFolder()));
  hostFs.chmodSync(host.root, 0o755);
  const failures = new Set();
  let successes = 0;
  for (let opening = 0; opening < OPENINGS; opening++) {
    const store = await open(folder, { partitions: smallPartitions(PARTITIONS, { journal: JOURNALS[seed % 3] }) });
    try {
      // Even seeds run in a view, whose walks take more care.
      const root = seed % 2 === 0 ? '/view' : '/';
      store.fs.mkdirSync(root, { recursive: true, mode: 0o755 });
      const { fs } = root === '/' ? store : await store.view({ root });
      const ours = new Side(fs, '');
      expect(snapshot(fs, '')).toEqual(snapshot(hostFs, host.root));
      for (let step = 0; step < CALLS_PER_OPENING; step++) {
        const call = nextCall();
        const form = random.pick(['sync', 'promise', 'callback']);
        const slot = random.below(3);
        if (!isComparable(host.root, call)) continue;
        // Node's async cp examines its two paths at once, and reports whichever fails first.
        const expected = await host.outcome(call[0] === 'cp' ? 'sync' : form, call, slot);
        const actual = await ours.outcome(form, call, slot);
        if (!isDeepStrictEqual(actual, expected)) {
          const shown = inspect(
            call.map((value) => (Buffer.isBuffer(value) ? `${value.length} bytes` : value)),
            { compact: true, breakLength: 400 },
          );
          expect(actual, `opening ${opening}, step ${step}, ${form} ${shown}`).toEqual(expected);
        }
        if (expected?.code === undefined) successes++;
        else failures.add(expected.code);
      }
      expect(snapshot(fs, '')).toEqual(snapshot(hostFs, host.root));
      host.closeAll();
      ours.closeAll();
      expect(await store.check()).toMatchObject({ ok: true, problems: [] });
    } finally {
      await store.close();
    }
  }
  expect(successes).toBeGreaterThan(CALLS_PER_OPENING / 2);
  expect([...failures]).toEqual(expect.arrayContaining(['ENOENT', 'EEXIST', 'ENOTDIR', 'EISDIR', 'EINVAL', 'EBADF']));
});
