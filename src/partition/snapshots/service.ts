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
import { rootOf } from './named.js';
import { SnapshotReads } from './reads.js';
import { Rollbacks } from './rollback.js';

export class SnapshotService {
  readonly rollbacks: Rollbacks;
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
    this.rollbacks = new Rollbacks(services.engine, link);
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
        return spawn(this.#instants.await(caller, call.request.id, call.request.naming));
      case 'keepInstant':
        return spawn(this.#instants.keep(caller, call.request.id, call.request.timeMs));
      case 'dropInstant':
        return this.#instants.drop(caller, call.request.id);
      case 'createSnapshot':
        return spawn(this.#create(call.request.name));
      case 'rollBack':
        return spawn(this.rollbacks.lead(call.request));
      case 'prepareRollback':
        return spawn(this.rollbacks.prepare(call.request));
      case 'finishRollback':
        return this.rollbacks.finish(call.request);
      case 'resolveRollback':
        return this.rollbacks.outcomeOf(call.request.id);
      default:
        throw coded('EINVAL', `a partition does not answer '${call.type}' by itself`);
    }
  }

  disconnect(caller: Caller): void {
    this.#leader.disconnect(caller);
    this.#instants.disconnect(caller);
  }

  *#askSelf<T extends MessageType>(type: T, request: Request<T>): Op<Reply<T>> {
    const call = { type, request } as Call;
    const reply = call.type === 'pause' ? this.#pause(call.request.paused) : this.serve(this.#self, call);
    return (reply instanceof Future ? yield* wait(reply) : reply) as Reply<T>;
  }

  #pause(paused: boolean): unknown {
    const { coordinator } = this.#services;
    return paused ? coordinator.pause(this.#self) : coordinator.resume(this.#self);
  }

  *#create(name: string): Op<number> {
    const id = this.#services.engine.run(({ inodes }) => inodes.newNumber());
    return (yield* wait(this.#leader.takeNamed(id, name))).timeMs;
  }

  #read(caller: Caller, { snapshot, timeMs, read }: Request<'readSnapshot'>): Reply<'readSnapshot'> {
    const state = this.#services.engine.beginReading(false);
    const { isNamed, id } = snapshot;
    const root = isNamed ? rootOf(state.storage.catalog.require(id)) : this.#instants.treeOf(state, id).root;
    if (this.#reads?.live !== state) this.#reads = new SnapshotReads(state, root);
    return this.#reads.answer(root, timeMs, read, caller, this.#services);
  }
}
