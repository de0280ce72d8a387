/** `check()` as callers see it: its options, and paths written as `store.fs` takes them. */

import { fromByteString } from '../../base/bytes.js';
import { coded } from '../../base/errors.js';
import { clearInterval, setInterval } from '../../base/timers.js';
import { requireUnderstood } from '../../format/features.js';
import { type CheckReport, checkStore } from '../../vfs/check.js';
import { escapeName } from '../../vfs/fs/escape.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import type { Session } from '../../vfs/session.js';
import { checkKeys, mustBe } from '../options/shapes.js';

export interface CheckOptions {
  /** Called about ten times a second with the bytes verified so far. */
  onProgress?: (progress: { checkedBytes: number }) => void;
  signal?: AbortSignal;
}

const PROGRESS_MS = 100;

export async function check(session: Session, options: CheckOptions = {}): Promise<CheckReport> {
  checkKeys(options, ['onProgress', 'signal'], 'options');
  const { onProgress, signal } = options;
  if (onProgress !== undefined && typeof onProgress !== 'function') {
    throw mustBe('options.onProgress', 'a function', onProgress);
  }
  if (signal !== undefined && !(signal instanceof AbortSignal))
    throw mustBe('options.signal', 'an AbortSignal', signal);
  checkNotAborted(signal);
  requireUnderstood(session.transport.config.features, 'the store');

  const names = new Map(session.transport.config.partitions.map(({ id, name }) => [id, name]));
  let checkedBytes = 0;
  let thrown: { error: unknown } | undefined;
  // An operation must not call users' code, so progress is reported from a timer.
  const report = (): void => {
    try {
      onProgress?.({ checkedBytes });
    } catch (error) {
      thrown ??= { error };
    }
  };
  const branch = await session.run(session.branch({ name: 'check', io: { class: 'best-effort', weight: 1 } }));
  const timer = setInterval(report, PROGRESS_MS);
  try {
    return await branch.run(
      checkStore(branch.transport, {
        partitionName: (id) => names.get(id) ?? String(id),
        showName: (name) => fromByteString(escapeName(name)),
        onSlice(bytes: number): void {
          checkedBytes = bytes;
          checkNotAborted(signal);
          if (thrown !== undefined) throw thrown.error;
          if (!branch.isOpen) throw coded('ECLOSED', 'the store was closed during the check');
        },
      }),
    );
  } finally {
    clearInterval(timer);
    await branch.close();
  }
}
