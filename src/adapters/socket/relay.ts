/**
 * The owner's end of one client's socket. It passes requests on to the partitions, each view's over rings of its own,
 * and makes the calls that only the owner can.
 */

import type { Socket } from 'node:net';
import { deserialize, serialize } from 'node:v8';
import { checkIo } from '../../api/options/options.js';
import { realClock } from '../../base/clock.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { drive, type Op } from '../../base/op.js';
import type { StoreConfig } from '../../base/settings.js';
import { setTimeout } from '../../base/timers.js';
import { MISS } from '../../lookup/cache-reader.js';
import { type Decoder, type Encoder, malformed } from '../../protocol/codec.js';
import { type Call, readCall, writeFailure, writeReply } from '../../protocol/frames.js';
import type { MessageType } from '../../protocol/messages.js';
import type { BranchOptions, Transport } from '../../runtime/client/transport.js';
import type { Control } from '../../runtime/ipc/control.js';
import { cachedReply } from './cached.js';
import type { OwnerCalls } from './owner-calls.js';
import { MAX_REPLY_BYTES, MAX_REQUEST_BYTES, type ToClient, type ToOwner, toClient, toOwner } from './packets.js';
import { packChange, packError, unpackChange } from './values.js';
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
]);

type Packet<T extends ToOwner['type']> = Extract<ToOwner, { type: T }>;

export interface RelaySetup {
  control: Control;
  /** The transport of the store itself, and not of a view. */
  transport: Transport;
  release: string;
  calls: OwnerCalls;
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
  readonly #tasks = new Map<number, AbortController>();
  #pending = 0;
  #pendingBytes = 0;
  #toldConfig: StoreConfig | undefined;
  #toldStatus = '';
  #unwatch: (() => void) | undefined;
  #isReading = false;
  #isEnding = false;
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
    this.#writer.send({ type: 'greeting', release: setup.release });
    this.#writer.send({ type: 'methods', names: [...setup.calls.keys()] });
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

  /** Takes nothing new, answers what it has taken, and hangs up. */
  async close(): Promise<void> {
    this.#stopTaking();
    if (this.#pending > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve;
      });
    }
    this.#hangUp('its owner has closed it');
  }

  #read(): void {
    if (this.#isReading || this.#isEnding) return;
    this.#isReading = true;
    try {
      for (let input = this.#next(); input !== undefined; input = this.#next()) this.#take(input);
    } catch (error) {
      this.#hangUp(`its owner has dropped this client: ${messageOf(error)}`);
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
        this.#tasks.get(packet.task)?.abort();
        break;
      case 'watch':
        this.#watch(packet.on);
        break;
      case 'announce':
        this.#setup.transport.announce(unpackChange(packet));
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
    if (!watched && transport.isWatched && writesKeysUnseen(call)) {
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
    answer.onSettled(() => {
      this.#send({ type: 'reply' }, writeAnswer);
      this.#pendingBytes -= bytes;
      this.#settled();
    });
  }

  #branch(task: number, parent: Transport, { io, name, partitions, upkeep }: BranchOptions): void {
    if (this.#branches.has(task)) throw malformed(`view ${task} is open already`);
    const isFull = this.#branches.size >= MAX_BRANCHES;
    if (name !== undefined && typeof name !== 'string') throw malformed("a view's name is not text");
    function* branching(): Op<Transport> {
      if (isFull) throw coded('EMFILE', `a connection can have ${MAX_BRANCHES} views and walks open at once`);
      return yield* parent.branch({ io: io && checkIo(io), name, partitions, upkeep });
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

  #invoke({ task, method, args: packed, options, signal, progress }: Packet<'invoke'>): void {
    const args: unknown = deserialize(packed);
    const call = this.#setup.calls.get(method);
    if (call === undefined) throw malformed(`a store has no method '${method}'`);
    if (!Array.isArray(args) || this.#tasks.has(task)) throw malformed(`task ${task} cannot be started`);
    const controller = new AbortController();
    if (signal) args[options].signal = controller.signal;
    if (progress) args[options].onProgress = (...told: unknown[]) => this.#tell(task, told);
    this.#tasks.set(task, controller);
    this.#pending++;
    const run = async (): Promise<void> =>
      this.#send({ type: 'outcome', task, failed: false, value: serialize(await call(args)) });
    const causeOf = (error: unknown): unknown =>
      this.#isEnding && codeOf(error) === 'ABORT_ERR' ? coded('ECLOSED', 'the store was closed by its owner') : error;
    run()
      .catch((error) => this.#send({ type: 'outcome', task, failed: true, value: packError(causeOf(error)) }))
      .finally(() => {
        this.#tasks.delete(task);
        this.#settled();
      });
  }

  #tell(task: number, told: unknown[]): void {
    if (!this.#isBacklogged) this.#send({ type: 'progress', task, value: serialize(told) });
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
    if (--this.#pending === 0) this.#onIdle?.();
    this.#read();
  }

  #stopTaking(): void {
    this.#isEnding = true;
    for (const task of this.#tasks.values()) task.abort();
  }

  #hangUp(reason: string): void {
    const socket = this.#socket;
    this.#writer.send({ type: 'farewell', reason });
    this.#writer.flush();
    // What the client still sends is read and dropped: closing over unread bytes would reset its last packets.
    socket.end().resume().unref();
    setTimeout(() => socket.destroy(), LINGER_MS).unref();
    this.#release();
  }

  /** Frees the client's handles, reservations and watches. */
  #release(): void {
    this.#stopTaking();
    this.#watch(false);
    for (const transport of this.#branches.values()) transport.close();
    this.#branches.clear();
  }
}
