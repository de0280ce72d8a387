/** One large value streamed in and out, beside the raw device. */

import { createReadStream, createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { crc32 } from 'node:zlib';
import { MIB } from '#dist/base/units.js';
import { judge, RATIO_UNITS } from '../harness/goals.js';
import { evictFromHostCache } from '../harness/host.js';
import { mapValues, type Run, type Trial } from '../harness/run.js';
import { sizeLabel } from '../harness/scenario.js';
import { secondsOf, valueAt, verify } from '../harness/workload.js';
import { openKeyStore } from '../stores/bladefs.js';
import { withVariants } from '../stores/entrants.js';
import { RawFile } from './raw-device.js';
import type { Scenario } from './scenario.js';

type Chunks = Iterable<Buffer> | AsyncIterable<Buffer>;

async function checksumOf(chunks: Chunks): Promise<number> {
  let checksum = 0;
  for await (const chunk of chunks) checksum = crc32(chunk, checksum);
  return checksum;
}

export async function measureStreams({ stream, cache, partitions }: Scenario, run: Run): Promise<void> {
  const chunks = Array.from({ length: Math.ceil(stream.size / stream.chunk) }, (_, index) =>
    valueAt(index, Math.min(stream.chunk, stream.size - index * stream.chunk)),
  );
  const expected = await checksumOf(chunks);
  const rateOf = async (work: () => unknown) => stream.size / MIB / (await secondsOf(work));

  /** The bytes are compared in a second pass, so that the comparison does not set the pace. */
  async function readRate(directory: string, source: () => Chunks): Promise<number> {
    evictFromHostCache(directory);
    let lengthBytes = 0;
    const rate = await rateOf(async () => {
      for await (const chunk of source()) lengthBytes += chunk.length;
    });
    verify(lengthBytes === stream.size && (await checksumOf(source())) === expected, 'a stream came back changed');
    return rate;
  }

  async function throughStore({ bucket, settle }: Awaited<ReturnType<typeof openKeyStore>>, directory: string) {
    async function* source() {
      yield* chunks;
    }
    const write = await rateOf(async () => {
      await bucket.put('value', source());
      await settle!();
    });
    const read = await readRate(directory, () => bucket.createReadStream('value'));
    // This gives the space back to the host, so every round writes new blocks, as the raw device does.
    await bucket.delete('value');
    await settle!();
    return { write, read };
  }

  async function throughRawFile(directory: string) {
    const file = new RawFile(directory);
    const write = await rateOf(() => file.append(chunks));
    const read = await readRate(directory, () => file.chunks(stream.chunk));
    file.close();
    return { write, read };
  }

  async function throughHostStream(directory: string) {
    const path = join(directory, 'file');
    const write = await rateOf(() => pipeline(chunks, createWriteStream(path, { flush: true })));
    return { write, read: await readRate(directory, () => createReadStream(path, { highWaterMark: stream.chunk })) };
  }

  const label = `stream ${sizeLabel(stream.size)}`;
  const openers = withVariants(
    run,
    (variant) => (directory: string) => openKeyStore(directory, { cacheBytes: cache, partitions, variant }),
  );
  const figures = await run.keepingOpen(openers, async (stores, directories) => {
    const trials: Record<string, Trial<{ write: number; read: number }>> = {
      ...mapValues(stores, (store, name) => () => throughStore(store, directories[name])),
      'raw device': throughRawFile,
      ...(run.includes('files', 'peers') && { 'node:fs stream': throughHostStream }),
    };
    await run.compareMany(`${label}, warm-up`, trials, stream.warmUpRuns);
    return run.compareMany(label, trials);
  });

  const table = run.table({
    title: `A stream of ${sizeLabel(stream.size)}`,
    unit: 'MiB/s',
    rowHeading: 'direction',
    columnUnits: RATIO_UNITS,
    note: "The ratio is to the raw device. The host's page cache is dropped before each read.",
  });
  for (const direction of ['write', 'read'] as const) {
    const rates = mapValues(figures, (figure) => figure[direction]);
    const rival = { name: 'the raw device', rate: rates['raw device'].median };
    const ratios = judge(run, { what: `stream ${direction}`, phase: 'warm', rates, rival, atLeast: 0.8 });
    table.row(direction, { ...rates, ...ratios });
  }
}
