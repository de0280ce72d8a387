/** The workload `sequential`: writes or reads one large file from end to end, over and over, or at random places. */

import { described, oneOf, size } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';
import { MIB } from '#dist/base/units.js';
import { valueAt, verify } from '../../harness/workload.js';
import { dataSize, requestSize } from '../fields.js';
import { DataFile } from './data-file.js';
import { defineWorkload } from './kind.js';

export default defineWorkload({
  isSerial: true,
  fields: {
    mode: described('Default: write.', oneOf('write', 'read', 'random-write', 'random-read')),
    fileSize: described('Default: 256 MiB.', dataSize),
    requestSize: described('Default: 1 MiB.', requestSize),
    syncEvery: described(
      'The write that completes this much also syncs; 0 for never. Default: 16 MiB.',
      size(0, 2 ** 52),
    ),
  },
  settle({ mode = 'write', fileSize = 256 * MIB, requestSize = Math.min(MIB, fileSize), syncEvery = 16 * MIB }, what) {
    if (requestSize > fileSize) throw coded('EINVAL', `${what}.requestSize is larger than its fileSize`);
    return { mode, pieces: Math.floor(fileSize / requestSize), requestBytes: requestSize, syncEvery };
  },
  demand: ({ pieces, requestBytes }, callers) => ({
    diskBytes: pieces * requestBytes,
    memoryBytes: (callers + 1) * requestBytes,
  }),
  async open({ mode, pieces, requestBytes, syncEvery }, site) {
    const file = await DataFile.create(site, mode === 'write' ? 0 : pieces, requestBytes);
    const buffers: Buffer[] = [];
    let next = 0;
    let unsyncedBytes = 0;
    const pick = () => (mode.startsWith('random') ? Math.floor(site.random() * pieces) : next++ % pieces);
    valueAt(0, requestBytes);

    const write = (piece: number) =>
      file.use(async (handle) => {
        const { bytesWritten } = await handle.write(
          valueAt(piece, requestBytes),
          0,
          requestBytes,
          piece * requestBytes,
        );
        unsyncedBytes += bytesWritten;
        if (syncEvery > 0 && unsyncedBytes >= syncEvery) {
          unsyncedBytes = 0;
          await handle.datasync();
        }
        return bytesWritten;
      });

    const read = (piece: number, buffer: Buffer) =>
      file.use(async (handle) => {
        const { bytesRead } = await handle.read(buffer, 0, requestBytes, piece * requestBytes);
        const endsRight = buffer.subarray(-64).equals(valueAt(piece, requestBytes).subarray(-64));
        verify(bytesRead === requestBytes && endsRight, 'a read gave other bytes');
        return bytesRead;
      });

    return {
      call(caller) {
        if (mode.endsWith('write')) return write(pick());
        buffers[caller] ??= Buffer.alloc(requestBytes);
        return read(pick(), buffers[caller]);
      },
      close: () => file.close(),
    };
  },
});
