/** The real client code, over the simulator's queues: a transport, and the calls that the workloads make. */
import { constants } from 'node:fs';
import { waitAll } from '#dist/base/op.js';
import { fileHeader } from '#dist/journal/intake-entry.js';
import { CacheReader } from '#dist/lookup/cache-reader.js';
import { messages } from '#dist/protocol/messages.js';
import { Kind } from '#dist/protocol/nodes.js';
import { IntakeWriter, LATER } from '#dist/runtime/ipc/intake-writer.js';
import { deletion } from '#dist/vfs/bucket/key-change.js';
import { KeyListing } from '#dist/vfs/bucket/key-listing.js';
import { describeKey, readValue, TO_THE_END } from '#dist/vfs/bucket/key-reads.js';
import { writeKeys } from '#dist/vfs/bucket/key-transaction.js';
import { writeKey } from '#dist/vfs/bucket/key-writes.js';
import { openShards, shardIndexOf } from '#dist/vfs/bucket/shards.js';
import { checkStore } from '#dist/vfs/check.js';
import { changeAt, statusAt } from '#dist/vfs/fs/attributes.js';
import { readWhole, withFile, writeWhole } from '#dist/vfs/fs/contents.js';
import { escapeName } from '#dist/vfs/fs/escape.js';
import { existing, resolve, walk } from '#dist/vfs/fs/paths.js';
import * as posix from '#dist/vfs/fs/posix.js';
import { Session } from '#dist/vfs/session.js';
import { Attempt } from '#dist/vfs/transaction/attempt.js';
import { Commits, commitAlone } from '#dist/vfs/transaction/commits.js';
import { BLOCK } from './disk.js';
import { STORE_ID } from './world.js';

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL, O_SYNC, O_APPEND, O_TRUNC } = constants;
export const TTL_MS = 200;

/** What a client has of one worker's memory. */
function attach(world, node, link, onWrite) {
  const { callersArena, intake, id } = node;
  const reader = new CacheReader(callersArena, intake, id, () => world.dateMs());
  const meanwhile = () => {
    while (!world.halted && world.random.chance(0.3)) node.interrupt();
    world.haltedInPost = world.halted;
    return world.random.chance(0.05);
  };
  const intakeWriter = new IntakeWriter(intake, reader, {
    get awaitsChanges() {
      return link.awaitsChanges(id);
    },
    file: () => node.sideFile.open(fileHeader(intake), meanwhile),
    checkWorker() {},
    notePost() {},
    wake: () => node.stirred(),
    dateMs: () => world.dateMs(),
  });
  for (const call of ['create', 'write']) {
    intakeWriter[call] = (...args) => {
      onWrite([id]);
      const outcome = IntakeWriter.prototype[call].apply(intakeWriter, args);
      world.trace?.(`   p${id} post ${call}: ${outcome}`);
      world.tally(outcome > 0 ? 'writes posted' : outcome === LATER ? 'posts put off' : 'posts refused');
      return outcome;
    };
  }
  return { intake, reader, intakeWriter };
}

/** `onWrite` gets the partitions that each request would change. */
function transportOver(world, onWrite) {
  const link = world.connect();
  const attachments = [];
  const attached = (id) => {
    const node = world.nodes[id];
    if (attachments[id]?.intake !== node.intake) attachments[id] = attach(world, node, link, onWrite);
    return attachments[id];
  };
  const partitions = world.nodes.map(({ id, name, plan, capacityBytes }) => {
    const sizes = { capacityBytes, cacheBytes: plan.cacheBlocks * BLOCK, journalBytes: plan.ringBlocks * BLOCK };
    return { id, name, path: name, journal: plan.journal, direct: false, exclusive: false, ...sizes };
  });
  const settings = { tiers: {}, scoring: { under: 2, over: 1, weights: {} }, migration: 'manual' };
  return {
    ...link,
    send(partition, type, request, into) {
      if (messages[type].writes) onWrite([partition, ...(request.others ?? []).map((other) => other.partition)]);
      return link.send(partition, type, request, into);
    },
    config: { storeId: STORE_ID, partitions, rootPartition: 0, nextPartitionId: partitions.length, ...settings },
    readOnly: world.nodes[0].partition.engine.env.readOnly,
    clock: world.clock,
    dateMs: () => world.dateMs(),
    isWatched: false,
    cache: (partition) => (world.halted || world.random.chance(0.3) ? undefined : attached(partition).reader),
    intakeWriter: (partition) =>
      world.halted || !attached(partition).intakeWriter.isOffered ? undefined : attached(partition).intakeWriter,
    freeBytes: (partition) => world.nodes[partition].partition.freeBytes,
    nextInRotation: () => world.random.below(60),
    random: () => world.random.fraction(),
    sleep: (delayMs) => world.sleep(delayMs),
    eventLoopYield: () => undefined,
    announce() {},
    *branch() {
      return transportOver(world, () => {});
    },
  };
}

/** Paths are relative to the client's own directory. */
export class Client {
  #home = '';
  #shards;

  constructor(world, onWrite = () => {}) {
    this.session = new Session(transportOver(world, onWrite));
  }

  /** Makes the directory, and the bucket if there are settings for one, where they are missing. */
  *open(name, bucketSettings, bucket = `${name}-keys`) {
    const { session } = this;
    this.#home = `/${name}`;
    if ((yield* statusAt(session, this.#home, 'link')) === undefined) {
      yield* this.mkdir('');
      yield* this.sync();
    }
    if (bucketSettings) this.#shards = (yield* openShards(session, bucket, bucketSettings)).shards;
  }

  /** Without a word to the partitions, as when a thread dies. */
  close() {
    this.session.transport.close();
  }

  check() {
    return checkStore(this.session.transport, { partitionName: (id) => `p${id}`, showName: escapeName });
  }

  *sync() {
    const { transport } = this.session;
    yield* waitAll(transport.partitionIds().map((id) => transport.send(id, 'sync', { tidy: true })));
  }

  pathOf(path) {
    return this.#home + path;
  }

  *inspect(path) {
    const { session } = this;
    const { entry } = existing(yield* walk(session, this.pathOf(path), 'link'));
    const { mode, nlink: links } = yield* session.files.stat(entry);
    if (entry.kind === Kind.symlink) {
      return { kind: 'symlink', mode, links, content: Buffer.from(yield* posix.readLink(session, this.pathOf(path))) };
    }
    if (entry.kind === Kind.file) {
      return { kind: 'file', mode, links, content: yield* readWhole(session, this.pathOf(path), { flags: O_RDONLY }) };
    }
    const names = [];
    for (;;) {
      const page = yield* session.names.list(entry, { after: names.at(-1), limit: 4 });
      if (page.length === 0) return { kind: 'directory', names };
      names.push(...page.map(({ name }) => name));
    }
  }

  create(path, content, synced) {
    const flags = O_WRONLY | O_CREAT | O_EXCL | (synced ? O_SYNC : 0);
    return writeWhole(this.session, this.pathOf(path), content, { flags, mode: 0o644 });
  }

  write(path, position, data, synced) {
    const options = { flags: O_WRONLY | (synced ? O_SYNC : 0), mode: 0 };
    return withFile(this.session, this.pathOf(path), options, (file) => file.write([data], position));
  }

  /** Writes the whole file, or appends to it. */
  rewrite(path, content, appends) {
    return writeWhole(this.session, this.pathOf(path), content, { flags: O_WRONLY | (appends ? O_APPEND : O_TRUNC) });
  }

  withHandle(path, use) {
    return withFile(this.session, this.pathOf(path), { flags: O_WRONLY, mode: 0 }, use);
  }

  truncate(path, size) {
    return changeAt(this.session, this.pathOf(path), 'follow', { size });
  }

  chmod(path, mode) {
    return changeAt(this.session, this.pathOf(path), 'follow', { mode });
  }

  mkdir(path, partition) {
    return posix.makeDirectory(this.session, this.pathOf(path), { mode: 0o755, partition });
  }

  symlink(target, path) {
    return posix.symlink(this.session, target, this.pathOf(path));
  }

  link(from, to) {
    return posix.link(this.session, this.pathOf(from), this.pathOf(to));
  }

  rename(from, to) {
    return posix.rename(this.session, this.pathOf(from), this.pathOf(to));
  }

  remove(path, kind) {
    return (kind === 'directory' ? posix.removeDirectory : posix.unlink)(this.session, this.pathOf(path));
  }

  *hold(path) {
    const node = yield* resolve(this.session, this.pathOf(path));
    return { node, inode: yield* this.session.files.hold(node, true) };
  }

  *readHeld({ node, inode: { size, version } }) {
    const content = yield* this.session.files.readRest(node, Buffer.alloc(0), 0, size, version);
    yield* this.session.files.release(node, version);
    return content;
  }

  pathOfKey(key) {
    return `/${[...this.#shardOf(key).names, escapeName(key)].join('/')}`;
  }

  put(key, value, synced) {
    return writeKey(this.session, this.#writeOf(key, value), { synced });
  }

  delete(key, synced) {
    return this.put(key, undefined, synced);
  }

  stream(key, value, pieces, synced) {
    const { files } = this.session;
    function* fill(node) {
      for (const piece of pieces) yield* files.write(node, 'append', piece);
    }
    return this.put(key, { ...value, content: fill }, synced);
  }

  batch(items, synced) {
    const writes = items.map(([key, value]) => this.#writeOf(key, value));
    return writeKeys(this.session, writes, { synced });
  }

  /** Runs `work`, which gets `read`, `list` and `write`, until it commits. */
  *transact(work, synced) {
    const { session } = this;
    const rank = session.transport.dateMs();
    for (let losses = 0; ; losses++) {
      const attempt = new Attempt(session, new Commits(session));
      const shards = this.#shards;
      try {
        yield* work({
          read: (key) => attempt.get(this.#shardOf(key), key, 0, TO_THE_END),
          *list() {
            const { keys } = yield* attempt.list(shards, { from: '', below: undefined, reverse: false }, 1000);
            return keys.map(({ key }) => key.name);
          },
          write: (key, value) => attempt.write(this.#writeOf(key, value)),
        });
      } catch (error) {
        if (!attempt.isLost) throw error;
      }
      if (!attempt.isLost && attempt.written.length === 0) return;
      if (!attempt.isLost && (yield* commitAlone(session, attempt, { synced, rank, hasClaim: false }))) return;
      yield session.transport.sleep(session.transport.random() * Math.min(losses, 20));
    }
  }

  *get(key) {
    const found = yield* describeKey(this.session, this.#shardOf(key), key);
    const content = found && (yield* readValue(this.session, this.#shardOf(key), key, 0, TO_THE_END));
    return content && { content, metadata: found.detail.metadata };
  }

  *keys() {
    const listing = new KeyListing(this.session, this.#shards, { prefix: '', reverse: false, limit: 1000 });
    const keys = [];
    for (let page = []; page !== undefined; page = yield* listing.next()) keys.push(...page.map(({ key }) => key));
    return keys;
  }

  #shardOf(key) {
    return this.#shards[shardIndexOf(key, this.#shards.length)];
  }

  #writeOf(key, value) {
    const write = deletion(this.#shardOf(key), key);
    return value
      ? { ...write, value: value.content, metadata: value.metadata, ttlMs: value.expires ? TTL_MS : 0 }
      : write;
  }
}
