/**
 * What one client's part of the namespace may look like after a crash.
 *
 * The state is a map of cells, and an operation sets some of them, all or none. An operation that was not promised to
 * survive may be absent, but then so is every later one that went to the same partition or cell.
 *
 *   `<directory id>/<name>`  the id of a file, directory or symbolic link
 *   `#<id>`                  `{ kind, content, mode }`
 *   `key:<key>`              `{ content, metadata, expires }`
 */
import { crc32 } from 'node:zlib';
import { Violation } from './world.js';

export const HOME = 0;
/** In a view of the store, stands for something that could not be read, and for all below it. */
export const UNREADABLE = 'unreadable';

const digests = new WeakMap();

function digest(content) {
  if (!digests.has(content)) digests.set(content, `${content.length} bytes, crc ${crc32(content)}`);
  return digests.get(content);
}

export const describeKey = ({ content, metadata }) => `${digest(content)}, metadata crc ${crc32(metadata)}`;
export const describeFile = ({ kind, content, mode }, links) =>
  kind === 'directory' ? kind : `${kind} of ${digest(content)}, mode ${mode.toString(8)}, ${links} links`;

function assign(cells, changes) {
  for (const [cell, value] of changes) {
    if (value === undefined) cells.delete(cell);
    else cells.set(cell, value);
  }
  return cells;
}

/** Every name, parents first. */
export function namesIn(cells) {
  const children = new Map();
  for (const [cell, id] of cells) {
    if (typeof id !== 'number') continue;
    const [parent, name] = cell.split('/');
    if (!children.has(parent)) children.set(parent, []);
    children.get(parent).push({ cell, name, id });
  }
  const names = [{ path: '', id: HOME, node: { kind: 'directory' } }];
  for (const { path, id: parent } of names) {
    for (const { cell, name, id } of children.get(String(parent)) ?? []) {
      names.push({ path: `${path}/${name}`, cell, id, node: cells.get(`#${id}`) });
    }
  }
  return names;
}

function viewOf(cells) {
  const names = namesIn(cells).slice(1);
  const links = new Map();
  for (const { id } of names) links.set(id, (links.get(id) ?? 0) + 1);
  const view = new Map(names.map(({ path, id, node }) => [path, node && describeFile(node, links.get(id))]));
  for (const [cell, value] of cells) if (cell.startsWith('key:') && !value.expires) view.set(cell, describeKey(value));
  return view;
}

function differences(expected, found) {
  const hidden = [...found].filter(([, value]) => value === UNREADABLE).map(([path]) => path);
  const isHidden = (path) => hidden.some((top) => path === top || path.startsWith(top === 'key:' ? top : `${top}/`));
  return [...new Set([...expected.keys(), ...found.keys()])]
    .filter((path) => expected.get(path) !== found.get(path) && !isHidden(path))
    .map((path) => `${path.slice(0, 60)}: expected ${expected.get(path)}, found ${found.get(path)}`);
}

const meet = (a, b) => a.some((scope) => b.includes(scope));
/** A cell counts beside the partitions, because a file may have moved between two operations on it. */
const scopesOf = ({ partitions, changes }) => [...partitions, ...changes.map(([cell]) => cell)];

export class Model {
  /** With every acknowledged operation. */
  cells = new Map();
  /** Operations that a crash may undo, in order: `{ label, changes, partitions, doneAtMs }`. */
  pending = [];
  #durable = new Map();

  begin(label, changes) {
    this.pending.push({ label, changes, partitions: [], doneAtMs: undefined });
    return this.pending.at(-1);
  }

  /** The latest operation was refused, and must have changed nothing. */
  refuse() {
    this.pending.pop();
  }

  acknowledge(operation, nowMs) {
    operation.doneAtMs = nowMs;
    assign(this.cells, operation.changes);
  }

  /** From now on the acknowledged operations that pass `test` must survive, with all that they depend on. */
  promise(test) {
    const scopes = [];
    const kept = new Set();
    for (const operation of this.pending.toReversed()) {
      if (operation.doneAtMs === undefined || !(test(operation) || meet(scopesOf(operation), scopes))) continue;
      scopes.push(...scopesOf(operation));
      kept.add(operation);
    }
    for (const operation of this.pending) if (kept.has(operation)) assign(this.#durable, operation.changes);
    this.pending = this.pending.filter((operation) => !kept.has(operation));
  }

  /** Finds the allowed state that the store shows, and goes on from it. Gives how many operations were undone. */
  adopt(view) {
    let nearest;
    for (const survivors of this.#outcomes(0, [], [])) {
      const cells = survivors.reduce((state, { changes }) => assign(state, changes), new Map(this.#durable));
      const wrong = differences(viewOf(cells), view);
      if (nearest === undefined || wrong.length < nearest.length) nearest = wrong;
      if (wrong.length > 0) continue;
      const undone = this.pending.length - survivors.length;
      const named = new Set(namesIn(cells).map(({ id }) => `#${id}`));
      for (const [cell, value] of cells) if (value.expires || (cell[0] === '#' && !named.has(cell))) cells.delete(cell);
      this.cells = cells;
      this.#durable = new Map(cells);
      this.pending = [];
      return undone;
    }
    const pending = this.pending.map(({ label, partitions }) => `${label.slice(0, 60)} on ${partitions}`).join('; ');
    throw new Violation(`the store is in no allowed state: ${nearest.join('\n  ')}\n  not yet promised: ${pending}`);
  }

  *#outcomes(index, survivors, cutScopes) {
    const operation = this.pending[index];
    if (operation === undefined) {
      yield survivors;
      return;
    }
    const scopes = scopesOf(operation);
    const wasSent = operation.partitions.length > 0 || operation.doneAtMs !== undefined;
    if (wasSent && !meet(scopes, cutScopes)) yield* this.#outcomes(index + 1, [...survivors, operation], cutScopes);
    yield* this.#outcomes(index + 1, survivors, [...cutScopes, ...scopes]);
  }
}
