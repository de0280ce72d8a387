/**
 * The function that serves each type of request. protocol/messages.ts has their fields, and says what kind each is.
 *
 * A handler refuses before it changes anything. It gives the reply, or a future of it if other partitions take part.
 */
import { NO_BYTES, ownedCopy } from '../base/bytes.js';
import { coded } from '../base/errors.js';
import { type Future, type Op, spawn, wait } from '../base/op.js';
import { decode } from '../protocol/codec.js';
import type { Committed, MessageType, Reply, Request } from '../protocol/messages.js';
import { type Step, steps as stepsCodec } from '../protocol/steps.js';
import type { Engine, LiveState } from './engine.js';
import { beginBackup, beginSnapshotBackup, readBackup } from './inspect/backup.js';
import { getKeys, getRange, holdKey } from './key-requests.js';
import { change, write } from './namespace/file-changes.js';
import type { Caller } from './namespace/holds.js';
import { accounts, fits } from './quotas/requests.js';
import * as requests from './requests.js';
import { listParts, measurePart, removePart } from './snapshots/named.js';
import { applySteps, type Coordinator } from './txn/coordinator.js';
import { PATIENCE_MS, settle } from './txn/settling.js';
import { isUnchanged, validate, validateInTurn } from './txn/validation.js';
import { head, windows } from './version-reads.js';

/** The parts of a partition that outlive a recovery. */
export interface Services {
  engine: Engine;
  coordinator: Coordinator;
}

export type Handler<T extends MessageType> = (
  state: LiveState,
  request: Request<T>,
  caller: Caller,
  services: Services,
  // biome-ignore lint/suspicious/noConfusingVoidType: a handler without a reply returns nothing.
) => Reply<T> | Future<Reply<T>> | (Reply<T> extends undefined ? void : never);

/** `sync()` gives freed space back to the host once there is this much. */
const TIDY_BLOCKS = 1024;

export const HANDLERS: { [T in MessageType]?: Handler<T> } = {
  lookup({ locks, queries }, { dir, name }) {
    locks.readName(dir, name);
    return queries.lookup(dir, name);
  },
  stat({ locks, queries }, { ino }) {
    locks.readInode(ino);
    return queries.stat(ino);
  },
  describe({ locks, queries }, { ino }) {
    locks.readInode(ino);
    return queries.describe(ino);
  },
  layout({ locks, queries }, request) {
    locks.readInode(request.ino);
    return queries.layout(request);
  },
  head,
  windows,
  list: requests.list,
  get: (state, request, caller) => requests.get(state, caller, request),
  holdKey,
  getRange,
  getKeys,
  read: requests.read,
  locate: (state, request, _, { engine }) => (engine.env.hasLease() ? requests.locate(state, request) : NO_BYTES),
  inventory: ({ queries }, request) => queries.inventory(request),

  hold: (state, request, caller) => requests.hold(state, caller, request),
  expect: ({ holds }, { ino }, caller) => holds.add(caller, ino, 0),
  freeze({ locks, holds, queries }, { ino }, caller) {
    locks.changeInode(ino);
    locks.readDirectory(ino);
    queries.requireInode(ino);
    holds.frozen.set(ino, caller);
  },
  reserve: requests.reserve,
  seal: requests.seal,
  accounts: (state, request, _, { engine }) => accounts(state, request, engine.env.readOnly),
  fits,

  create: (state, request, caller) => requests.create(state, caller, request),
  write,
  change,
  fill: requests.fill,
  forget: (state, { ino }) => requests.forget(state, ino, false),
  put: requests.put,
  transact(state, { steps, others, terms }, _, services) {
    services.coordinator.checkTerms(state, steps, terms);
    if (others.length === 0) return applySteps(state, steps, 0);
    // Here a lock makes the request wait. Once other partitions take part it would be refused.
    const found = steps.map((step) => state.steps.check(step));
    for (const step of steps) if (step.type === 'put' && step.value !== undefined) step.value = ownedCopy(step.value);
    const copies = others.map(({ partition, steps }) => ({ partition, steps: ownedCopy(steps) }));
    const departs = steps.some(({ type }) => type === 'depart');
    return spawn(
      departs ? moveOut(services, steps, copies) : services.coordinator.transact(steps, copies, terms, found),
    );
  },
  validate(state, request, _, { engine }) {
    if (request.parts.length === 0) throw coded('EINVAL', 'there is nothing to validate');
    const mark = validate(state, request.parts[0].steps, request.untilMs);
    return request.parts.length === 1 ? [mark] : spawn(validateInTurn(engine, request));
  },
  isUnchanged,

  prepare(state, request, _, { engine, coordinator }) {
    const encoded = ownedCopy(request.steps);
    const steps = decode(stepsCodec, encoded);
    coordinator.checkTerms(state, steps, request.terms);
    return state.intents.prepare(request.id, steps, encoded, engine.env.clock.nowMs() + PATIENCE_MS);
  },
  finish: ({ intents }, { id, version, remembers }, _, { engine }) =>
    intents.finish(id, version, remembers, engine.env.clock.nowMs() + 4 * PATIENCE_MS),
  settle,
  resolve: (state, { id }, _, { coordinator }) => coordinator.settling.outcomeOf(state, id),
  inquire: ({ intents }, { id }) => intents.standingOf(id),

  sync(state, { ino, tidy }, _, { engine }) {
    if (ino !== undefined) state.queries.requireInode(ino);
    const owesMuch = state.storage.allocator.retiredBlocks >= TIDY_BLOCKS || state.inodes.reapable.size > 0;
    if (tidy && owesMuch) returnFreedSpace(state, engine);
  },
  catchUp() {},
  resize({ storage, space }, { capacityBytes }, _, { engine }) {
    engine.env.capacityBytes = capacityBytes;
    storage.resize(capacityBytes);
    space.forgetRefusal();
  },
  dropReceipts: ({ receipts }, { client }) => receipts.drop(client),
  checkpoint: (state, _request, _caller, { engine }) => returnFreedSpace(state, engine),

  beginCheck({ intents, checks }, _, caller) {
    intents.requireSettled();
    return checks.begin(caller);
  },
  advanceCheck: ({ checks }, request) => checks.advance(request),
  endCheck: ({ checks }, { id }) => checks.end(id),
  beginBackup: (state, _, caller) => beginBackup(state, caller),
  readBackup: (state, { id }, _, { engine }) => readBackup(engine, state, id),

  listSnapshots: listParts,
  measureSnapshot: measurePart,
  deleteSnapshot: removePart,
  beginSnapshotBackup: (state, { id }, caller) => beginSnapshotBackup(state, caller, id),
};

function returnFreedSpace(state: LiveState, { env, intake }: Engine): void {
  const { space, storage } = state;
  if (env.readOnly) return;
  intake.withdraw(state);
  space.reclaim();
  storage.allocator.trim(space.reserveBlocks + space.promisedBlocks);
}

/** An inode that leaves may be held here, so this partition holds it at the other end from before it arrives. */
function* moveOut(
  { engine, coordinator }: Services,
  own: Step[],
  others: Request<'transact'>['others'],
): Op<Committed> {
  const { holds, env } = engine;
  const departures = own.filter((step) => step.type === 'depart').filter(({ to }) => to !== env.identity.id);
  const expected: typeof departures = [];
  let committed = false;
  try {
    for (const departure of departures) {
      yield* wait(env.peers.send(departure.to, 'expect', { ino: departure.node.ino }));
      expected.push(departure);
    }
    const outcome = yield* coordinator.transact(own, others);
    committed = true;
    return outcome;
  } finally {
    for (const { node, to } of expected) {
      // Holds that partitions keep for each other are counted with the rest, so an older relay can end here.
      const endAt = committed && holds.has(node.ino) ? holds.relayed.get(node.ino) : to;
      if (committed && holds.has(node.ino)) holds.relayed.set(node.ino, to);
      if (endAt !== undefined) env.peers.send(endAt, 'release', { ino: node.ino, version: 0 });
    }
  }
}
