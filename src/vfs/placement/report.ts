/** Surveys a store, and reports how well its files' partitions meet their QoS targets. */
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import { RING_BLOCK } from '../../format/superblock.js';
import { Kind } from '../../protocol/nodes.js';
import { decodePolicy } from '../../qos/policy.js';
import { type QosReport, ReportBuilder } from '../../qos/report.js';
import { dataBytesOf } from '../moving/job.js';
import { currentLayout, lookAt, oncePerInode, pathTo, type Seen, survey } from '../moving/survey.js';
import type { Session } from '../session.js';

export function* reportPlacement(session: Session, checkAborted: () => void): Op<QosReport> {
  const { config } = session.transport;
  const spaces = yield* session.partitionStats();
  const geometries = new Map(
    config.partitions.map(({ id, journalBytes }, index) => {
      const { containerBytes = BLOCK_BYTES, capacityBytes } = spaces[index].space ?? {};
      const firstBlock = RING_BLOCK + Math.ceil(journalBytes / BLOCK_BYTES);
      const containerCount = Math.max(
        0,
        Math.floor(((capacityBytes ?? 0) - firstBlock * BLOCK_BYTES) / containerBytes),
      );
      return [id, { firstBlock, containerBlocks: containerBytes / BLOCK_BYTES, containerCount }];
    }),
  );
  const builder = new ReportBuilder(config);
  const isNew = oncePerInode();

  function* add(seen: Seen): Op {
    const { entry, inode, firstBlock } = seen;
    const { qos } = decodePolicy(inode.policy);
    const isOneBlock = inode.blocks === 1 && firstBlock !== 0;
    const runs = isOneBlock ? [{ block: firstBlock, count: 1 }] : yield* currentLayout(session, seen);
    builder.addFile(entry.partition, qos, Math.ceil(dataBytesOf(inode) / BLOCK_BYTES), inode.size, () => pathTo(seen));
    const geometry = geometries.get(entry.partition);
    if (geometry === undefined) return;
    for (const { block, count } of runs) {
      for (let at = block - geometry.firstBlock, end = at + count; at < end; ) {
        const container = Math.floor(at / geometry.containerBlocks);
        const stop = Math.min(end, (container + 1) * geometry.containerBlocks);
        builder.addBlocks(entry.partition, qos, container, stop - at);
        geometry.containerCount = Math.max(geometry.containerCount, container + 1);
        at = stop;
      }
    }
  }

  yield* survey(session, yield* lookAt(session, '/'), {
    *visit(page) {
      checkAborted();
      yield* waitAll(
        page.filter((seen) => seen.entry.kind === Kind.file && isNew(seen)).map((seen) => spawn(add(seen))),
      );
    },
  });
  return builder.finish((id) => {
    const { containerBlocks, containerCount } = geometries.get(id)!;
    return { containerBlocks, containerCount };
  });
}
