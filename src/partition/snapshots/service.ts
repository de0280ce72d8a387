/** Serves a partition's requests about snapshots. It outlives a recovery, so that it can still let go of the others' parts. */
import { coded } from '../../base/errors.js';
import { Future, type Op, spawn, wait } from '../../base/op.js';
import type { Call } from '../../protocol/frames.js';
import type { Link } from '../../protocol/link.js';
import type { MessageType, Reply, Request } from '../../protocol/messages.js';
import type { Services } from '../handlers.js';
import type { Caller } from '../namespace/holds.js';
import { Instants } from './instants.js';
import { Leader } from './leader.js';
import { SnapshotReads } from './reads.js';

export class SnapshotService {
  readonly #services: Services;
  readonly #instants: Instants;
  readonly #leader: Leader;
  /** This partition, as the caller of what it asks of itself. The answers do not come this way. */
  readonly #self: Caller = { reply() {}, fail() {}, answerRun() {} };
  #reads: SnapshotReads | undefined;

  constructor(services: Services) {
    const { env } = services.engine;
    const link: Link = {
      partitionIds: () => env.peers.partitionIds(),
      send: (partition, type, request) =>
        partition === env.identity.id ? spawn(this.#askSelf(type, request)) : env.peers.send(partition, type, request),
    };
    this.#services = services;
    this.#instants = new Instants(services);
    this.#leader = new Leader(env, link);
  }

  /** Gives the reply, or a future of it. */
  serve(caller: Caller, call: Call): unknown {
    switch (call.type) {
      case 'takeSnapshot':
        return this.#leader.take(caller);
      case 'releaseSnapshot':
        return this.#leader.release(caller, call.request.id);
      case 'readSnapshot':
        return this.#read(caller, call.request);
      case 'awaitInstant':
        return spawn(this.#instants.await(caller, call.request.id));
      case 'keepInstant':
        return this.#instants.keep(caller, call.request.id);
      case 'dropInstant':
        return this.#instants.drop(caller, call.request.id);
      default:
        throw coded('EINVAL', `a partition does not answer '${call.type}' by itself`);
    }
  }

  disconnect(caller: Caller): void {
    this.#leader.disconnect(caller);
    this.#instants.disconnect(caller);
  }

  *#askSelf<T extends MessageType>(type: T, request: Request<T>): Op<Reply<T>> {
    const reply = this.serve(this.#self, { type, request } as Call);
    return (reply instanceof Future ? yield* wait(reply) : reply) as Reply<T>;
  }

  #read(caller: Caller, { snapshot, timeMs, read }: Request<'readSnapshot'>): Reply<'readSnapshot'> {
    const state = this.#services.engine.beginReading(false);
    const { root } = this.#instants.treeOf(state, snapshot.id);
    if (this.#reads?.live !== state) this.#reads = new SnapshotReads(state, root);
    return this.#reads.answer(root, timeMs, read, caller, this.#services);
  }
}
