/** The intakes' files that this thread writes to. Its clients share one descriptor for each, until that falls out of use. */
import { clearInterval, setInterval } from '../../base/timers.js';
import { openSideWriter, type SideWriter } from '../../device/side-file.js';
import { fileHeader, intakePathOf } from '../../journal/intake-entry.js';
import type { IntakeMemory } from '../../journal/intake-memory.js';

const SWEEP_MS = 2000;

/** By token. A file that would not open is tried again after a sweep. */
const files = new Map<number, { writer: SideWriter | undefined; isUsed: boolean }>();
let sweeper: NodeJS.Timeout | undefined;

export function intakeFile(memory: IntakeMemory, devicePath: () => string): SideWriter | undefined {
  const { token } = memory;
  let file = files.get(token);
  if (file === undefined) {
    file = { writer: openSideWriter(intakePathOf(devicePath()), fileHeader(memory)), isUsed: true };
    files.set(token, file);
    sweeper ??= setInterval(sweep, SWEEP_MS).unref();
  }
  file.isUsed = file.writer !== undefined;
  return file.writer;
}

export function closeIntakeFile(token: number): void {
  files.get(token)?.writer?.close();
  files.delete(token);
  if (files.size > 0) return;
  clearInterval(sweeper);
  sweeper = undefined;
}

function sweep(): void {
  for (const [token, file] of files) {
    if (file.isUsed) file.isUsed = false;
    else closeIntakeFile(token);
  }
}
