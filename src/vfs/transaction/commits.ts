/**
 * Commits one client's transactions. Those that end at the same moment and do not read each other's writes go in one
 * request, in the order in which they ended: most of a small transaction's cost is that of its request and its intents.
 * If the request is refused, each is committed alone.
 */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { drive, Future, type Op } from '../../base/op.js';
import { setImmediate } from '../../base/timers.js';
import type { Step } from '../../protocol/steps.js';
import { canBeCarried, expiryOf, type KeyWrite, type WriteSettings } from '../bucket/key-change.js';
import { asBucketError } from '../bucket/key-reads.js';
import { writeKeys } from '../bucket/key-transaction.js';
import type { Shard } from '../bucket/shards.js';
import { transact } from '../router.js';
import type { Session } from '../session.js';
import type { Attempt } from './attempt.js';

/** A transaction that is larger shares no request, and a request that is larger takes no more. */
const GROUP_KEYS = 128;
const GROUP_VALUE_BYTES = 64 * 1024;
/** After these nothing has changed, and a transaction may fare better alone, or learns that the error is its own. */
const REFUSALS = ['ECONFLICT', 'EAGAIN', 'EREMOTE', 'ENOSPC', 'EDQUOT', 'ENOENT', 'ESTALE', 'EISDIR', 'ECORRUPT'];
/** How many callers are woken at a time. */
const WAVE = 16;
/** Requests under way to the same partitions. Work across partitions costs so much more for each that it gets one. */
const AT_ONCE = 3;
/** An idle client keeps the empty maps of up to this many directories. */
const IDLE_DIRECTORIES = 64;
const NOW = Promise.resolve();

export interface CommitSettings extends WriteSettings {
  /** The lower, the older the transaction. */
  rank: number;
  /** It has claimed keys, and so must not take on the rank of a younger one. */
  hasClaim: boolean;
}

interface Member {
  attempt: Attempt;
  settings: CommitSettings;
  resolve(isCommitted: boolean): void;
  reject(error: unknown): void;
}

/** Its members all touch the same partitions, so that none suffers from a partition that is not its own. */
class Group extends Future<boolean> {
  readonly members: Member[] = [];
  readonly steps: Step[] = [];
  valueBytes = 0;
  rank = 0;
  untilMs = 0;

  constructor(
    readonly partitions: number,
    readonly synced: boolean,
  ) {
    super();
  }
}

/** One number for one or two partitions, or -1 if the attempt cannot share a request. */
function partitionsOf({ reads, valueBytes }: Attempt): number {
  const { keys } = reads;
  if (reads.ranges !== undefined || keys.length > GROUP_KEYS || valueBytes > GROUP_VALUE_BYTES) return -1;
  const first = keys[0].shard.node.partition;
  let second = first;
  for (let i = 0; i < keys.length; i++) {
    const { partition } = keys[i].shard.node;
    if (keys[i].remote !== undefined || (partition !== first && second !== first && partition !== second)) return -1;
    if (partition !== first) second = partition;
  }
  return first < second ? first * 256 + second : second * 256 + first;
}

function putStepOf(session: Session, write: KeyWrite): Step {
  const { shard, name, metadata, ifVersion } = write;
  return {
    type: 'put',
    dir: shard.node,
    name,
    value: write.value as Uint8Array | undefined,
    staged: undefined,
    metadata,
    expiresAtMs: expiryOf(session, write),
    ifVersion,
    ifAbsent: false,
    remoteIno: 0,
    policy: shard.policy,
  };
}

export class Commits {
  readonly #session: Session;
  /** By directory and name: the request that is about to write the key, or is on its way. */
  readonly #writing = new Map<number, Map<ByteString, Group>>();
  #gathering: Group[] = [];
  #hasGrown = false;
  #isScheduled = false;
  /** How many requests are on their way, by their partitions. */
  readonly #underWay = new Map<number, number>();
  /** Committed, and yet to be told. */
  readonly #untold: Member[] = [];
  #isTelling = false;

  constructor(session: Session) {
    this.#session = session;
  }

  writing(shard: Shard, name: ByteString): Group | undefined {
    return this.#writing.get(shard.node.ino)?.get(name);
  }

  /** Waits for this client's commit of the key, if one is on its way: what is read before it arrives is bound to lose. */
  *quiet(shard: Shard, name: ByteString): Op {
    const group = this.writing(shard, name);
    if (group !== undefined) yield group;
    yield* this.#session.pause();
  }

  /** For an attempt that has written something. False if it has lost. */
  commit(attempt: Attempt, settings: CommitSettings): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.#session.enter();
      this.#offer({ attempt, settings, resolve, reject });
    });
  }

  #offer(member: Member): void {
    const session = this.#session;
    const { attempt, settings } = member;
    const { keys } = attempt.reads;
    let canShare = !settings.hasClaim && !session.watched;
    for (let i = 0; i < keys.length; i++) {
      const key = keys[i];
      const earlier = this.writing(key.shard, key.name);
      if (earlier !== undefined) {
        earlier.onSettled(() => {
          if (!earlier.result() || !key.isRead) return this.#offer(member);
          attempt.contested = key;
          this.#end(member, false);
        });
        return;
      }
      if (key.write !== undefined && !canBeCarried(session, key.write)) canShare = false;
    }
    const partitions = canShare ? partitionsOf(attempt) : -1;
    if (partitions < 0) this.#commitAlone(member);
    else this.#join(this.#groupFor(partitions, settings.synced), member);
  }

  #groupFor(partitions: number, synced: boolean): Group {
    const gathering = this.#gathering;
    this.#hasGrown = true;
    if (!this.#isScheduled) NOW.then(this.#sendOnceAllAreIn);
    this.#isScheduled = true;
    for (let i = gathering.length - 1; i >= 0; i--) {
      const group = gathering[i];
      const hasRoom = group.steps.length < GROUP_KEYS && group.valueBytes < GROUP_VALUE_BYTES;
      if (group.partitions === partitions && group.synced === synced && hasRoom) return group;
    }
    const group = new Group(partitions, synced);
    gathering.push(group);
    return group;
  }

  #join(group: Group, member: Member): void {
    const { written, reads, valueBytes } = member.attempt;
    for (let i = 0; i < written.length; i++) {
      const { shard, name, write } = written[i];
      let names = this.#writing.get(shard.node.ino);
      if (names === undefined) {
        names = new Map();
        this.#writing.set(shard.node.ino, names);
      }
      names.set(name, group);
      group.steps.push(putStepOf(this.#session, write!));
    }
    reads.addExpectations(group.steps, true);
    group.members.push(member);
    group.valueBytes += valueBytes;
    group.rank = Math.max(group.rank, member.settings.rank);
    if (reads.untilMs !== 0) group.untilMs = Math.min(group.untilMs || reads.untilMs, reads.untilMs);
  }

  /** Callers that one reply has woken take their microtasks in turn, so a round without a newcomer means that all are in. */
  readonly #sendOnceAllAreIn = (): void => {
    this.#isScheduled = this.#hasGrown;
    this.#hasGrown = false;
    if (this.#isScheduled) NOW.then(this.#sendOnceAllAreIn);
    else this.#sendGathered();
  };

  /** A group whose partitions have enough requests to work on stays, and grows until one of those is answered. */
  #sendGathered(): void {
    const groups = this.#gathering;
    if (groups.length === 0) return;
    this.#gathering = [];
    for (const group of groups) {
      const { partitions, steps, synced, rank, untilMs } = group;
      const isAcross = partitions >> 8 !== (partitions & 255);
      const underWay = this.#underWay.get(partitions) ?? 0;
      if (underWay >= (isAcross || this.#underWay.size > 1 ? 1 : AT_ONCE) && steps.length < GROUP_KEYS) {
        this.#gathering.push(group);
        continue;
      }
      this.#underWay.set(partitions, underWay + 1);
      drive(
        transact(this.#session.transport, steps, synced, undefined, { rank, untilMs }),
        () => this.#conclude(group, undefined),
        (error) => this.#conclude(group, error),
      );
    }
  }

  #conclude(group: Group, error: unknown): void {
    const { members } = group;
    for (let at = 0; at < members.length; at++) {
      const { written } = members[at].attempt;
      for (let i = 0; i < written.length; i++) {
        this.#writing.get(written[i].shard.node.ino)!.delete(written[i].name);
      }
    }
    const left = this.#underWay.get(group.partitions)! - 1;
    if (left > 0) this.#underWay.set(group.partitions, left);
    else this.#underWay.delete(group.partitions);
    this.#sendGathered();
    if (this.#underWay.size === 0 && this.#writing.size > IDLE_DIRECTORIES) this.#writing.clear();
    group.resolve(error === undefined);
    const code = codeOf(error);
    for (let at = 0; at < members.length; at++) {
      if (error === undefined) this.#untold.push(members[at]);
      else if (code === 'ECONFLICT' && members.length === 1) this.#end(members[at], false);
      else if (REFUSALS.includes(code ?? '')) this.#commitAlone(members[at]);
      else {
        members[at].reject(error);
        this.#session.leave();
      }
    }
    if (!this.#isTelling) this.#tellWave();
  }

  /**
   * Callers that are woken together would run together and then wait together, with the worker and the disk idle in
   * turn. Woken in waves, some run while the commit of the others is synced.
   */
  readonly #tellWave = (): void => {
    const wave = this.#untold.splice(0, WAVE);
    this.#isTelling = this.#untold.length > 0;
    if (this.#isTelling) setImmediate(this.#tellWave);
    for (let i = 0; i < wave.length; i++) this.#end(wave[i], true);
  };

  #commitAlone({ attempt, settings, resolve, reject }: Member): void {
    drive(commitAlone(this.#session, attempt, settings), resolve, reject, this.#session.leave);
  }

  #end(member: Member, isCommitted: boolean): void {
    member.resolve(isCommitted);
    this.#session.leave();
  }
}

/** False if the attempt has lost. */
export function* commitAlone(session: Session, { written, reads }: Attempt, settings: CommitSettings): Op<boolean> {
  const writes = written.map(({ write }) => write as KeyWrite);
  const terms = { rank: settings.rank, untilMs: reads.untilMs };
  try {
    yield* writeKeys(session, writes, settings, { expectations: reads.addExpectations([], true), terms });
    return true;
  } catch (error) {
    if (codeOf(error) === 'ECONFLICT') return false;
    throw asBucketError(error);
  }
}
