/**
 * What a client remembers of one partition's directories: their subdirectories and their policies. With it a path
 * costs one search of the tree whatever its depth, and the worker's changes to files do not hold the walk up.
 *
 * All of it is dropped when the arena's epoch moves. Ask the memo first, and note what the tree then says: the worker
 * moves the epoch after it has shut readers out, so nothing that is noted can be older than the epoch seen before it.
 */
import type { ByteString } from '../base/bytes.js';
import type { Arena } from '../cache/arena.js';
import type { Entry } from '../protocol/nodes.js';

/** Not an `lru-cache`, whose hit takes 1.5 to 2 times as long: every path that is resolved comes through here. */
const MAX_FACTS = 8192;

export class DirectoryMemo {
  readonly #arena: Arena;
  readonly #subdirectories = new Map<number, Map<ByteString, Entry>>();
  readonly #policies = new Map<number, ByteString>();
  #epoch = 0;
  #facts = 0;

  constructor(arena: Arena) {
    this.#arena = arena;
  }

  subdirectory(dir: number, name: ByteString): Entry | undefined {
    this.#refresh();
    return this.#subdirectories.get(dir)?.get(name);
  }

  policy(dir: number): ByteString | undefined {
    this.#refresh();
    return this.#policies.get(dir);
  }

  noteSubdirectory(dir: number, name: ByteString, entry: Entry): void {
    this.#subdirectories.set(dir, (this.#subdirectories.get(dir) ?? new Map()).set(name, entry));
    this.#facts++;
  }

  notePolicy(dir: number, policy: ByteString): void {
    this.#policies.set(dir, policy);
    this.#facts++;
  }

  #refresh(): void {
    const epoch = this.#arena.epoch();
    if (epoch === this.#epoch && this.#facts < MAX_FACTS) return;
    this.#epoch = epoch;
    this.#facts = 0;
    this.#subdirectories.clear();
    this.#policies.clear();
  }
}
