/** Answers requests from a snapshot's tree, with the handlers that answer them from the live one. */
import { Queries } from '../../lookup/queries.js';
import type { MessageType } from '../../protocol/messages.js';
import type { Carried } from '../../protocol/snapshots.js';
import { FrozenReader } from '../../tree/frozen-reader.js';
import type { TreeRoot } from '../../tree/tree.js';
import type { LiveState } from '../engine.js';
import { HANDLERS, type Handler, type Services } from '../handlers.js';
import { Contents } from '../namespace/contents.js';
import type { Caller } from '../namespace/holds.js';
import { Inodes } from '../namespace/inodes.js';

/** Stands in for locks and holds. Nothing in a snapshot changes, so no read waits and nothing needs to be held. */
const unneeded = <T extends object>(): T => new Proxy({} as T, { get: () => () => undefined });

export class SnapshotReads {
  readonly #reader: FrozenReader;
  readonly #state: LiveState;
  #timeMs = 0;
  #releases = 0;

  /** `root` is that of any snapshot. */
  constructor(
    readonly live: LiveState,
    root: TreeRoot,
  ) {
    const { storage } = live;
    this.#reader = new FrozenReader((block, sum, target) => storage.frozen.readPage(block, sum, target));
    this.#reader.root = root;
    const queries = new Queries(this.#reader, live.queries.partition, () => this.#timeMs);
    const contents = Object.assign(new Contents(storage, queries), { snapshots: unneeded<Contents['snapshots']>() });
    const holds = unneeded<LiveState['holds']>();
    const locks = unneeded<LiveState['locks']>();
    const inodes = new Inodes(storage, queries, contents, holds, locks, live.quotas);
    this.#state = { ...live, queries, contents, inodes, holds, locks };
  }

  answer(root: TreeRoot, timeMs: number, { type, value }: Carried, caller: Caller, services: Services): Carried {
    const { frozen, catalog } = this.live.storage;
    const releases = frozen.releases + catalog.removals;
    if (releases !== this.#releases) this.#reader.forget();
    this.#releases = releases;
    this.#reader.root = root;
    this.#timeMs = timeMs;
    const handler = HANDLERS[type as MessageType] as Handler<MessageType>;
    return { type, value: handler(this.#state, value as never, caller, services) };
  }
}
