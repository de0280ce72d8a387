/** What `open` found that may mean lost data, and that is no proof of it. */
import type { StoreWarning } from '../../protocol/stats.js';
import type { Session } from '../../vfs/session.js';
import type { Survey } from './survey.js';

/** Each is also a warning of the process, since nobody asks for `stats()` of a store that seems well. */
export async function warnOfDoubts(session: Session, { copiedOpen }: Survey): Promise<StoreWarning[]> {
  const warnings: StoreWarning[] = copiedOpen.map(({ name, path }) => ({
    code: 'BLADEFS_COPIED_OPEN',
    partition: name,
    message:
      `${path} is a copy of a device that had not been closed. If its store was running at the time, writes may be ` +
      'missing or damaged: run check, and use backup to copy a running store',
  }));
  for (const { name, cutRecord } of await session.run(session.partitionStats())) {
    if (cutRecord === undefined) continue;
    const message =
      `the journal of partition '${name}' was cut at record ${cutRecord}, which is not whole. Either a crash ` +
      'interrupted it before it was synced, or it was damaged later and its writes are lost';
    warnings.push({ code: 'BLADEFS_JOURNAL_CUT', partition: name, message });
  }
  for (const { code, message } of warnings) process.emitWarning(message, { code });
  return warnings;
}
