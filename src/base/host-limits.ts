/** The memory and processors that this process may use, which in a container are fewer than the host has. */
import { availableParallelism, totalmem } from 'node:os';
import { containerLimits } from './platform/index.js';
import type { Limits } from './platform/system.js';

export type HostLimits = Limits;

let found: HostLimits | undefined;

/** Read once in a thread's life. */
export function hostLimits(): HostLimits {
  if (found === undefined) {
    const { memoryBytes, cores } = containerLimits();
    found = {
      memoryBytes: Math.min(memoryBytes, totalmem()),
      cores: Math.min(Math.max(1, Math.floor(cores)), availableParallelism()),
    };
  }
  return found;
}
