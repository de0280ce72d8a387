/** One thread of kfsmark: it writes, reads and unlinks the files of its own top-level directory, timing each call. */

import { valueAt, verify } from '../harness/workload.js';
import type { Place } from '../stores/mount.js';

export const CALLS = ['create', 'write', 'sync', 'read', 'unlink'] as const;

export type CallName = (typeof CALLS)[number];

/** The milliseconds that each call took. */
export type Latencies = Partial<Record<CallName, number[]>>;

export interface Share {
  thread: number;
  files: number;
  requestsPerFile: number;
  requestBytes: number;
}

export const directoryOf = (root: string, thread: number) => `${root}/thread${thread}`;

const pathOf = (root: string, share: Share, file: number) => `${directoryOf(root, share.thread)}/file${file}`;

function bytesOf({ thread, files, requestsPerFile, requestBytes }: Share, file: number, request: number): Buffer {
  return valueAt((thread * files + file) * requestsPerFile + request, requestBytes);
}

/** Makes the noise that all values are cut from, so that the first timed call does not. */
export function makeValues(_: Place, requestBytes: number): void {
  valueAt(0, requestBytes);
}

async function timed<T>(latenciesMs: number[], call: () => Promise<T>): Promise<T> {
  const startMs = performance.now();
  const outcome = await call();
  latenciesMs.push(performance.now() - startMs);
  return outcome;
}

export async function writeFiles({ fs, root }: Place, share: Share): Promise<Latencies> {
  const latencies = { create: [], write: [], sync: [] };
  for (let file = 0; file < share.files; file++) {
    const handle = await timed(latencies.create, () => fs.promises.open(pathOf(root, share, file), 'wx'));
    for (let request = 0; request < share.requestsPerFile; request++) {
      await timed(latencies.write, () => handle.write(bytesOf(share, file, request)));
    }
    await timed(latencies.sync, () => handle.sync());
    await handle.close();
  }
  return latencies;
}

export async function readFiles({ fs, root }: Place, share: Share): Promise<Latencies> {
  const read: number[] = [];
  const buffer = Buffer.alloc(share.requestBytes);
  for (let file = 0; file < share.files; file++) {
    const handle = await fs.promises.open(pathOf(root, share, file), 'r');
    for (let request = 0; request < share.requestsPerFile; request++) {
      const { bytesRead } = await timed(read, () => handle.read(buffer, 0, buffer.length, null));
      verify(bytesRead === buffer.length && buffer.equals(bytesOf(share, file, request)), 'a read gave other bytes');
    }
    await handle.close();
  }
  return { read };
}

export async function unlinkFiles({ fs, root }: Place, share: Share): Promise<Latencies> {
  const unlink: number[] = [];
  for (let file = 0; file < share.files; file++) {
    await timed(unlink, () => fs.promises.unlink(pathOf(root, share, file)));
  }
  verify((await fs.promises.readdir(directoryOf(root, share.thread))).length === 0, 'a file outlived its unlink');
  return { unlink };
}
