/** The workload `kfsmark`: each caller creates, writes and syncs its files, reads them, unlinks them, and begins again. */

import { described } from '#dist/api/options/shapes.js';
import { KIB, MIB } from '#dist/base/units.js';
import { valueAt, verify } from '../../harness/workload.js';
import { count, dataSize, requestSize } from '../fields.js';
import { defineWorkload } from './kind.js';

export default defineWorkload({
  isSerial: true,
  fields: {
    files: described('For each caller. Default: 40.', count(1e6)),
    fileSize: described('Default: 1 MiB.', dataSize),
    requestSize: described('Default: 64 KiB.', requestSize),
  },
  settle: ({ files = 40, fileSize = MIB, requestSize = 64 * KIB }) => ({
    files,
    requests: Math.ceil(fileSize / requestSize),
    requestBytes: Math.min(requestSize, fileSize),
  }),
  demand: ({ files, requests, requestBytes }, callers) => ({
    diskBytes: callers * files * requests * requestBytes,
    memoryBytes: callers * requestBytes,
  }),
  async open({ files, requests, requestBytes }, { fs, root }) {
    const bytesOf = (file: number, request: number) => valueAt(file * requests + request, requestBytes);
    bytesOf(0, 0);

    /** Each step is one call, and yields the bytes that it moved. */
    async function* passes(caller: number): AsyncGenerator<number> {
      const pathOf = (file: number) => `${root}/caller${caller}-file${file}`;
      const buffer = Buffer.alloc(requestBytes);
      for (;;) {
        for (let file = 0; file < files; file++) {
          const handle = await fs.promises.open(pathOf(file), 'w');
          try {
            yield 0;
            for (let request = 0; request < requests; request++) {
              yield (await handle.write(bytesOf(file, request))).bytesWritten;
            }
            await handle.sync();
          } finally {
            await handle.close();
          }
          yield 0;
        }
        for (let file = 0; file < files; file++) {
          const handle = await fs.promises.open(pathOf(file), 'r');
          try {
            for (let request = 0; request < requests; request++) {
              const { bytesRead } = await handle.read(buffer, 0, requestBytes, null);
              verify(bytesRead === requestBytes && buffer.equals(bytesOf(file, request)), 'a read gave other bytes');
              yield bytesRead;
            }
          } finally {
            await handle.close();
          }
        }
        for (let file = 0; file < files; file++) {
          await fs.promises.unlink(pathOf(file));
          yield 0;
        }
      }
    }

    const running = new Map<number, AsyncGenerator<number>>();
    async function endPasses(): Promise<void> {
      await Promise.allSettled([...running.values()].map((steps) => steps.return(0)));
      running.clear();
    }
    return {
      async call(caller) {
        const step = await running.get(caller)?.next();
        if (step !== undefined && !step.done) return step.value;
        // An error ends a generator, and the caller begins a new pass.
        running.set(caller, passes(caller));
        return (await running.get(caller)!.next()).value;
      },
      // Every run begins with the same part of a pass.
      async rest() {
        await endPasses();
        for (const name of await fs.promises.readdir(`${root}/`)) await fs.promises.unlink(`${root}/${name}`);
      },
      close: endPasses,
    };
  },
});
