/**
 * The owner's end of one client's socket. It passes requests on to the partitions, each view's over rings of its own,
 * and passes the calls that only the owner can make on to the thread that has opened the store.
 */

import type { Socket } from 'node:net';
import { finished } from 'node:stream';
import { deserialize, serialize } from 'node:v8';
import { checkIo } from '../../api/options/options.js';
import { realClock } from '../../base/clock.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { drive, type Future, type Op } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { setTimeout } from '../../base/timers.js';
import { MISS } from '../../lookup/cache-reader.js';
import { type Decoder, type Encoder, malformed } from '../../protocol/codec.js';
import { type Call, readCall, writeFailure, writeReply } from '../../protocol/frames.js';
import { type MessageType, messages } from '../../protocol/messages.js';
import { stampOf } from '../../protocol/stamp.js';
import type { BranchOptions, Transport } from '../../runtime/client/transport.js';
import { type PendingCall, storeClosed } from '../../runtime/ipc/caller-end.js';
import type { Control } from '../../runtime/ipc/control.js';
import { cachedReply } from './cached.js';
import { MAX_REPLY_BYTES, MAX_REQUEST_BYTES, type ToClient, type ToOwner, toClient, toOwner } from './packets.js';
import type { Invocation, TaskNews } from './tasks.js';
import { packChange, packError, unpackChange, unpackError } from './values.js';
import { PROTOCOLS, terms } from './versions.js';
import { PacketReader, PacketWriter } from './wire.js';

/** Past any of these the socket is no longer read. A client's own windows keep a few busy views well below them. */
const MAX_PENDING = 1024;
const MAX_PENDING_BYTES = 32 * 1024 * 1024;
const MAX_UNSENT_BYTES = 8 * 1024 * 1024;
const MAX_BRANCHES = 4096;
/** How long a client that is being dropped has to take its last packets. */
const LINGER_MS = 1000;
/** Only partitions send these, to each other; or only the owner. */
const NOT_FOR_CLIENTS: ReadonlySet<MessageType> = new Set([
  'prepare',
  'finish',
  'settle',
  'resolve',
  'inquire',
  'beginBackup',
  'awaitInstant',
  'keepInstant',
  'dropInstant',
  'createSnapshot',
  'deleteSnapshot',
  'rollBack',
  'prepareRollback',
  'finishRollback',
  'resolveRollback',
]);

type Packet<T extends ToOwner['type']> = Extract<ToOwner, { type: T }>;

export interface RelaySetup {
  control: Control;
  /** The transport of the store itself, and not of a view. */
  transport: Transport;
  release: string;
  methods: string[];
  /** Gives the function that aborts it. */
  invoke(invocation: Invocation, onNews: (news: TaskNews) => void): () => void;
}

/** Whether a transaction puts keys without looking them up. Watchers could not be told of such changes. */
const writesKeysUnseen = (call: Call): boolean =>
  call.type === 'transact' && call.request.steps.some(({ type }) => type === 'put');

export class Relay {
  readonly #socket: Socket;
  readonly #setup: RelaySetup;
  readonly #reader = new PacketReader(MAX_REQUEST_BYTES, false);
  readonly #writer: PacketWriter<ToClient>;
  readonly #branches = new Map<number, Transport>();
  readonly #tasks = new Map<number, () => void>();
  #pending = 0;
  #pendingBytes = 0;
  #toldConfig: StoreConfig | undefined;
  #toldStatus = '';
  #unwatch: (() => void) | undefined;
  #isReading = false;
  #isEnding = false;
  #keepsHolds = false;
  /** The writes whose answers the client must get before the owner hangs up. */
  readonly #writes = new Set<Future<unknown>>();
  #onIdle: (() => void) | undefined;

  constructor(socket: Socket, setup: RelaySetup) {
    this.#socket = socket;
    this.#setup = setup;
    this.#writer = new PacketWriter(socket, toClient, MAX_REPLY_BYTES);
    socket.on('data', (chunk) => {
      if (!this.#isEnding) this.#reader.push(chunk);
      this.#read();
    });
    socket.on('drain', () => this.#read());
    // An error is followed by `close`.
    socket.on('error', () => undefined).on('close', () => this.#release());
    const offered = { ...PROTOCOLS, pid: process.pid, requests: Object.keys(messages), methods: setup.methods };
    this.#writer.send({ type: 'greeting', release: setup.release }, (out) => terms.write(out, offered));
    this.update();
    this.#branch(0, setup.transport, {});
  }

  /** Tells the client the settings and the figures that it places data by, if they have changed. */
  update(): void {
    const { control } = this.#setup;
    const { config } = control;
    const freeBytes = config.partitions.map(({ id }) => control.freeBytes(id));
    const status = { watched: control.isWatched, rotation: control.count('rotation', 0), freeBytes };
    const text = `${status.watched} ${status.rotation} ${freeBytes}`;
    if (config !== this.#toldConfig) this.#writer.send({ type: 'config', config });
    else if (text === this.#toldStatus) return;
    this.#writer.send({ type: 'status', ...status });
    this.#toldConfig = config;
    this.#toldStatus = text;
  }

  /** Takes nothing new, answers the writes it has begun, and hangs up. What the client holds stays held, for the next owner. */
  async close(): Promise<void> {
    this.#keepsHolds = true;
    this.#stopTaking();
    // A write that a ceiling still holds back has not been made, and is left to the next owner.
    for (const write of this.#writes as Set<PendingCall>) {
      if (write.isQueued && this.#writes.delete(write)) write.reject(storeClosed());
    }
    if (this.#writes.size + this.#tasks.size > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    await this.#hangUp('its owner has closed it', false);
  }

  #read(): void {
    if (this.#isReading || this.#isEnding) return;
    this.#isReading = true;
    try {
      for (let input = this.#next(); input !== undefined; input = this.#next()) this.#take(input);
    } catch (error) {
      this.#hangUp(`its owner has dropped this client: ${messageOf(error)}`, true);
    }
    this.#isReading = false;
  }

  #next(): Decoder | undefined {
    const isFull = this.#pending >= MAX_PENDING || this.#pendingBytes >= MAX_PENDING_BYTES || this.#isBacklogged;
    if (isFull) this.#socket.pause();
    else if (this.#socket.isPaused()) this.#socket.resume();
    return isFull ? undefined : this.#reader.next();
  }

  get #isBacklogged(): boolean {
    return this.#socket.writableLength >= MAX_UNSENT_BYTES;
  }

  #take(input: Decoder): void {
    const packet = toOwner.read(input);
    switch (packet.type) {
      case 'request':
        this.#forward(packet, input.end - input.at, readCall(input));
        break;
      case 'branch':
        this.#branch(packet.task, this.#transportOf(packet.parent), deserialize(packet.options));
        break;
      case 'close':
        this.#transportOf(packet.branch).close();
        this.#branches.delete(packet.branch);
        break;
      case 'invoke':
        this.#invoke(packet);
        break;
      case 'abort':
        this.#tasks.get(packet.task)?.();
        break;
      case 'watch':
        this.#watch(packet.on);
        break;
      case 'announce':
        this.#setup.transport.announce(unpackChange(packet));
        break;
      case 'hello':
        if (packet.protocol < PROTOCOLS.oldest || packet.protocol > PROTOCOLS.newest)
          throw malformed(`version ${packet.protocol} of the protocol was not offered`);
        break;
      case 'rotation':
        this.#setup.transport.nextInRotation();
    }
  }

  #transportOf(branch: number): Transport {
    const transport = this.#branches.get(branch);
    if (transport === undefined) throw malformed(`there is no view ${branch}`);
    return transport;
  }

  #forward({ branch, partition, watched }: Packet<'request'>, bytes: number, call: Call): void {
    const transport = this.#transportOf(branch);
    if (NOT_FOR_CLIENTS.has(call.type)) throw malformed(`a client may not send '${call.type}'`);
    // A write that is sent again may have been made, so only its partition can refuse it.
    if (!watched && transport.isWatched && writesKeysUnseen(call) && !stampOf(call.request)?.again) {
      this.update();
      this.#send({ type: 'reply' }, (out) => writeFailure(out, call.id, coded('EAGAIN', 'someone has begun to watch')));
      return;
    }
    const cached = cachedReply(transport.cache(partition), partition, call);
    if (cached !== MISS) {
      this.#send({ type: 'reply' }, (out) => writeReply(out, call.id, call.type, cached));
      return;
    }
    const issuedMs = realClock.nowMs() - Math.max(0, call.issuedMs);
    const answer = transport.send(partition, call.type, call.request, undefined, issuedMs);
    const writeAnswer = (out: Encoder): void => {
      let reply: unknown;
      try {
        reply = answer.result();
      } catch (error) {
        writeFailure(out, call.id, error);
        return;
      }
      writeReply(out, call.id, call.type, reply);
    };
    this.#pending++;
    this.#pendingBytes += bytes;
    const { writes } = messages[call.type];
    if (writes) this.#writes.add(answer);
    answer.onSettled(() => {
      if (writes ? this.#writes.delete(answer) : !this.#isEnding) this.#send({ type: 'reply' }, writeAnswer);
      this.#pendingBytes -= bytes;
      this.#settled();
    });
  }

  #branch(task: number, parent: Transport, { io, name, partitions, upkeep, tenant }: BranchOptions): void {
    if (this.#branches.has(task)) throw malformed(`view ${task} is open already`);
    const isFull = this.#branches.size >= MAX_BRANCHES;
    if (name !== undefined && typeof name !== 'string') throw malformed("a view's name is not text");
    function* branching(): Op<Transport> {
      if (isFull) throw coded('EMFILE', `a connection can have ${MAX_BRANCHES} views and walks open at once`);
      return yield* parent.branch({ io: io && checkIo(io), name, partitions, upkeep, tenant });
    }
    drive(
      branching(),
      (transport) => {
        this.#branches.set(task, transport);
        this.#send({ type: 'outcome', task, failed: false, value: serialize(undefined) });
      },
      (error) => this.#send({ type: 'outcome', task, failed: true, value: packError(error) }),
    );
  }

  #invoke(invocation: Invocation): void {
    const { task, method, args } = invocation;
    deserialize(args);
    if (!this.#setup.methods.includes(method)) throw malformed(`a store has no method '${method}'`);
    if (this.#tasks.has(task)) throw malformed(`task ${task} cannot be started`);
    this.#pending++;
    const abort = this.#setup.invoke(invocation, (news) => {
      if (news.type === 'outcome') this.#conclude({ ...news, task });
      else if (!this.#isBacklogged) this.#send({ ...news, task });
    });
    this.#tasks.set(task, abort);
  }

  #conclude(outcome: Extract<TaskNews, { type: 'outcome' }>): void {
    if (this.#isEnding && outcome.failed && codeOf(unpackError(outcome.value)) === 'ABORT_ERR')
      outcome.value = packError(coded('ECLOSED', 'the store was closed by its owner'));
    this.#send(outcome);
    this.#tasks.delete(outcome.task);
    this.#settled();
  }

  /** As with inotify, a watcher that falls far behind loses events. */
  #watch(on: boolean): void {
    this.#unwatch?.();
    this.#unwatch = undefined;
    if (!on) return;
    this.#unwatch = this.#setup.transport.watch((change) => {
      if (!this.#isBacklogged) this.#send({ type: 'change', ...packChange(change) });
    });
  }

  #send(packet: ToClient, more?: (out: Encoder) => void): void {
    if (this.#writer.isEmpty) this.update();
    this.#writer.send(packet, more);
  }

  #settled(): void {
    this.#pending--;
    if (this.#writes.size + this.#tasks.size === 0) this.#onIdle?.();
    this.#read();
  }

  #stopTaking(): void {
    this.#isEnding = true;
    for (const abort of this.#tasks.values()) abort();
  }

  /** Resolves when the last packet has left, or never will. */
  #hangUp(reason: string, isFinal: boolean): Promise<void> {
    const socket = this.#socket;
    this.#writer.send({ type: 'farewell', reason, isFinal });
    this.#writer.flush();
    // What the client still sends is read and dropped: closing over unread bytes would reset its last packets.
    socket.end().resume().unref();
    setTimeout(() => socket.destroy(), LINGER_MS).unref();
    this.#release();
    return new Promise((resolve) => finished(socket, { readable: false }, () => resolve()));
  }

  /** Frees the client's handles, reservations and watches. */
  #release(): void {
    this.#stopTaking();
    this.#watch(false);
    if (this.#keepsHolds) return;
    for (const transport of this.#branches.values()) transport.close();
    this.#branches.clear();
  }
}
