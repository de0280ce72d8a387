/** The kernel's ids of this process's threads, by which one thread can tell that another has died. */
import { existsSync, readlinkSync } from 'node:fs';

/** 0 where there is no `/proc`. */
export const threadId: number = (() => {
  try {
    return Number(readlinkSync('/proc/thread-self').split('/').at(-1));
  } catch {
    return 0;
  }
})();

export function hasDied(thread: number): boolean {
  return thread !== 0 && !existsSync(`/proc/self/task/${thread}`) && existsSync('/proc/self/task');
}
