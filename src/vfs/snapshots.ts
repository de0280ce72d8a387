/**
 * Named snapshots, put together from the partitions' parts.
 *
 * A snapshot exists while every partition that it was taken on has a dated part of it. So it comes with the last of its
 * parts and goes with the first, and whatever a crash leaves in between is left over. One client changes them at a time.
 */
import { coded } from '../base/errors.js';
import { BLOCK_BYTES } from '../base/limits.js';
import { type Op, spawn, wait, waitAll } from '../base/op.js';
import type { Link } from '../protocol/link.js';
import type { Reply } from '../protocol/messages.js';

export type Named = Reply<'listSnapshots'>[number];

export interface Survey {
  /** The oldest first. */
  snapshots: Named[];
  leftOver: Named[];
  /** Those that answered. A snapshot is taken to have its parts on the others. */
  partitions: number[];
  /** Of a partition that did not. */
  failure: unknown;
}

export function* surveySnapshots(link: Link): Op<Survey> {
  const asked = link.partitionIds().map((id) => ({ id, answer: link.send(id, 'listSnapshots', undefined) }));
  const parts = new Map<number, Map<number, Named>>();
  let failure: unknown;
  for (const { id, answer } of asked) {
    try {
      parts.set(id, new Map((yield* wait(answer)).map((part) => [part.id, part])));
    } catch (error) {
      failure ??= error;
    }
  }
  if (parts.size === 0) throw failure;
  const all = [...new Map([...parts.values()].flatMap((some) => [...some])).values()];
  const isWhole = ({ id, partitions }: Named): boolean =>
    partitions.every((partition) => !parts.has(partition) || Boolean(parts.get(partition)!.get(id)?.timeMs));
  const snapshots = all.filter(isWhole).sort((a, b) => a.timeMs - b.timeMs || a.id - b.id);
  return { snapshots, leftOver: all.filter((one) => !isWhole(one)), partitions: [...parts.keys()], failure };
}

export function findSnapshot({ snapshots }: Survey, name: string): Named {
  const found = snapshots.find((snapshot) => snapshot.name === name);
  if (found === undefined) throw coded('ENOENT', `the store has no snapshot '${name}'`);
  return found;
}

export function* removeParts(link: Link, { partitions }: Survey, { id }: Named): Op {
  yield* waitAll(partitions.map((partition) => link.send(partition, 'deleteSnapshot', { id, synced: true })));
}

/** Frees what is left over, and gives what there is. */
export function* tidySnapshots(link: Link): Op<Survey> {
  const survey = yield* surveySnapshots(link);
  for (const snapshot of survey.leftOver) yield* removeParts(link, survey, snapshot);
  return survey;
}

export function* heldBytesOf(link: Link, { partitions }: Survey, { id }: Named): Op<number> {
  const counts = yield* waitAll(partitions.map((partition) => link.send(partition, 'measureSnapshot', { id })));
  return counts.reduce((sum, blocks) => sum + blocks * BLOCK_BYTES, 0);
}

/** So that a partition's list of them fits one reply. */
export const MAX_SNAPSHOTS = 1000;

/** Gives the instant. EAGAIN asks for another try. */
export function* createSnapshot(link: Link, name: string): Op<number> {
  const { snapshots, partitions, failure } = yield* tidySnapshots(link);
  if (failure !== undefined) throw failure;
  if (snapshots.some((other) => other.name === name))
    throw coded('EEXIST', `the store has a snapshot '${name}' already`);
  if (snapshots.length >= MAX_SNAPSHOTS) throw coded('EMLINK', `a store can have ${MAX_SNAPSHOTS} named snapshots`);
  try {
    return yield* wait(link.send(partitions[0], 'createSnapshot', { name }));
  } catch (error) {
    yield spawn(tidySnapshots(link));
    throw error;
  }
}

export function* deleteSnapshot(link: Link, name: string): Op {
  const survey = yield* tidySnapshots(link);
  yield* removeParts(link, survey, findSnapshot(survey, name));
}

/** EAGAIN asks for another try. */
export function* rollBack(link: Link, name: string): Op {
  const survey = yield* tidySnapshots(link);
  if (survey.failure !== undefined) throw survey.failure;
  const { id, partitions } = findSnapshot(survey, name);
  yield* wait(link.send(survey.partitions[0], 'rollBack', { snapshot: id, partitions }));
}
