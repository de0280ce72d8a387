/** The clock that real calls are timed by. It is the same in every thread and process of a machine. */
import { setImmediate, setTimeout } from 'node:timers/promises';

export const time = {
  nowMs: () => Number(process.hrtime.bigint()) / 1e6,
  async sleep(ms) {
    const endMs = time.nowMs() + ms;
    do await (endMs - time.nowMs() >= 1 ? setTimeout(endMs - time.nowMs()) : setImmediate());
    while (time.nowMs() < endMs);
  },
};
