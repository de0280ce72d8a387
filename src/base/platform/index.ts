/** All that differs between operating systems. system.ts says what each call does. */
import { linux } from './linux.js';
import { macos } from './macos.js';
import type { System } from './system.js';
import { unix } from './unix.js';
import { windows } from './windows.js';

export { addressOf } from './native.js';
export type { ResidentRead } from './system.js';
export { LOCK_FILE_NAME } from './windows.js';

const SYSTEMS: Partial<Record<NodeJS.Platform, System>> = { linux, darwin: macos, win32: windows };

export const {
  adviseHugePages,
  containerLimits,
  cpusOfNumaNode,
  currentThread,
  discardMemory,
  fadvise,
  fallocate,
  hasEnded,
  identityOf,
  ioctl,
  lockPathOf,
  makeSparse,
  missingFeatures,
  pinThread,
  punchHole,
  readUmask,
  residentReadInto,
  startWriteback,
  syncDirectory,
  syncDirectoryAsync,
  syncFile,
  syncFileAsync,
  trimHeap,
  tryLock,
  unshare,
  wholeDisk,
  yieldCore,
} = SYSTEMS[process.platform] ?? unix;
