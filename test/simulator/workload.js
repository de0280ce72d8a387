/** A client that changes its own directory and bucket at random, checks what it reads, and keeps its model in step. */
import { wait } from '#dist/base/op.js';
import { Client } from './client.js';
import { describeFile, describeKey, Model, namesIn, UNREADABLE } from './model.js';
import { Random } from './random.js';
import { Violation } from './world.js';

const MAX_NAMES = 14;
const MAX_PENDING = 10;
const PIECE = 256 * 1024;
const NOISE = new Random(0).bytes(2 * PIECE);
const EMPTY = Buffer.alloc(0);
/** Long names and keys make a few of them split a page. */
const NAMES = ['a', 'b', 'c', 'd', 'e'.repeat(200), 'f'.repeat(255)];
const KEYS = [...'ghijkl', 'g/h', '..', ...[...'mnopqr'].map((last) => `${'k'.repeat(900)}${last}`)];
/** Weights for the most bytes in a write. Large ones go to their blocks beside the record, and not in it. */
const SIZES = { 60: 3, 1500: 8, 9000: 6, 40000: 1, [PIECE]: 0.25 };
const LARGE_SIZES = { 1500: 1, 9000: 1, 150000: 2 };
const MIX = {
  create: 5,
  write: 5,
  rewrite: 3,
  burst: 1.5,
  truncate: 2,
  chmod: 1,
  mkdir: 2,
  symlink: 0.5,
  link: 1.5,
  rename: 4,
  remove: 3,
  put: 8,
  stream: 1,
  delete: 2,
  batch: 2,
  transaction: 2,
  read: 3,
  snapshot: 1.5,
  get: 3,
  sync: 0.5,
  pause: 0.3,
};

function overwritten(content, position, data) {
  const result = Buffer.concat([content], Math.max(content.length, position + data.length));
  result.set(data, position);
  return result;
}

export class Actor {
  model = new Model();
  /** The error that stopped it: the outcome of its last operation is unknown. */
  failure;
  stopping = false;
  #world;
  #random;
  #tally;
  #client;
  #operation;
  /** A version of a file that it holds, to be read after some other operations. */
  #snapshot;
  #nextId = 1;

  constructor(world, name, random, tally, { mix = MIX, large = random.chance(0.12) }) {
    this.name = name;
    this.#world = world;
    this.#random = random;
    this.#tally = tally;
    this.bucket = random.pick([{ spread: true }, {}, { partition: random.pick(world.nodes).name }]);
    this.mix = Object.fromEntries(
      Object.entries(mix).map(([kind, weight]) => [kind, weight * random.pick([0.2, 1, 3])]),
    );
    this.sizes = large ? LARGE_SIZES : SIZES;
    this.syncRate = random.pick([0.05, 0.4, 0.9]);
  }

  /** Connects to a new process, and makes its directory and bucket where they are missing. */
  *connect() {
    this.#client = new Client(this.#world, (partitions) => {
      if (this.#operation !== undefined) this.#operation.partitions = partitions;
    });
    this.#operation = undefined;
    this.#snapshot = undefined;
    yield* this.#client.open(this.name, this.bucket);
  }

  disconnect() {
    this.#client.close();
  }

  *work(count) {
    this.failure = undefined;
    this.stopping = false;
    for (let done = 0; done < count && !this.stopping && !this.#world.halted; done++) {
      const kind = this.model.pending.length >= MAX_PENDING ? 'sync' : this.#random.weighted(this.mix);
      try {
        yield* this.#perform(kind);
      } catch (error) {
        if (error instanceof Violation || error.code === undefined) throw error;
        this.failure = error;
        return;
      }
    }
  }

  /** Reads everything, in the form that the model compares. `damaged` gets the paths that gave ECORRUPT. */
  *view(damaged) {
    const client = this.#client;
    const view = new Map();
    function* reading(entry, path, read) {
      try {
        return yield* read;
      } catch (error) {
        if (damaged === undefined || !['ECORRUPT', 'EIO'].includes(error.code)) throw error;
        view.set(entry, UNREADABLE);
        damaged.push(path);
      }
    }
    for (let paths = [''], path = ''; path !== undefined; paths.shift(), [path] = paths) {
      const file = yield* reading(path, client.pathOf(path), client.inspect(path));
      if (file !== undefined && path !== '') view.set(path, describeFile(file, file.links));
      for (const name of file?.names ?? []) paths.push(`${path}/${name}`);
    }
    for (const key of (yield* reading('key:', undefined, client.keys())) ?? []) {
      const value = yield* reading(`key:${key}`, client.pathOfKey(key), client.get(key));
      if (value !== undefined) view.set(`key:${key}`, describeKey(value));
    }
    return view;
  }

  /** Removes all that it has. */
  *clear() {
    for (const { path, node } of namesIn(this.model.cells).slice(1).reverse())
      yield* this.#client.remove(path, node.kind);
    for (const key of yield* this.#client.keys()) yield* this.#client.delete(key, false);
  }

  #bytes() {
    const random = this.#random;
    const limit = Number(random.weighted(this.sizes));
    const length = random.chance(0.1) ? 4096 : random.between(Math.floor(limit / 4), limit);
    const start = random.below(PIECE);
    return NOISE.subarray(start, start + length);
  }

  #value() {
    const random = this.#random;
    const metadata = random.chance(0.2) ? JSON.stringify({ note: 'm'.repeat(random.pick([5, 2500])) }) : '';
    return { content: this.#bytes(), metadata, expires: random.chance(0.1) };
  }

  *#change(label, changes, synced, op) {
    const { model } = this;
    const operation = model.begin(label, changes);
    this.#world.trace?.(`${this.name}: ${label}${synced ? ', synced' : ''}`);
    this.#operation = operation;
    try {
      yield* op;
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
      this.#tally('operations refused for space');
      model.refuse();
      return;
    } finally {
      this.#operation = undefined;
    }
    // A post may end just after the instant of a crash.
    if (this.#world.halted && this.#world.haltedInPost) return;
    model.acknowledge(operation, this.#world.clock.nowMs());
    if (synced) model.promise((each) => each === operation);
    this.#tally('operations');
    if (operation.partitions.length > 1) this.#tally('operations across partitions');
  }

  *#perform(kind) {
    const random = this.#random;
    const client = this.#client;
    const { cells } = this.model;
    const synced = random.chance(this.syncRate);
    const key = random.pick(KEYS);
    switch (kind) {
      case 'put': {
        const value = this.#value();
        return yield* this.#change(`put ${key}`, [[`key:${key}`, value]], synced, client.put(key, value, synced));
      }
      case 'stream': {
        const pieces = [this.#bytes(), this.#bytes(), random.chance(0.15) ? NOISE.subarray(0, PIECE) : EMPTY];
        const value = { ...this.#value(), content: Buffer.concat(pieces) };
        const op = client.stream(key, value, pieces, synced);
        return yield* this.#change(`stream ${key}`, [[`key:${key}`, value]], synced, op);
      }
      case 'delete':
        if (!cells.has(`key:${key}`) || cells.get(`key:${key}`).expires) return;
        return yield* this.#change(`delete ${key}`, [[`key:${key}`]], synced, client.delete(key, synced));
      case 'batch': {
        const keys = new Set([key, ...Array.from({ length: random.between(1, 5) }, () => random.pick(KEYS))]);
        const items = [...keys].map((each) => [each, each !== key && random.chance(0.3) ? undefined : this.#value()]);
        const changes = items.map(([each, value]) => [`key:${each}`, value]);
        return yield* this.#change(`batch of ${items.length}`, changes, synced, client.batch(items, synced));
      }
      case 'transaction': {
        const [read, other] = [random.pick(KEYS), random.pick(KEYS)];
        const items = new Map([
          [other, random.chance(0.3) ? undefined : this.#value()],
          [key, this.#value()],
        ]);
        const lists = random.chance(0.3);
        function* work(tx) {
          for (const each of [read, key]) yield* tx.read(each);
          if (lists) yield* tx.list();
          for (const [each, value] of items) tx.write(each, value);
        }
        const changes = [...items].map(([each, value]) => [`key:${each}`, value]);
        return yield* this.#change(`transaction on ${items.size}`, changes, synced, client.transact(work, synced));
      }
      case 'get': {
        const [expected, found] = [cells.get(`key:${key}`), yield* client.get(key)];
        if (found === undefined && expected?.expires) return;
        return this.#compare(key, expected && describeKey(expected), found && describeKey(found));
      }
      case 'sync':
        yield* client.sync();
        return this.model.promise(() => true);
      case 'pause':
        return yield* wait(this.#world.sleep(random.pick([5, 300, 1200, 2000])));
      default:
        return yield* this.#performOnFiles(kind, synced);
    }
  }

  *#performOnFiles(kind, synced) {
    const random = this.#random;
    const client = this.#client;
    const names = namesIn(this.model.cells);
    const file = random.pick(names.filter(({ node }) => node.kind === 'file'));
    const any = random.pick(names.slice(1));
    const parent = random.pick(names.filter(({ node, path }) => node.kind === 'directory' && path.length < 600));
    const name = random.pick(NAMES);
    const [path, cell] = [`${parent.path}/${name}`, `${parent.id}/${name}`];
    const occupant = names.find((each) => each.path === path);
    const canAdd = occupant === undefined && names.length <= MAX_NAMES;
    const isEmpty = (entry) => !names.some((each) => each.path.startsWith(`${entry.path}/`));
    const edit = (fields, isSynced, op) =>
      this.#change(`${kind} ${file.path}`, [[`#${file.id}`, { ...file.node, ...fields }]], isSynced, op);
    const add = (node, isSynced, op) => {
      const id = this.#nextId++;
      return this.#change(`${kind} ${path}`, Object.entries({ [cell]: id, [`#${id}`]: node }), isSynced, op);
    };

    if (kind === 'create' && canAdd) {
      const content = this.#bytes();
      yield* add({ kind: 'file', content, mode: 0o644 }, synced, client.create(path, content, synced));
    } else if (kind === 'mkdir' && canAdd) {
      yield* add({ kind: 'directory' }, false, client.mkdir(path, random.pick([...this.#world.nodes, {}]).name));
    } else if (kind === 'symlink' && canAdd) {
      yield* add({ kind, content: Buffer.from(name), mode: 0o777 }, false, client.symlink(name, path));
    } else if (kind === 'link' && canAdd && file) {
      yield* this.#change(`link ${file.path} ${path}`, [[cell, file.id]], false, client.link(file.path, path));
    } else if (kind === 'remove' && any && isEmpty(any)) {
      yield* this.#change(`remove ${any.path}`, [[any.cell]], false, client.remove(any.path, any.node.kind));
    } else if (kind === 'rename' && any && !`${path}/`.startsWith(`${any.path}/`) && occupant?.id !== any.id) {
      const isDirectory = (entry) => entry.node.kind === 'directory';
      if (occupant && (isDirectory(occupant) !== isDirectory(any) || !isEmpty(occupant))) return;
      const changes = [[any.cell], [cell, any.id]];
      yield* this.#change(`rename ${any.path} ${path}`, changes, false, client.rename(any.path, path));
    } else if (kind === 'write' && file) {
      const { content } = file.node;
      const far = random.chance(0.02) ? PIECE - 3000 : 0;
      const position = far || (random.chance(0.4) ? content.length : random.below(content.length + 3000));
      const data = this.#bytes();
      if (position > 2 * PIECE) return;
      const op = client.write(file.path, position, data, synced);
      yield* edit({ content: overwritten(content, position, data) }, synced, op);
    } else if (kind === 'rewrite' && file && file.node.content.length < PIECE) {
      const [data, appends] = [this.#bytes(), random.chance(0.6)];
      const content = appends ? Buffer.concat([file.node.content, data]) : data;
      yield* edit({ content }, false, client.rewrite(file.path, data, appends));
    } else if (kind === 'burst' && file && file.node.content.length < PIECE) {
      yield* client.withHandle(file.path, (handle) => this.#burst(handle, file));
    } else if (kind === 'truncate' && file) {
      const size = random.pick([0, 700, random.below(file.node.content.length + 5000)]);
      yield* edit({ content: Buffer.concat([file.node.content], size) }, false, client.truncate(file.path, size));
    } else if (kind === 'chmod' && file) {
      const mode = random.below(0o1000);
      yield* edit({ mode }, false, client.chmod(file.path, mode));
    } else if (kind === 'snapshot' && this.#snapshot !== undefined) {
      const { held, node } = this.#snapshot;
      this.#snapshot = undefined;
      const content = yield* client.readHeld(held);
      this.#compare('a snapshot', describeFile(node, 0), describeFile({ ...node, content }, 0));
    } else if (kind === 'snapshot' && file) {
      this.#snapshot = { held: yield* client.hold(file.path), node: file.node };
    } else if (kind === 'read' && file) {
      const found = yield* client.inspect(file.path);
      const links = names.filter(({ id }) => id === file.id).length;
      this.#compare(file.path, describeFile(file.node, links), describeFile(found, found.links));
    }
  }

  /** Writes that follow each other, and that the intake may apply as one. */
  *#burst(handle, { id, path, node }) {
    let position = this.#random.below(node.content.length + 1);
    for (let left = this.#random.between(2, 4); left > 0 && !this.stopping; left--) {
      const [before, data] = [this.model.cells.get(`#${id}`), this.#bytes()];
      const after = { ...before, content: overwritten(before.content, position, data) };
      yield* this.#change(`burst ${path}`, [[`#${id}`, after]], false, handle.write([data], position));
      position += data.length;
    }
  }

  #compare(what, expected, found) {
    if (expected === found || this.stopping) return;
    throw new Violation(`a read of ${what.slice(0, 60)} gave ${found}, and not ${expected}`);
  }
}
