/** The worker's side of `Threads`. */

import hostFs from 'node:fs';
import type { Store } from 'bladefs';
import { connect } from './build.js';
import type { Place } from './mount.js';

export interface Attachment {
  module: string;
  root: string;
  /** Absent for the host's file system. */
  shared?: ReturnType<Store['share']>;
}

export interface Call {
  name: string;
  task: unknown;
}

let steps: Record<string, (place: Place, task: unknown) => unknown>;
let place: Place;
let client: { close(): Promise<void> } | undefined;

export async function attach({ module, root, shared }: Attachment): Promise<void> {
  steps = await import(module);
  const connected = shared && (await connect(shared));
  client = connected;
  place = { fs: connected?.fs ?? hostFs, root };
}

export function call({ name, task }: Call): unknown {
  return steps[name](place, task);
}

export async function detach(): Promise<void> {
  await client?.close();
}
