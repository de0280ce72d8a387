/** Changes what files want, and reports how well they are placed. */
import type { ByteString } from '../../base/bytes.js';
import { codeOf } from '../../base/errors.js';
import { BLOCK_BYTES } from '../../base/limits.js';
import { type Op, spawn, waitAll } from '../../base/op.js';
import type { QosLevels } from '../../base/settings.js';
import { RING_BLOCK } from '../../format/superblock.js';
import { Kind } from '../../protocol/nodes.js';
import { decodePolicy, encodePolicy } from '../../qos/policy.js';
import { type QosReport, ReportBuilder } from '../../qos/report.js';
import { dataBytesOf } from '../moving/job.js';
import { currentLayout, errorAt, lookAt, oncePerInode, pathTo, type Seen, survey } from '../moving/survey.js';
import type { Session } from '../session.js';

export interface TargetChange {
  /** Gives an inode's new QoS target. */
  apply(wanted: QosLevels): QosLevels;
  recursive: boolean;
  /** Throws if the caller has given up. */
  checkAborted(): void;
}

/** A directory changes before it is listed, so a file made meanwhile either inherits the change or is seen. */
export function* changeTargets(session: Session, path: string, { apply, recursive, checkAborted }: TargetChange): Op {
  const top = yield* lookAt(session, path);
  const touched = new Set<number>();
  const policies = new Map<ByteString, ByteString>();

  function* rewrite({ entry, inode }: Seen, isRetry: boolean): Op {
    const before = (isRetry ? yield* session.files.stat(entry) : inode).policy;
    const { pin, qos = {} } = decodePolicy(before);
    const policy = policies.get(before) ?? encodePolicy({ pin, qos: apply(qos) });
    policies.set(before, policy);
    if (policy !== before) yield* session.files.change(entry, { policy, ifPolicy: before });
  }

  function* change(seen: Seen): Op {
    let attempts = 0;
    try {
      yield* session.retrying(() => rewrite(seen, attempts++ > 0));
      touched.add(seen.entry.partition);
    } catch (error) {
      if (codeOf(error) !== 'ESTALE') throw errorAt(seen, error);
    }
  }

  // The keys of a spread bucket inherit from its shards.
  const isChosen = (seen: Seen): boolean => recursive || seen === top || seen.entry.kind === Kind.directory;
  yield* survey(session, top, {
    enters: (seen) => recursive || (seen === top && top.inode.shards > 0),
    *visit(page) {
      checkAborted();
      yield* waitAll(page.filter(isChosen).map((seen) => spawn(change(seen))));
    },
  });
  const present = session.transport.partitionIds().filter((partition) => touched.has(partition));
  yield* waitAll(present.map((partition) => session.transport.send(partition, 'sync', { tidy: false })));
}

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
