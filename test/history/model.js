/**
 * What a store is, as far as the docs promise: names that point to files. A name is `place/leaf`, and it is a key if
 * its place is a bucket. The calls in calls/ are written in these terms, and may keep tables of their own.
 *
 * | table      | by   | holds                                                               |
 * | ---------- | ---- | ------------------------------------------------------------------- |
 * | `file`     | name | the file that it points to                                          |
 * | `expiry`   | name | a label of the put that gave it one                                 |
 * | `newest`   | name | the highest version that the key is known to have had               |
 * | `content`  | file | its bytes, as content.js writes them                                |
 * | `metadata` | file | a number, 0 for none; absent while it is not known                  |
 * | `version`  | file | absent from a change that reports no version until one is observed  |
 * | `linked`   | file | whether it may have had several names                               |
 * | `users`    | file | how many names and calls have it; at none it is forgotten           |
 * | `opened`   | call | the file that a call has found by its path, and has yet to act upon |
 */
import { UNSEEN } from './content.js';

export const BUCKETS = ['plain', 'spread'];
export const DIRECTORIES = ['left', 'right'];
export const KEYS = ['plain/a', 'plain/b', 'spread/a', 'spread/b', 'spread/c'];
export const NAMES = [...KEYS, 'left/a', 'left/b', 'right/a'];

export const isKey = (name) => KEYS.includes(name);
export const placeOf = (name) => name.slice(0, name.indexOf('/'));
export const leafOf = (name) => name.slice(name.indexOf('/') + 1);

export const fileAt = (state, name) => state.get('file', name);
export const contentAt = (state, name) => state.get('content', fileAt(state, name));

function use(state, file, change) {
  if (file === undefined) return;
  const users = (state.get('users', file) ?? 0) + change;
  state.set('users', file, users || undefined);
  if (users === 0) for (const table of ['content', 'metadata', 'version', 'linked']) state.set(table, file, undefined);
}

/** Without a file, it removes the name. */
export function bind(state, name, file, expiry) {
  use(state, file, 1);
  use(state, fileAt(state, name), -1);
  state.set('file', name, file);
  state.set('expiry', name, expiry);
}

export function create(state, name, file, content, metadata = 0, expiry = undefined) {
  bind(state, name, file, expiry);
  state.set('content', file, content);
  state.set('metadata', file, metadata);
}

/** For whatever gives a file a new version. */
export function touch(state, file) {
  state.set('version', file, undefined);
}

/** A file that enters or leaves the buckets loses its metadata. Under several names, it may keep it for the others. */
export function carry(state, file, from, to) {
  if (isKey(from) !== isKey(to)) state.set('metadata', file, state.get('linked', file) ? undefined : 0);
  touch(state, file);
}

export function write(state, file, content) {
  state.set('content', file, content);
  touch(state, file);
}

/** Without a file, it closes what the call has open. */
export function hold(state, call, file) {
  use(state, file, 1);
  use(state, state.get('opened', call.id), -1);
  state.set('opened', call.id, file);
}

/** Whether the key can be at this version, which is then known. */
export function hasVersion(state, name, version) {
  const file = fileAt(state, name);
  if (file === undefined) return false;
  const known = state.get('version', file);
  const newest = state.get('newest', name) ?? 0;
  if (known === undefined ? version <= newest : version !== known) return false;
  state.set('version', file, version);
  state.set('newest', name, Math.max(newest, version));
  return true;
}

/** Whether the key can be at another version, or missing. */
export function lacksVersion(state, name, version) {
  return state.get('version', fileAt(state, name)) !== version;
}

export function hasMetadata(state, name, metadata) {
  const file = fileAt(state, name);
  if ((state.get('metadata', file) ?? metadata) !== metadata) return false;
  state.set('metadata', file, metadata);
  return true;
}

/** One line for each of these names. */
export function describeNames(state, names) {
  return names.map((name) => {
    const file = fileAt(state, name);
    if (file === undefined) return `${name} is missing`;
    const facts = { metadata: state.get('metadata', file), version: state.get('version', file) };
    const known = JSON.stringify({ ...facts, expiry: state.get('expiry', name) });
    return `${name} is file ${file}, with "${contentAt(state, name).replaceAll(`#${UNSEEN}:`, '#unread:')}" ${known}`;
  });
}
