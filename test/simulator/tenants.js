/**
 * A tenant that lives at its quota, with a spread bucket and one that evicts, while its files are moved about and the
 * store is struck. `check()` compares each partition's usage with its inodes; the rest of the promise is held here.
 */
import { constants } from 'node:fs';
import { Future, spawn, waitAll } from '#dist/base/op.js';
import { limitOf, MEASURES } from '#dist/protocol/accounts.js';
import { addsUpTo, partsOf, sumOf } from '#dist/vfs/accounts.js';
import { limitBucket } from '#dist/vfs/bucket/eviction.js';
import { deletion } from '#dist/vfs/bucket/key-change.js';
import { writeKeys } from '#dist/vfs/bucket/key-transaction.js';
import { writeKey } from '#dist/vfs/bucket/key-writes.js';
import { openShards, shardOf } from '#dist/vfs/bucket/shards.js';
import { changeAt } from '#dist/vfs/fs/attributes.js';
import { writeWhole } from '#dist/vfs/fs/contents.js';
import * as posix from '#dist/vfs/fs/posix.js';
import { lookAt, survey } from '#dist/vfs/moving/survey.js';
import { Session } from '#dist/vfs/session.js';
import { TenantDirectory } from '#dist/vfs/tenants.js';
import { Client } from './client.js';
import { ROUNDS } from './faults.js';
import { Simulation } from './simulation.js';
import { Violation } from './world.js';

const { O_WRONLY, O_CREAT, O_TRUNC, O_APPEND } = constants;
const NAME = 'acme';
const QUOTA = { bytes: 40_000, files: 24 };
const CACHE_BYTES = 8000;
const MIX = {
  put: 4,
  cache: 4,
  delete: 2,
  batch: 2,
  write: 5,
  append: 3,
  truncate: 1,
  link: 1,
  rename: 1,
  unlink: 2,
  raise: 0.1,
};
const FAULTS = { powerCut: 6, death: 3, ioError: 1, threadDeath: 1 };
const ROUNDS_IN_A_LIFE = 12;
const LOST_THE_RACE = ['ENOENT', 'EEXIST', 'ENOSPC'];

class Spender {
  failure;
  stopping = false;
  #world;
  #random;
  #tally;
  #client;
  #directory;
  #session;
  #buckets;
  #isSetUp = false;
  #isRaising = false;

  constructor(world, random, tally) {
    this.#world = world;
    this.#random = random;
    this.#tally = tally;
  }

  *connect() {
    this.#client = new Client(this.#world);
    const { session } = this.#client;
    const { transport } = session;
    const { send } = transport;
    // Streams belong to the worker's loop, which this simulator leaves out.
    const joined = new Future();
    joined.resolve(0);
    transport.send = (partition, type, ...rest) => (type === 'joinTenant' ? joined : send(partition, type, ...rest));
    this.#directory = new TenantDirectory(session);
    if (!this.#isSetUp) yield* this.#directory.set(NAME, { quota: QUOTA });
    const tenant = yield* this.#directory.find(NAME);
    if (tenant === undefined) throw new Violation('the tenant is gone');
    this.#session = new Session(transport, { root: tenant.root, directories: [], names: [] });
    const spread = yield* openShards(this.#session, 'spread', { spread: 3 });
    const cache = yield* openShards(this.#session, 'cache', {});
    this.#buckets = { spread: spread.shards, cache: cache.shards };
    if (!this.#isSetUp) {
      yield* limitBucket(this.#session, cache.shards, CACHE_BYTES);
      yield* this.#client.sync();
    }
    this.#isSetUp = true;
    this.#isRaising = false;
    yield* this.#verify(limitOf(tenant.settings.quota), cache.ino);
  }

  disconnect() {
    this.#client.close();
  }

  *work(count) {
    this.failure = undefined;
    this.stopping = false;
    yield* waitAll([0, 1, 2].map(() => spawn(this.#spend(count))));
  }

  /** No room may have been lost: when all else is gone, one file can have the whole quota. */
  *leave() {
    const session = this.#session;
    for (const shard of [...this.#buckets.spread, ...this.#buckets.cache]) {
      for (const { name } of yield* session.names.list(shard.node, { limit: 100 }))
        yield* writeKey(session, deletion(shard, name), { synced: false });
    }
    for (const { name } of yield* session.names.list(session.root, { prefix: 'f', limit: 100 }))
      yield* posix.unlink(session, name);
    const { bytes } = (yield* this.#directory.find(NAME)).settings.quota;
    yield* writeWhole(session, '/whole', Buffer.alloc(bytes), { flags: O_WRONLY | O_CREAT, mode: 0o644 });
    yield* this.#directory.delete(NAME);
  }

  /** What a walk finds, against the accounts and the limits. */
  *#verify(limit, cacheIno) {
    const session = this.#session;
    const [sizes, cached] = [new Map(), new Map()];
    let files = 0;
    yield* survey(session, yield* lookAt(session, '/'), {
      *visit(page) {
        for (const { parent, entry, inode } of page.filter(({ parent }) => parent !== undefined)) {
          files++;
          sizes.set(entry.ino, inode.size);
          if (parent.entry.ino === cacheIno) cached.set(entry.ino, inode.size);
        }
      },
    });
    const total = (map) => [...map.values()].reduce((sum, size) => sum + size, 0);
    const found = { bytes: total(sizes), files };
    const parts = yield* partsOf(session.transport, session.root.ino);
    const used = sumOf(parts, 'used');
    const isSettled = this.#world.nodes.every(({ partition }) => partition.engine.state.intents.prepared.size === 0);
    const isWrong = MEASURES.some(
      (measure) => found[measure] > limit[measure] || (isSettled && found[measure] > used[measure]),
    );
    if (isWrong || total(cached) > CACHE_BYTES || (isSettled && !addsUpTo(parts, limit)))
      throw new Violation(`the tenant has ${JSON.stringify({ found, cached: total(cached), limit, parts })}`);
    if (parts.length > 1) this.#tally('quotas divided among partitions');
  }

  *#spend(count) {
    for (let done = 0; done < count && !this.stopping && !this.#world.halted; done++) {
      const kind = this.#random.weighted(MIX);
      try {
        this.#world.trace?.(`tenant: ${kind}`);
        yield* this.#perform(kind);
      } catch (error) {
        if (error.code === undefined) throw error;
        if (error.code === 'EDQUOT' && ['delete', 'unlink', 'rename'].includes(kind))
          throw new Violation(`${kind} gets EDQUOT`);
        if (error.code === 'EDQUOT') this.#tally('operations refused for a quota');
        else if (!LOST_THE_RACE.includes(error.code)) {
          this.failure = error;
          return;
        }
      }
      for (const { name, partition } of this.#world.nodes) {
        for (const { used, allowed } of this.#world.halted ? [] : accountsIn(partition, this.#session.root.ino)) {
          if (MEASURES.some((measure) => used[measure] > allowed[measure]))
            throw new Violation(`${name} is over its allowance`);
        }
      }
    }
  }

  /** One at a time, or the later might lower what the earlier has raised. */
  *#raise() {
    if (this.#isRaising) return;
    this.#isRaising = true;
    const { quota } = (yield* this.#directory.find(NAME)).settings;
    yield* this.#directory.set(NAME, { quota: { bytes: quota.bytes + 100 } });
    this.#isRaising = false;
  }

  *#perform(kind) {
    const random = this.#random;
    const session = this.#session;
    const content = () => random.bytes(random.below(random.pick([300, 3000, 7000])));
    const path = () => `/f${random.below(8)}`;
    const settings = { synced: random.chance(0.3) };
    const write = (bucket, key, value) => ({ ...deletion(shardOf(this.#buckets[bucket], key), key), value });
    const key = String(random.below(12));
    switch (kind) {
      case 'put':
        return yield* writeKey(session, write('spread', key, content()), settings);
      case 'cache':
        return yield* writeKey(session, write('cache', key, content()), settings);
      case 'delete':
        return yield* writeKey(session, write('spread', key, undefined), settings);
      case 'batch': {
        const writes = [...'0123'].map((each) => write('spread', each, random.chance(0.6) ? content() : undefined));
        return yield* writeKeys(session, writes, settings);
      }
      case 'write':
      case 'append': {
        const flags = O_WRONLY | O_CREAT | (kind === 'write' ? O_TRUNC : O_APPEND);
        return yield* writeWhole(session, path(), content(), { flags, mode: 0o644 });
      }
      case 'truncate':
        return yield* changeAt(session, path(), 'follow', { size: random.below(20_000) });
      case 'unlink':
        return yield* posix.unlink(session, path());
      case 'raise':
        return yield* this.#raise();
      default:
        return yield* posix[kind](session, path(), path());
    }
  }
}

/** Those of one account, or all. It looks without a request, which would shut the intake. */
function accountsIn({ engine: { state } }, id) {
  if (state === undefined) return [];
  try {
    return id === undefined ? state.queries.accounts({ from: 0, limit: 100 }) : [state.quotas.account(id)];
  } catch (error) {
    if (error.code !== 'EIO') throw error;
    return [];
  }
}

export function tenants(seed, options) {
  const shape = { actors: 0, rivals: false, migrator: true, partition: { mirrored: false, capacityBlocks: undefined } };
  const simulation = new Simulation(seed, { ...options, shape });
  const { world, random } = simulation;
  const spender = new Spender(world, random.fork(), simulation.tally);
  simulation.clients.push(spender);
  simulation.recover();
  for (let round = 0; round < ROUNDS_IN_A_LIFE; round++) ROUNDS[random.weighted(FAULTS)](simulation);
  world.run(spender.leave());
  simulation.requireNoLeak();
  const left = world.nodes
    .flatMap(({ partition }) => accountsIn(partition))
    .filter(({ used }) => used.bytes + used.files > 0);
  if (left.length > 0) throw new Violation(`a deleted tenant still counts: ${JSON.stringify(left)}`);
}
