/**
 * The constants of `node:fs` that a store's files understand. Node for Windows lacks some, and a flag that is undefined
 * would vanish from a mask without a word. These are never given to the host.
 */
import { constants as hosts } from 'node:fs';

/** The flags have bits that Windows leaves free. The modes are POSIX's. */
const LACKING_ON_WINDOWS = {
  O_DIRECTORY: 0x0010_0000,
  O_NOFOLLOW: 0x0020_0000,
  O_DIRECT: 0x0200_0000,
  O_DSYNC: 0x0400_0000,
  O_SYNC: 0x0800_0000,
  S_IFIFO: 0o010000,
  S_IFBLK: 0o060000,
  S_IFSOCK: 0o140000,
  S_IXGRP: 0o010,
};

export const constants: typeof hosts = process.platform === 'win32' ? { ...LACKING_ON_WINDOWS, ...hosts } : hosts;
