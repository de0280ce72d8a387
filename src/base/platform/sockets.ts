/** How the processes that share a store reach each other on this system. It is apart, so that workers do not load it. */
import type { Sockets } from './system.js';
import { unixSockets } from './unix-sockets.js';
import { windowsSockets } from './windows-sockets.js';

export type { Address, BlockingSocket } from './system.js';

export const { claimAddress, connectNow, findAddress }: Sockets =
  process.platform === 'win32' ? windowsSockets : unixSockets;
