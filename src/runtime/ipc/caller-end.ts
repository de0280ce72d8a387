/** A client's end of its channel to one partition. It makes a new channel whenever the worker has been restarted. */

import { type BroadcastChannel, threadId as nodeThread } from 'node:worker_threads';
import { coded } from '../../base/errors.js';
import { Future } from '../../base/op.js';
import type { PartitionConfig } from '../../base/settings.js';
import { dateMs } from '../../base/timers.js';
import { Arena } from '../../cache/arena.js';
import type { SideWriter } from '../../device/side-file.js';
import { IntakeMemory } from '../../journal/intake-memory.js';
import { CacheReader } from '../../lookup/cache-reader.js';
import { isRunReply, peekId, readReply, readRunReply, writeCall } from '../../protocol/frames.js';
import { type MessageType, messages } from '../../protocol/messages.js';
import { NO_PARTITION } from '../../protocol/relocate.js';
import { isTenantStream } from '../../scheduler/memory.js';
import { broadcast, close, listen, receive } from './broadcast.js';
import {
  ChannelMemory,
  type ChannelOffer,
  cacheTopic,
  keepSpare,
  offersTopic,
  type Role,
  takeSpare,
  type Welcome,
} from './channel.js';
import { type Control, Status } from './control.js';
import type { Doorbell } from './doorbell.js';
import { closeIntakeFile, intakeFile } from './intake-files.js';
import { IntakeWriter, type IntakeWriterHost } from './intake-writer.js';
import type { RingReader, RingWriter } from './ring.js';
import { hasDied, threadId } from './threads.js';

/** The most replies taken in one go, so that a busy channel neither starves the others nor holds the event loop. */
const POLL_REPLIES = 256;
const POLL_BYTES = 1024 * 1024;
/** Stands for the work of a call apart from its data. */
const CALL_BYTES = 4096;

export class PendingCall extends Future<unknown> {
  /** The next call that waits for room in the ring. */
  next: PendingCall | undefined;
  /** The id of the call that was sent after this one. */
  nextId = 0;
  /** It has not left this thread yet. If it is rejected meanwhile, it never does. */
  isQueued = false;
  readonly writes: boolean;

  constructor(
    readonly type: MessageType,
    readonly request: unknown,
    readonly into: Buffer | undefined,
    readonly issuedMs: number,
  ) {
    super();
    this.writes = messages[type].writes;
  }
}

export interface CallerSetup {
  control: Control;
  doorbell: Doorbell;
  stream: number;
  role: Role;
}

interface Attachment {
  status: number;
  memory: ChannelMemory;
  requests: RingWriter;
  replies: RingReader;
  /** Open until the worker has sent its cache. */
  inbox: BroadcastChannel | undefined;
  /** In place of an inbox, until the first reply. */
  known: Known | undefined;
  cache: CacheReader | undefined;
  intakeWriter: IntakeWriter | undefined;
}

/** What a thread has been sent by one run of a worker. */
interface Known {
  status: number;
  welcome: Welcome;
  arena: Arena;
}

/**
 * By store and partition, for tenants' channels. A worker's event loop never turns, so each welcome that it sends
 * leaves some kilobytes behind, and tenants attach by the thousand.
 */
const knownWorkers = new WeakMap<Control, Known[]>();

export const storeClosed = (): Error => coded('ECLOSED', 'the store is closed');

export class CallerEnd implements IntakeWriterHost {
  readonly thread = threadId;
  readonly dateMs = dateMs;
  /** What it sent and took between the last two polls that moved anything. */
  pollBytes = 0;
  readonly control: Control;
  readonly #setup: CallerSetup;
  readonly #partition: number;
  readonly #worker: Doorbell;
  /** By id. Not a Map: the tables that one outgrows keep settled calls alive until a full garbage collection. */
  #sent: (PendingCall | undefined)[] = [];
  #freeIds: number[] = [];
  #firstWaiting: PendingCall | undefined;
  #lastWaiting: PendingCall | undefined;
  #attachment: Attachment | undefined;
  #bytesSincePoll = 0;
  #changesSent = 0;
  #lastId = 0;

  constructor(setup: CallerSetup, partition: number) {
    this.control = setup.control;
    this.#setup = setup;
    this.#partition = partition;
    this.#worker = setup.control.doorbell(partition);
  }

  get isIdle(): boolean {
    return this.#sent.length === this.#freeIds.length && this.#firstWaiting === undefined;
  }

  /** The partition's cache, once its present worker has answered a call. */
  get cache(): CacheReader | undefined {
    const attachment = this.#attachment;
    return attachment?.status === this.control.status(this.#partition) ? attachment.cache : undefined;
  }

  get intakeWriter(): IntakeWriter | undefined {
    const attachment = this.#attachment;
    if (attachment?.intakeWriter?.isOffered !== true) return undefined;
    return attachment.status === this.control.status(this.#partition) ? attachment.intakeWriter : undefined;
  }

  get awaitsChanges(): boolean {
    return this.#changesSent > 0 || this.#firstWaiting !== undefined;
  }

  file(memory: IntakeMemory): SideWriter | undefined {
    return intakeFile(memory, this.#devicePath);
  }

  readonly #devicePath = (): string => this.#config?.path ?? '';

  get #config(): PartitionConfig | undefined {
    return this.control.config.partitions.find(({ id }) => id === this.#partition);
  }

  checkWorker(): void {
    const status = this.control.status(this.#partition);
    if (status !== this.#attachment?.status) throw this.#lostError(status);
  }

  notePost(bytes: number): void {
    this.#attachment!.memory.notePost(bytes);
  }

  wake(): void {
    this.#worker.ring();
  }

  /** Settles no other call: that is left to `poll`. */
  send(call: PendingCall): void {
    const status = this.control.status(this.#partition);
    if (this.#attachment === undefined && status > 0) this.#attach(status);
    const attachment = this.#attachment;
    if (attachment?.status === status && this.#firstWaiting === undefined && !attachment.requests.isBacklogged) {
      this.#write(attachment, call);
      this.#worker.ring();
      return;
    }
    call.isQueued = true;
    if (this.#lastWaiting === undefined) this.#firstWaiting = call;
    else this.#lastWaiting.next = call;
    this.#lastWaiting = call;
    if (attachment?.status !== status) this.#setup.doorbell.ring();
  }

  /** Takes replies, and sends what was waiting. True if anything moved. */
  poll(): boolean {
    const status = this.control.status(this.#partition);
    const old = this.#attachment;
    if (old !== undefined && this.#takeReplies(old)) {
      if (this.#attachment?.status === status) this.#sendWaiting(this.#attachment);
      return true;
    }
    if (old?.status === status) return this.#sendWaiting(old);
    if (old !== undefined) this.#detach(this.#lostError(status));
    if (status > 0 && this.#attachment === undefined && this.#firstWaiting !== undefined) this.#attach(status);
    else if (status <= 0 && status !== Status.starting) this.#failWaiting(this.#lostError(status));
    else return old !== undefined;
    return true;
  }

  endPoll(): void {
    this.pollBytes = this.#bytesSincePoll;
    this.#bytesSincePoll = 0;
  }

  /** For a thread that is blocked: a dead worker is restarted by the owner's event loop, which may be this one. */
  giveUpIfStuck(): void {
    const { control } = this;
    const status = control.status(this.#partition);
    const stuck = status > 0 ? hasDied(control.get(this.#partition, 'thread')) : status === Status.starting;
    if (!stuck || (status <= 0 && !control.isOwnerThread) || this.poll()) return;
    this.close(this.#lostError(Status.starting));
  }

  close(error: Error): void {
    this.#detach(error);
    this.#failWaiting(error);
  }

  #attach(status: number): void {
    const { control, doorbell, stream, role } = this.#setup;
    const memory = takeSpare(control) ?? new ChannelMemory();
    const id = control.count('channel');
    const known = knownWorkers.get(control)?.[this.#partition];
    const rings = memory.callerRings(() => this.#worker.ring());
    const attachment: Attachment = {
      status,
      memory,
      ...rings,
      inbox: undefined,
      known: isTenantStream(stream) && known?.status === status ? known : undefined,
      cache: undefined,
      intakeWriter: undefined,
    };
    if (role !== 'peer' && attachment.known === undefined) {
      attachment.inbox = listen<Welcome>(control, cacheTopic(id), (welcome) => this.#adopt(attachment, welcome));
    }
    const offer: ChannelOffer = {
      id,
      memory: memory.buffer,
      doorbell: doorbell.word,
      stream,
      role,
      thread: threadId,
      nodeThread,
      status,
      isWelcomed: attachment.known !== undefined,
    };
    broadcast(control, offersTopic(this.#partition), offer);
    control.raise(this.#partition, 'arrivals');
    this.#attachment = attachment;
  }

  #adopt(attachment: Attachment, welcome: Welcome | undefined): void {
    if (welcome === undefined) return;
    if (welcome.scratchArea !== 0) {
      const isUser = this.#setup.role === 'user';
      const intake = new IntakeMemory(welcome.intake);
      const { known, status } = attachment;
      const arena =
        known?.welcome.scratchArea === welcome.scratchArea
          ? known.arena
          : new Arena(welcome.arena, welcome.scratchArea);
      if (isTenantStream(this.#setup.stream)) {
        const workers = knownWorkers.get(this.control) ?? [];
        workers[this.#partition] = { status, welcome, arena };
        knownWorkers.set(this.control, workers);
      }
      attachment.cache = new CacheReader(arena, intake, this.#partition, dateMs, isUser);
      if (isUser) attachment.intakeWriter = new IntakeWriter(intake, attachment.cache, this);
    }
    if (attachment.inbox !== undefined) close(attachment.inbox);
    attachment.inbox = attachment.known = undefined;
  }

  #detach(error: Error): void {
    const spare = this.isIdle && isTenantStream(this.#setup.stream) ? this.#attachment?.memory : undefined;
    if (spare !== undefined) keepSpare(this.control, spare);
    const sent = this.#sent;
    this.#sent = [];
    this.#freeIds = [];
    this.#changesSent = 0;
    this.#attachment?.inbox?.close();
    if (this.#attachment?.intakeWriter !== undefined) closeIntakeFile(this.#attachment.intakeWriter.token);
    this.#attachment?.memory.close();
    this.#attachment = undefined;
    this.#worker.ring();
    for (const call of sent) call?.reject(error);
  }

  #failWaiting(error: Error): void {
    let call = this.#firstWaiting;
    this.#firstWaiting = this.#lastWaiting = undefined;
    for (; call !== undefined; call = call.next) call.reject(error);
  }

  #write({ requests }: Attachment, call: PendingCall): void {
    const id = this.#freeIds.pop() ?? this.#sent.length;
    this.#sent[id] = call;
    const last = this.#sent[this.#lastId];
    if (last !== undefined && id !== this.#lastId) last.nextId = id;
    this.#lastId = id;
    if (call.writes) this.#changesSent++;
    writeCall(requests.begin(), id, call.type, call.issuedMs, call.request);
    this.#bytesSincePoll += requests.end();
  }

  #sendWaiting(attachment: Attachment): boolean {
    const { requests } = attachment;
    let moved = requests.isBacklogged && requests.flush();
    for (let call = this.#firstWaiting; call !== undefined && !requests.isBacklogged; call = this.#firstWaiting) {
      this.#firstWaiting = call.next;
      if (call.next === undefined) this.#lastWaiting = undefined;
      call.next = undefined;
      call.isQueued = false;
      if (!call.settled) this.#write(attachment, call);
      this.#worker.ring();
      moved = true;
    }
    if (moved) this.#worker.ring();
    return moved;
  }

  #takeReplies(attachment: Attachment): boolean {
    const { replies } = attachment;
    let count = 0;
    let bytes = 0;
    for (; count < POLL_REPLIES && bytes < POLL_BYTES && this.#attachment === attachment; count++) {
      const input = replies.peek();
      if (input === undefined) break;
      if (attachment.inbox !== undefined) this.#adopt(attachment, receive(attachment.inbox));
      else if (attachment.known !== undefined)
        this.#adopt(attachment, { ...attachment.known.welcome, scratchArea: attachment.memory.scratchArea });
      bytes += input.end - input.at;
      const id = peekId(input);
      if (isRunReply(input)) {
        const outcomes = readRunReply(input);
        replies.drop();
        this.#settleRun(id, outcomes);
        count += outcomes.length - 1;
        continue;
      }
      const call = this.#take(id);
      input.into = call.into;
      let reply: unknown;
      try {
        reply = readReply(input, call.type);
      } catch (error) {
        replies.drop();
        call.reject(error);
        continue;
      }
      replies.drop();
      call.resolve(reply);
    }
    this.#bytesSincePoll += bytes + count * CALL_BYTES;
    return count > 0;
  }

  #take(id: number): PendingCall {
    const call = this.#sent[id]!;
    this.#sent[id] = undefined;
    this.#freeIds.push(id);
    if (call.writes) this.#changesSent--;
    return call;
  }

  /** All are taken before any is settled, since that may send new calls under their ids, or close the channel. */
  #settleRun(firstId: number, outcomes: unknown[]): void {
    const calls: PendingCall[] = [];
    for (let i = 0, id = firstId; i < outcomes.length; id = calls[i++].nextId) calls.push(this.#take(id));
    const failed = outcomes[0] instanceof Error;
    for (let i = 0; i < calls.length; i++) {
      if (failed) calls[i].reject(outcomes[i]);
      else calls[i].resolve(outcomes[i]);
    }
  }

  #lostError(status: number): Error {
    if (status === Status.closed) return storeClosed();
    if (status === Status.absent) return coded(NO_PARTITION, 'the partition has been removed');
    const name = this.#config?.name;
    const cause =
      status === Status.down ? 'it cannot be started' : 'its worker died, and the outcome of this call is unknown';
    return coded('EIO', `partition '${name}': ${cause}`);
  }
}
