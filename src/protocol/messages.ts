/** Every request that a partition takes, with its reply. These never reach the disk, and may change between releases. */

import type { IoClass } from '../base/settings.js';
import { account } from './accounts.js';
import type { CheckSlice } from './check.js';
import {
  type Codec,
  type Decoded,
  data,
  flag,
  json,
  list,
  nothing,
  optional,
  real,
  struct,
  text,
  u8,
  u32,
  union,
  whole,
} from './codec.js';
import type { TraceSummary } from './io-trace.js';
import { keyPage, keysRequest, rangeRequest } from './key-page.js';
import { putRequest } from './put-codec.js';
import { type Carried, carried, naming, part, snapshotId, taken } from './snapshots.js';
import type { PartitionStats } from './stats.js';
import { entry, inode, kind, metadata, name, piece, policy, steps } from './steps.js';

export interface RequestKind {
  /** Refused by a store that is open read-only. */
  writes: boolean;
  /**
   * Which posted writes (those that callers left in the intake without waiting) must be applied before it is served:
   * `none`, `its own` (those that touch its `name` or `ino`), or `all`. `shut` is all, and also closes the intake,
   * since the request may change what a posting caller has just checked.
   */
  posts: 'none' | 'its own' | 'all' | 'shut';
  /** When it is answered: at once, when its change is in the journal, when that is synced, or as its `synced` field asks. */
  answer: 'at once' | 'written' | 'synced' | 'as asked';
}

const KINDS = {
  /** Served even while the partition is out of service. */
  anyTime: { writes: false, posts: 'none', answer: 'at once' },
  read: { writes: false, posts: 'its own', answer: 'at once' },
  scan: { writes: false, posts: 'all', answer: 'at once' },
  /** Changes only what the worker keeps in memory. */
  control: { writes: false, posts: 'shut', answer: 'at once' },
  writersControl: { writes: true, posts: 'shut', answer: 'at once' },
  change: { writes: true, posts: 'shut', answer: 'as asked' },
  prepare: { writes: true, posts: 'shut', answer: 'synced' },
  /** Its answer says what is on the disk. */
  settle: { writes: false, posts: 'shut', answer: 'synced' },
  writeBarrier: { writes: false, posts: 'all', answer: 'written' },
  syncBarrier: { writes: false, posts: 'all', answer: 'synced' },
} as const satisfies Record<string, RequestKind>;

interface Message<Q, R> extends RequestKind {
  request: Codec<Q>;
  reply: Codec<R>;
}

function message<Q, R>(kind: keyof typeof KINDS, request: Codec<Q>, reply: Codec<R>): Message<Q, R> {
  const { writes, posts, answer } = KINDS[kind];
  return { writes, posts, answer, request, reply };
}

const encodedSteps = data(Number.POSITIVE_INFINITY);
const byName = struct({ dir: whole, name });
const byIno = struct({ ino: whole });

/** What a partition knows of an inode of its own. `firstBlock` is where its data starts on the device, or 0. */
const detail = struct({ inode, metadata, firstBlock: u32 });
const listed = struct({ name, entry, detail: optional(detail) });
/** `removed`: how many keys were deleted. */
const committed = struct({ version: whole, removed: u32 });

const keptCheckpoint = struct({ id: whole, superblock: piece, blocks: whole, timeMs: whole });

/** The requests that a snapshot answers: all that only read, and ask no other partition. */
export function isRead(type: string): boolean {
  const { posts, answer } = messages[type as MessageType];
  return answer === 'at once' && (posts === 'its own' || posts === 'all') && type !== 'validate';
}

const reads = (side: 'request' | 'reply'): Codec<Carried> =>
  carried(() =>
    Object.entries(messages).flatMap(([type, codecs]) => (isRead(type) ? [{ type, codec: codecs[side] }] : [])),
  );

/**
 * What the commit of `store.transaction` is subject to. `rank`: the lower, the older the transaction. `untilMs`: when the
 * first key that it read expires, or 0.
 */
const terms = struct({ rank: real, untilMs: whole });
/**
 * How far a partition had got. Every later change gets a version above `floor`, until `era` changes: at a recovery, or
 * when an inode arrives. `removals` counts the names that have gone or been replaced.
 */
const mark = struct({ floor: whole, era: whole, removals: whole });

export const messages = {
  lookup: message('read', byName, optional(entry)),
  stat: message('read', byIno, inode),
  describe: message('read', byIno, detail),
  /** A name's entry and, if its inode is here, the details of that inode at the same instant. */
  head: message('read', byName, optional(struct({ entry, detail: optional(detail) }))),
  /** Some of a held version's windows from `from` on, ascending. Those that it leaves out are holes. */
  windows: message('read', struct({ ino: whole, version: whole, from: u32 }), list(u32)),
  /** A page of names after `after`, or before it in `reverse`. It is empty only at the end. */
  list: message(
    'scan',
    struct({
      dir: whole,
      prefix: name,
      after: optional(name),
      limit: u32,
      reverse: flag,
      details: flag,
      /** Also the names that have expired and are still to be removed. */
      expired: optional(flag),
    }),
    list(listed),
  ),
  /**
   * A key's entry and, if its inode is here, the bytes from `start` up to `end`. Where those are more than a piece,
   * the first piece comes, and the caller holds that version until it releases it.
   */
  get: message(
    'read',
    struct({ dir: whole, name, start: whole, end: whole }),
    optional(struct({ entry, local: optional(struct({ size: whole, version: whole, data: piece })) })),
  ),
  /** As `head`. If the details come and are a file's, the caller holds that version until it releases it. */
  holdKey: message('read', byName, optional(struct({ entry, detail: optional(detail) }))),
  getRange: message('scan', rangeRequest, keyPage),
  getKeys: message('scan', keysRequest, keyPage),
  /** `version`: one that the caller holds, or 0 for the newest. */
  read: message(
    'read',
    struct({ ino: whole, position: whole, length: u32, version: whole, readahead: flag }),
    struct({ size: whole, data: piece }),
  ),
  /** The block map of a span of a held version, or nothing if the caller must `read` it. */
  locate: message('read', struct({ ino: whole, version: whole, position: whole }), piece),
  /** The runs of blocks from `fromBlock` of the file on, some hundreds at a time. */
  layout: message(
    'read',
    struct({ ino: whole, fromBlock: whole }),
    list(struct({ fileBlock: whole, block: u32, count: u32 })),
  ),
  /** A page of this partition's inodes and forwarding records, by number. */
  inventory: message(
    'control',
    struct({ afterIno: whole, limit: u32 }),
    list(struct({ ino: whole, inode: optional(inode), forwardedTo: optional(u8) })),
  ),

  /** Keeps an inode from being freed; with `holdsVersion`, keeps its present version readable too. */
  hold: message('read', struct({ ino: whole, holdsVersion: flag }), inode),
  /** Holds an inode that is about to arrive, for those who hold it where it is now. */
  expect: message('control', byIno, nothing),
  /** `version`: the held version, or 0. */
  release: message('anyTime', struct({ ino: whole, version: whole }), nothing),
  /** Makes other callers' changes to an inode wait, until it is thawed or departs or this caller goes. */
  freeze: message('control', byIno, nothing),
  thaw: message('anyTime', byIno, nothing),
  /** Says how many blocks are about to be written to a staged file, so that they can be kept together. */
  reserve: message('writersControl', struct({ ino: whole, blocks: whole }), nothing),
  /** If the partition is `empty` of inodes and transactions, it takes none from now on. `held`: it still keeps holds. */
  seal: message('writersControl', nothing, struct({ empty: flag, held: flag })),

  /** With a `dir` of 0 the inode is staged: it has no name, and lives while the caller holds it. */
  create: message(
    'change',
    struct({
      dir: whole,
      name,
      kind,
      mode: u32,
      flags: u8,
      shards: u8,
      policy,
      content: piece,
      metadata,
      hold: flag,
      synced: flag,
    }),
    whole,
  ),
  /** Without a position it appends. The reply is the offset after the write. */
  write: message(
    'change',
    struct({ ino: whole, position: optional(whole), data: piece, truncate: flag, synced: flag }),
    whole,
  ),
  change: message(
    'change',
    struct({
      ino: whole,
      mode: optional(u32),
      uid: optional(u32),
      gid: optional(u32),
      size: optional(whole),
      atimeMs: optional(real),
      mtimeMs: optional(real),
      policy: optional(policy),
      keyed: optional(flag),
      /** What the caller read, and worked the change out from. EAGAIN if the inode has another now. */
      ifMode: optional(u32),
      ifPolicy: optional(policy),
      synced: optional(flag),
    }),
    nothing,
  ),
  /** Copies entries into a staged directory, without counting them as links. */
  fill: message('change', struct({ ino: whole, entries: list(struct({ name, entry })) }), nothing),
  /** Drops a forwarding record, unless a hold on the inode still relies on it. */
  forget: message('change', byIno, nothing),
  /** `replacedIno`: the inode that the key had, or 0. */
  put: message('change', putRequest, struct({ version: whole, replacedIno: whole })),
  /** All steps or none. With `others`, this partition coordinates, and the outcome is always synced. */
  transact: message(
    'change',
    struct({
      steps,
      others: list(struct({ partition: u8, steps: encodedSteps })),
      synced: flag,
      terms: optional(terms),
    }),
    committed,
  ),
  /** ECONFLICT unless the expectations of all parts hold at one instant. The first is this partition's. */
  validate: message('scan', struct({ parts: list(struct({ partition: u8, steps })), untilMs: whole }), list(mark)),
  /** Whether a key that was read at `version`, or 0 for absent, had been so since `mark`. */
  isUnchanged: message('scan', struct({ dir: whole, name, version: whole, mark }), flag),
  /** Puts younger transactions' writes to these names off, or to all of a directory's if it lists none. */
  claim: message(
    'anyTime',
    struct({ rank: real, forMs: u32, directories: list(struct({ dir: whole, names: list(name) })) }),
    nothing,
  ),

  /**
   * From a coordinator. The reply has the participant's version counter, how many keys its steps will delete, and
   * whether it has room to remember the outcome.
   */
  prepare: message(
    'prepare',
    struct({ id: whole, steps: encodedSteps, terms: optional(terms) }),
    struct({ version: whole, removed: u32, hasRoom: flag }),
  ),
  /** From a coordinator: the transaction's version, or 0 to abort. `remembers`: its decision may not be on its disk yet. */
  finish: message('control', struct({ id: whole, version: whole, remembers: flag }), nothing),
  /** Transactions that the sender has committed on its disk. The reply says the same of the receiver. */
  settle: message('settle', list(struct({ id: whole, version: whole })), nothing),
  /** To a coordinator. The reply is as in `finish`, or absent while it has not decided. */
  resolve: message('settle', struct({ id: whole }), optional(whole)),
  /** To a participant: the version that it voted or has committed at. The reply is absent if it has not prepared. */
  inquire: message('settle', struct({ id: whole }), optional(struct({ version: whole, hasCommitted: flag }))),

  /** With `tidy`, much freed space is also given back to the host. With `ino`, that inode must be here. */
  sync: message('syncBarrier', struct({ tidy: flag, ino: optional(whole) }), nothing),
  /** The reply comes when all that has been posted is in the journal, and the intake is open again if it can be. */
  catchUp: message('writeBarrier', nothing, nothing),
  /** Lets the partition grow further. */
  resize: message('writersControl', struct({ capacityBytes: whole }), nothing),
  /** From a client that stamps its writes, and will send none again. */
  dropReceipts: message('writersControl', struct({ client: whole }), nothing),
  checkpoint: message('control', nothing, nothing),
  /** With `brief`, the streams are left out. */
  stats: message('anyTime', optional(struct({ brief: flag })), json<PartitionStats>()),

  /** Holds back the transactions that this partition would coordinate. The reply comes when none is under way. */
  pause: message('anyTime', struct({ paused: flag }), nothing),
  /** The reply is the check's id. */
  beginCheck: message('control', nothing, whole),
  /** Does a slice of a pass over the check's checkpoint. `start` begins a new pass. */
  advanceCheck: message(
    'control',
    struct({
      id: whole,
      start: optional(union({ verify: struct({}), search: struct({ tallies: list(u32), inos: list(whole) }) })),
    }),
    json<CheckSlice>(),
  ),
  endCheck: message('control', struct({ id: whole }), nothing),
  /** The worker's loop answers these. The reply is the time of the start; the recording lasts while the caller stays. */
  startTrace: message('anyTime', struct({ records: u32 }), real),
  stopTrace: message('anyTime', nothing, json<TraceSummary>()),
  /** A piece's worth of records, from the oldest but `skip`. */
  readTrace: message('anyTime', struct({ skip: u32 }), piece),

  /** Keeps a checkpoint until `endCheck`, as of the store's next barrier. The reply is absent if that was called off. */
  beginBackup: message('control', struct({ patienceMs: u32 }), optional(keptCheckpoint)),
  /** The next of the blocks that the checkpoint reaches, ascending, with their contents. There are none at the end. */
  readBackup: message('control', struct({ id: whole }), struct({ blocks: list(u32), data: piece })),

  /** The worker's loop answers these too. This one changes the caller's stream, which keeps to `partitions` if given. */
  setIo: message('anyTime', struct({ io: json<IoClass>(), partitions: optional(list(u8)) }), nothing),
  /** EADMISSION unless the tenant with this root, or a new one if that is 0, could have this class. */
  admitTenant: message('anyTime', struct({ ino: whole, io: json<IoClass>(), partitions: optional(list(u8)) }), nothing),
  /** Brings the stream of the tenant with this root into line with its settings, and gives the stream's id. */
  joinTenant: message('anyTime', byIno, u32),
  /** A page of this partition's parts of accounts, by number. */
  accounts: message('control', struct({ from: whole, limit: u32 }), list(account)),
  /** EDQUOT unless the file could have this size now, or this much more; for a directory, a new file in it. */
  fits: message('writersControl', struct({ ino: whole, size: whole, appends: flag }), nothing),

  /** Has every partition keep its state as of one instant, until this caller releases it at this partition, or goes. */
  takeSnapshot: message('anyTime', nothing, taken),
  releaseSnapshot: message('anyTime', struct({ id: u32 }), nothing),
  /** Answers a request that only reads, from a snapshot whose instant was at `timeMs`. */
  readSnapshot: message(
    'anyTime',
    struct({ snapshot: snapshotId, timeMs: whole, read: reads('request') }),
    reads('reply'),
  ),
  /** From the partition that takes a snapshot: its three steps, as partition/snapshots/instants.ts gives them. */
  awaitInstant: message('anyTime', struct({ id: u32, naming: optional(naming) }), nothing),
  keepInstant: message('anyTime', struct({ id: u32, timeMs: whole }), nothing),
  dropInstant: message('anyTime', struct({ id: u32 }), nothing),
  /** The reply is the snapshot's instant. */
  createSnapshot: message('anyTime', struct({ name: text }), whole),
  listSnapshots: message('syncBarrier', nothing, list(part)),
  /** How many blocks this partition's part has that are no longer live. */
  measureSnapshot: message('control', struct({ id: whole }), whole),
  deleteSnapshot: message('change', struct({ id: whole, synced: flag }), nothing),
  /** As `beginBackup`, for this partition's part of a named snapshot. */
  beginSnapshotBackup: message('control', struct({ id: whole }), keptCheckpoint),
  /** `partitions`: those that have a part of the snapshot. */
  rollBack: message('anyTime', struct({ snapshot: whole, partitions: list(u8) }), nothing),
  /** Between partitions, as partition/snapshots/rollback.ts gives them. Versions are as in `prepare`, `finish` and `resolve`. */
  prepareRollback: message('anyTime', struct({ id: whole, snapshot: whole, hasPart: flag }), whole),
  finishRollback: message('anyTime', struct({ id: whole, version: whole }), nothing),
  resolveRollback: message('anyTime', struct({ id: whole }), optional(whole)),
};

export type MessageType = keyof typeof messages;
export type Request<T extends MessageType> = Decoded<(typeof messages)[T]['request']>;
export type Reply<T extends MessageType> = Decoded<(typeof messages)[T]['reply']>;
export type Detail = Decoded<typeof detail>;
export type Listed = Decoded<typeof listed>;
export type Committed = Decoded<typeof committed>;
export type Terms = Decoded<typeof terms>;
export type Mark = Decoded<typeof mark>;
