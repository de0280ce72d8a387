/** Who is connected to a partition, and which inodes they keep alive. It is in memory alone, and outlives a recovery. */
import type { Call, PutRun } from '../../protocol/frames.js';

/** One stream of requests, and where its replies go. A reply's bytes are valid only during the call. */
export interface Caller {
  reply(call: Call, reply: unknown): void;
  fail(call: Call, error: unknown): void;
  answerRun(run: PutRun, error: unknown): void;
}

/** `version` is that of the snapshot held with the inode, or 0. */
export interface Hold {
  ino: number;
  version: number;
}

export class Holds {
  /** Inodes that a mover has asked to stand still. */
  readonly frozen = new Map<number, Caller>();
  /** Inodes that left while held here, and the partition where this one holds them in turn. */
  readonly relayed = new Map<number, number>();
  /** Holds at other partitions that are no longer needed, and are still to be released. */
  readonly endedRelays: { partition: number; ino: number }[] = [];
  /** The partition has been emptied for removal, and takes no new inode. */
  sealed = false;
  /** For a moment after a takeover every inode counts as held, since the last owner's clients have yet to say which are. */
  keepsAll = false;
  readonly #counts = new Map<number, number>();
  readonly #byCaller = new Map<Caller, Map<number, number[]>>();

  get isEmpty(): boolean {
    return this.#counts.size === 0 && !this.keepsAll;
  }

  /** For an inode that has come back: were the relay kept, two partitions would hold it for each other for ever. */
  endRelay(ino: number): void {
    const partition = this.relayed.get(ino);
    if (this.relayed.delete(ino)) this.endedRelays.push({ partition: partition!, ino });
  }

  has(ino: number): boolean {
    return this.keepsAll || (this.#counts.size > 0 && this.#counts.has(ino));
  }

  add(caller: Caller, ino: number, version: number): void {
    const held = this.#byCaller.get(caller) ?? new Map<number, number[]>();
    this.#byCaller.set(caller, held);
    const versions = held.get(ino);
    if (versions === undefined) held.set(ino, [version]);
    else versions.push(version);
    this.#counts.set(ino, (this.#counts.get(ino) ?? 0) + 1);
  }

  /** False if the caller has no such hold, as after the worker was restarted. */
  remove(caller: Caller, { ino, version }: Hold): boolean {
    const held = this.#byCaller.get(caller);
    const versions = held?.get(ino);
    const index = versions?.lastIndexOf(version) ?? -1;
    if (versions === undefined || index < 0) return false;
    versions.splice(index, 1);
    if (versions.length === 0) held!.delete(ino);
    const count = this.#counts.get(ino)! - 1;
    if (count === 0) this.#counts.delete(ino);
    else this.#counts.set(ino, count);
    return true;
  }

  /** Ends every hold on an inode. */
  revoke(ino: number): void {
    this.#counts.delete(ino);
    for (const held of this.#byCaller.values()) held.delete(ino);
  }

  of(caller: Caller): Hold[] {
    return [...(this.#byCaller.get(caller) ?? [])].flatMap(([ino, versions]) =>
      versions.map((version) => ({ ino, version })),
    );
  }

  thaw(caller: Caller, ino: number): void {
    if (this.frozen.get(ino) === caller) this.frozen.delete(ino);
  }

  forget(caller: Caller): void {
    this.#byCaller.delete(caller);
    for (const [ino, freezer] of this.frozen) if (freezer === caller) this.frozen.delete(ino);
  }
}
