/** Checks an experiment's timeline, and works out from it when each tenant runs. */

import { suggest } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import type { CheckedEvent } from './shape.js';

interface Scope {
  seconds: number;
  setup: string;
  tenants: Array<{ name: string }>;
  /** Absent for a peer. */
  partitions?: Array<{ name: string }>;
}

const ACTIONS = ['start', 'stop', 'tenant', 'fail', 'recover'] as const;

/** Gives the events in order of time. A peer has no classes or partitions, so it gets only starts and stops. */
export function checkTimeline(events: CheckedEvent[], { seconds, setup, tenants, partitions }: Scope): CheckedEvent[] {
  const ordered = events.toSorted((one, other) => one.at - other.at);
  const lastActions = new Map<string, string>();
  for (const event of ordered) {
    const invalid = (cause: string) => coded('EINVAL', `timeline[${events.indexOf(event)}] ${cause}`);
    const [action, second] = ACTIONS.filter((name) => event[name] !== undefined);
    if (action === undefined || second !== undefined || (action === 'tenant') !== (event.io !== undefined)) {
      throw invalid('must have one of start, stop, fail or recover, or else tenant with io');
    }
    if (event.at >= seconds) throw invalid(`is at ${event.at} s, but a run ends at ${seconds} s`);
    const name = event[action]!;
    const isOfPartition = action === 'fail' || action === 'recover';
    const known = (isOfPartition ? partitions : tenants)?.map((each) => each.name);
    if (known !== undefined && !known.includes(name)) {
      const kind = isOfPartition ? `partition of the setup '${setup}'` : 'tenant';
      throw invalid(`names '${name}', which is no ${kind}; ${suggest(name, known)}`);
    }
    if (action === 'tenant') continue;
    const subject = `${isOfPartition} ${name}`;
    const last = lastActions.get(subject);
    if (last === action) throw invalid(`would ${action} '${name}' twice in a row`);
    if (last === undefined && action === 'recover') throw invalid(`would recover '${name}', which has not failed`);
    lastActions.set(subject, action);
  }
  const idle = tenants.find(({ name }) =>
    spansOf(name, ordered, seconds).every(([from, to]) => to <= Math.max(0, from)),
  );
  if (idle) throw coded('EINVAL', `the timeline never lets '${idle.name}' run`);
  return partitions ? ordered : ordered.filter(({ start, stop }) => start !== undefined || stop !== undefined);
}

/** From when to when a tenant runs, in seconds. One that runs from the beginning does so from minus infinity. */
export function spansOf(tenant: string, events: CheckedEvent[], seconds: number): Array<[from: number, to: number]> {
  const own = events.filter(({ start, stop }) => start === tenant || stop === tenant);
  const edges = [
    ...(own[0]?.start === undefined ? [Number.NEGATIVE_INFINITY] : []),
    ...own.map(({ at }) => at),
    seconds,
  ];
  return Array.from({ length: Math.floor(edges.length / 2) }, (_, span) => [edges[2 * span], edges[2 * span + 1]]);
}

export function describeEvent({ start, stop, tenant, io, fail, recover }: CheckedEvent): string {
  if (start !== undefined) return `${start} starts`;
  if (stop !== undefined) return `${stop} stops`;
  if (tenant !== undefined) return `${tenant} turns ${io?.class ?? 'best-effort'}`;
  return fail !== undefined ? `${fail} fails` : `${recover} recovers`;
}
