/**
 * A whole store on one thread: real partitions over simulated disks, joined by queues of real frames. Which request is
 * served, which reply arrives and when a group commits are all drawn from the seed.
 */
import { dataViewOf } from '#dist/base/bytes.js';
import { VirtualClock } from '#dist/base/clock.js';
import { Future, spawn } from '#dist/base/op.js';
import { Arena } from '#dist/cache/arena.js';
import { MAX_RUN_PUTS, RUN_FRAMES_ROOM } from '#dist/cache/arena-layout.js';
import { createMirror, MirrorDevice } from '#dist/device/mirror.js';
import { OverlayDevice } from '#dist/device/overlay.js';
import { IntakeMemory } from '#dist/journal/intake-memory.js';
import { Partition } from '#dist/partition/partition.js';
import { formatPartition } from '#dist/partition/storage/recovery.js';
import { lockedOut } from '#dist/partition/txn/coordinator.js';
import { Decoder, Encoder } from '#dist/protocol/codec.js';
import { peekId, readCall, readReply, writeCall, writeFailure, writeReply } from '#dist/protocol/frames.js';
import { messages } from '#dist/protocol/messages.js';
import { RING_FRAME_HEADER } from '#dist/protocol/put-layout.js';
import { plainPutBytes } from '#dist/protocol/put-runs.js';
import { BLOCK } from './disk.js';
import { SimulatedSideFile } from './side-file.js';
import { SimulatedSite } from './sites.js';

export const STORE_ID = '5a'.repeat(16);
const OWNER = { uid: 0, gid: 0 };
const DATE_MS = 1_700_000_000_000;
const MAX_STEPS = 200_000;
const encoder = new Encoder();

/** The store broke a promise. */
export class Violation extends Error {
  name = 'Violation';
}

function frame(write) {
  write(encoder.reset());
  return Buffer.from(encoder.bytes.subarray(0, encoder.length));
}

function inRingFrame(message) {
  const header = Buffer.alloc(RING_FRAME_HEADER);
  header.writeInt32LE(message.length);
  return [header, message, Buffer.alloc(-message.length & 7)];
}

/** One caller's two queues to one partition. */
class Channel {
  requests = [];
  replies = [];
  pending = new Map();
  blocked = false;
  nextId = 1;

  /** `sender` is the partition that sends on it, if it is not a client. */
  constructor(world, node, sender) {
    this.world = world;
    this.node = node;
    this.sender = sender;
  }

  send(type, request, into) {
    const future = new Future();
    const id = this.nextId++;
    this.world.trace?.(`-> p${this.node.id} ${type}`, request);
    this.pending.set(id, { future, type, into });
    this.requests.push(frame((out) => writeCall(out, id, type, 0, request)));
    return future;
  }

  reply(call, reply) {
    if (call.request !== undefined || call.type !== 'put') this.world.onReply?.(call, reply);
    if (!this.world.halted) this.replies.push(frame((out) => writeReply(out, call.id, call.type, reply)));
  }

  fail(call, error) {
    if (this.world.halted) return;
    this.world.trace?.(`<- p${this.node.id} ${call.type} failed: ${error.code} ${error.message}`);
    if (error.code === undefined || error.code === 'EINTERNAL') this.world.bug ??= error;
    this.replies.push(frame((out) => writeFailure(out, call.id, error)));
  }

  answerRun(run, error) {
    this.world.tally('puts made in runs', run.count);
    for (let index = 0; index < run.count; index++) {
      const call = { id: run.id + index, type: 'put' };
      if (error === undefined)
        this.reply(call, { version: run.firstVersion + index, replacedIno: run.outcomes[2 * index] });
      else this.fail(call, error);
    }
  }

  /** Offers the plain puts at the head of the queue as a ring would have them. False if none was made. */
  #servePuts() {
    const { node, requests } = this;
    const ring = Buffer.concat(requests.slice(0, this.world.random.between(1, 8)).flatMap(inRingFrame));
    const room = Math.min(ring.length, RUN_FRAMES_ROOM);
    const length = plainPutBytes(dataViewOf(ring), 0, room, MAX_RUN_PUTS, node.partition.maxRunValueBytes);
    if (length === 0) return false;
    const run = node.partition.handlePuts(this, ring.subarray(0, length));
    node.stirred();
    if (run === undefined) return false;
    requests.splice(0, run.count);
    if (node.partition.groupIsFull) node.partition.flush();
    return true;
  }

  serve() {
    const { node } = this;
    if (this.#servePuts()) return;
    const [bytes] = this.requests;
    const call = readCall(new Decoder(bytes, false));
    const { state } = node.partition.engine;
    const isServed = node.partition.handle(this, call);
    if (node.partition.engine.state !== state) node.stirred();
    this.blocked = !isServed && this.sender === undefined;
    // A worker ticks after every turn, and room in an account is looked for in a tick.
    if (state?.quotas.shortages.size > 0) node.wakeAtMs = Math.min(node.wakeAtMs, this.world.clock.nowMs());
    if (this.blocked) return;
    if (!isServed) this.fail(call, lockedOut());
    // A ring reuses this memory, so nothing may have kept a view of it.
    this.requests.shift().fill(0xdb);
    node.stirred();
    if (node.partition.groupIsFull) node.partition.flush();
  }

  deliver() {
    const input = new Decoder(this.replies.shift(), true);
    const id = peekId(input);
    const { future, type, into } = this.pending.get(id);
    this.pending.delete(id);
    this.sender?.stirred();
    input.into = into;
    let reply;
    try {
      reply = readReply(input, type);
    } catch (error) {
      future.reject(error);
      return;
    }
    future.resolve(reply);
  }
}

/** A partition's place in the world: its disks outlive the process, the rest does not. */
class Node {
  partition;
  peers;
  wakeAtMs = 0;

  constructor(world, id, plan) {
    this.world = world;
    this.id = id;
    this.name = `p${id}`;
    this.plan = plan;
    const paths = plan.mirrored ? [this.name, `${this.name}.mirror`] : [this.name];
    this.sites = paths.map((path) => new SimulatedSite(path, world.random.fork()));
    for (const site of this.sites) site.onCreate = (disk) => world.watch(disk, this, site);
    this.arena = Arena.create(plan.cacheBlocks * BLOCK);
    this.callersArena = new Arena(this.arena.memory, 1);
    this.intakeBytes = (plan.intakeBlocks || 1) * BLOCK;
    this.sideFile = new SimulatedSideFile(2 * this.intakeBytes, world.random.fork(), () => world.halted);
  }

  get capacityBytes() {
    return this.plan.capacityBlocks && this.plan.capacityBlocks * BLOCK;
  }

  create() {
    const { id, capacityBytes } = this;
    const root = id === 0 ? { nowMs: DATE_MS, ...OWNER } : undefined;
    const journalBytes = this.plan.ringBlocks * BLOCK;
    const format = (device) => formatPartition(device, { storeId: STORE_ID, id, journalBytes, capacityBytes, root });
    if (this.plan.mirrored) createMirror(this.sites, { storeId: STORE_ID, partitionId: id }, format);
    else this.sites[0].create(format);
  }

  start({ readOnly = false, salvage = false } = {}) {
    const { world, id, name } = this;
    const options = { readOnly, sliceBytes: 32 * BLOCK };
    const device = this.plan.mirrored
      ? new MirrorDevice(this.sites, { storeId: STORE_ID, partitionId: id }, options)
      : this.sites[0].open();
    this.peers = world.connect(this);
    this.intake = IntakeMemory.create(this.intakeBytes);
    const hasLease = () => this.plan.intakeBlocks > 0;
    this.partition = new Partition({
      identity: { storeId: STORE_ID, id, name, path: name },
      device: readOnly ? new OverlayDevice(device) : device,
      backgroundSync: this.plan.mirrored || readOnly ? undefined : this.#backgroundSyncOf(device),
      arena: this.arena,
      intake: { memory: this.intake, file: this.sideFile, demand: 1 },
      hasLease,
      instants: world.instants,
      journal: this.plan.journal,
      capacityBytes: this.capacityBytes,
      readOnly,
      salvage,
      owner: OWNER,
      peers: this.peers,
      clock: world.clock,
      dateMs: () => world.dateMs(),
      random: () => world.random.fraction(),
      hostFreeBytes: () => 2 ** 30,
    });
    this.stirred();
  }

  #backgroundSyncOf(disk) {
    const { world } = this;
    const rate = world.random.pick([0, 0.5, 1]);
    let finish;
    return {
      get isReady() {
        return world.random.chance(rate);
      },
      get isUnderWay() {
        return world.random.chance(0.8);
      },
      hasFailed: false,
      begin() {
        world.tally('syncs in the background');
        finish = disk.beginSync();
      },
      finish: () => finish(),
    };
  }

  stirred() {
    this.wakeAtMs = 0;
    for (const channel of this.world.channels) if (channel.node === this) channel.blocked = false;
  }

  /** One step of the worker, as it might take while a caller is in the midst of a post. */
  interrupt() {
    const { channels, random } = this.world;
    const waiting = channels.filter(({ node, requests, blocked }) => node === this && requests.length > 0 && !blocked);
    if (waiting.length > 0 && random.chance(0.7)) random.pick(waiting).serve();
    else this.commitAndTick();
  }

  commitAndTick() {
    this.partition.flush(this.world.random.chance(0.5));
    let delayMs = this.partition.tick();
    if (this.partition.engine.state?.storage.isSyncing)
      delayMs = Math.min(delayMs, this.world.random.pick([0, 0, 0, 20, 250]));
    const { redundancy } = this.partition.engine.env.device;
    if (redundancy) delayMs = redundancy.maintain(this.world.clock.nowMs()) ? 0 : Math.min(delayMs, 1000);
    this.stirred();
    this.wakeAtMs = delayMs === 0 ? 0 : this.world.clock.nowMs() + delayMs;
  }
}

export class World {
  clock = new VirtualClock();
  channels = [];
  instants = new Int32Array(1);
  /** From the instant of a crash until the next `boot`. */
  halted = false;
  haltedInPost = false;
  /** Asked before every call to any disk; see `SimulatedDisk.onCall`. A `halt` stops all of them. */
  onCall = (_call, _node, _site, _positionBytes) => undefined;
  /** An error that no disk fault explains. */
  bug;
  onReply;
  tally = () => {};
  trace;
  #timers = [];

  /** `plans`: for each partition `{ journal, ringBlocks, cacheBlocks, intakeBlocks?, capacityBlocks?, mirrored? }`. */
  constructor(plans, random) {
    this.random = random;
    this.nodes = plans.map((plan, id) => new Node(this, id, plan));
  }

  get disks() {
    return this.nodes.flatMap(({ sites }) => sites.flatMap(({ disk }) => disk ?? []));
  }

  dateMs() {
    return DATE_MS + Math.floor(this.clock.nowMs());
  }

  watch(disk, node, site) {
    disk.onCall = (call, positionBytes, lengthBytes) => {
      const fault = this.halted ? 'halt' : this.onCall(call, node, site, positionBytes);
      this.trace?.(`   ${site.path} ${call} ${positionBytes / BLOCK}+${lengthBytes / BLOCK} ${fault ?? ''}`);
      if (fault === 'halt') this.halt();
      return fault;
    };
  }

  halt() {
    this.halted = true;
    for (const disk of this.disks) disk.halted = true;
  }

  /** Starts a new process, which makes the partitions that are missing. It may be halted on the way. */
  boot(options) {
    this.trace?.('boot');
    this.halted = this.haltedInPost = false;
    this.channels = [];
    this.#timers = [];
    for (const disk of this.disks) {
      disk.revive();
      disk.dropStranded();
    }
    try {
      for (const node of this.nodes) if (node.sites.every(({ disk }) => disk === undefined)) node.create();
      for (const node of this.nodes) node.start(options);
    } catch (error) {
      if (!this.halted) throw error;
    }
  }

  powerCut(style) {
    this.trace?.('power cut');
    for (const disk of this.disks) disk.powerCut(style);
    for (const { sideFile } of this.nodes) sideFile.powerCut();
    this.halt();
  }

  /** Closes every partition in good order. Gives the first error. */
  close() {
    let failure;
    for (const { partition } of this.nodes) {
      try {
        partition.close();
      } catch (error) {
        failure ??= error;
      }
    }
    this.halt();
    return failure;
  }

  /** Kills one partition's worker between two events, and starts another. */
  restart(node) {
    this.trace?.(`restart ${node.name}`);
    node.peers.close();
    const died = Object.assign(new Error(`the worker of ${node.name} died`), { code: 'EIO' });
    for (const channel of this.channels.filter((each) => each.node === node)) {
      channel.requests = [];
      const answered = new Set(channel.replies.map((reply) => reply.readUInt32LE(0)));
      for (const id of channel.pending.keys()) if (!answered.has(id)) channel.fail({ id }, died);
    }
    node.start();
  }

  /** A new client's `Link`. Its `close` is the client's death. */
  connect(sender) {
    const channels = this.nodes.map((node) => new Channel(this, node, sender));
    this.channels.push(...channels);
    return {
      partitionIds: () => this.nodes.map(({ id }) => id),
      send: (partition, type, request, into) => channels[partition].send(type, request, into),
      awaitsChanges: (partition) => [...channels[partition].pending.values()].some(({ type }) => messages[type].writes),
      close: () => {
        this.channels = this.channels.filter((channel) => !channels.includes(channel));
        for (const channel of this.halted ? [] : channels) {
          channel.node.partition.disconnect(channel);
          channel.node.stirred();
        }
      },
    };
  }

  sleep(delayMs) {
    const future = new Future();
    this.#timers.push({ atMs: this.clock.nowMs() + delayMs, future });
    return future;
  }

  /** Runs an operation to its end and gives its result, or undefined if the world halts first. */
  run(op) {
    const future = spawn(op);
    this.runUntil(() => future.settled);
    return future.settled ? future.result() : undefined;
  }

  idle(delayMs) {
    const future = this.sleep(delayMs);
    this.runUntil(() => future.settled);
  }

  runUntil(isDone) {
    for (let steps = 0; !isDone() && !this.halted; steps++) {
      if (steps === MAX_STEPS) throw new Violation('the store makes no progress');
      this.#step();
      if (this.bug !== undefined) throw new Violation(`a fault in the engine: ${this.bug.stack}`);
    }
    // A reply that was sent counts as a promise made, whether or not it had been read.
    for (const channel of this.halted ? this.channels : []) while (channel.replies.length > 0) channel.deliver();
  }

  #step() {
    const nowMs = this.clock.nowMs();
    const events = [];
    for (const channel of this.channels) {
      if (channel.replies.length > 0) events.push(() => channel.deliver());
      if (channel.requests.length > 0 && !channel.blocked) events.push(() => channel.serve());
    }
    for (const node of this.nodes) if (node.wakeAtMs <= nowMs) events.push(() => node.commitAndTick());
    for (const timer of this.#timers) {
      if (timer.atMs > nowMs) continue;
      events.push(() => this.#timers.splice(this.#timers.indexOf(timer), 1)[0].future.resolve());
    }
    if (events.length > 0) {
      this.random.pick(events)();
      this.clock.sleepUntil(nowMs + 0.05);
      return;
    }
    const nextMs = Math.min(...this.nodes.map((node) => node.wakeAtMs), ...this.#timers.map((timer) => timer.atMs));
    if (nextMs === Number.POSITIVE_INFINITY) throw new Violation('a call waits for something that will never happen');
    this.clock.sleepUntil(nextMs);
  }
}
