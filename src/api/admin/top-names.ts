/** Notes the root's directories afresh, where the notes that their makers left may be lacking. */
import { type Op, spawn } from '../../base/op.js';
import type { TopName } from '../../format/top-names.js';
import { Kind } from '../../protocol/nodes.js';
import { topNamesBytes, writeTopNames } from '../../runtime/client/top-name-file.js';
import type { Session } from '../../vfs/session.js';
import { hintFor, keepsTopNames } from '../../vfs/top-names.js';

const PAGE_NAMES = 512;
/** A file of hints that is larger than this for each directory, and for a few more, is mostly out of date. */
const STALE_BYTES = 1024;
const SPARE_DIRECTORIES = 64;

/** `isAlone`: no other client is running, so the file may be replaced. Never fails. */
export function* noteAllTopNames(session: Session, { isAlone }: { isAlone: boolean }): Op {
  const { transport, root } = session;
  if (!keepsTopNames(transport)) return;
  const hints: TopName[] = [];
  let isWhole = true;
  try {
    // Alone, it can stop at the last directory, however many files follow.
    let left = isAlone ? (yield* session.files.stat(root)).subdirectories : Number.POSITIVE_INFINITY;
    for (let after: string | undefined; left > 0; ) {
      const page = yield* session.names.list(root, { after, limit: PAGE_NAMES });
      if (page.length === 0) break;
      after = page.at(-1)!.name;
      const directories = page.filter(({ kind }) => kind === Kind.directory);
      left -= directories.length;
      for (const asked of directories.map((entry) => spawn(hintFor(transport, root, entry.name, entry)))) {
        yield asked;
        try {
          const hint = asked.result();
          if (hint !== undefined) hints.push(hint);
        } catch {
          isWhole = false;
        }
      }
    }
  } catch {
    isWhole = false;
  }
  const replace = isAlone && isWhole;
  if (hints.length > 0 || (replace && topNamesBytes(transport.config) !== undefined)) {
    writeTopNames(transport.config, hints, { replace });
  }
}

/** For `open`. A crash may have come between the making of a name and its note. */
export function* refreshTopNames(session: Session, directories: number, wasClosed: boolean): Op {
  if (!keepsTopNames(session.transport)) return;
  const bytes = topNamesBytes(session.transport.config);
  const isLacking = directories > 0 && (bytes === undefined || !wasClosed);
  if (isLacking || (bytes ?? 0) > STALE_BYTES * (directories + SPARE_DIRECTORIES)) {
    yield* noteAllTopNames(session, { isAlone: true });
  }
}
