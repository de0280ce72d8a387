/** The kernel's ids of this process's threads, by which one thread can tell that another has died. */
import { currentThread, hasEnded } from '../../base/platform/index.js';

/** 0 where the system does not tell. */
export const threadId: number = currentThread();

export function hasDied(thread: number): boolean {
  return thread !== 0 && hasEnded(thread);
}
