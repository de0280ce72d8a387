/** In a contender's own process: kfsmark on new threads, over a new store or the host's file system. */

import type { OpenSubject } from '../harness/subject.js';
import type { Layout } from '../stores/bladefs.js';
import { mountHost, mountStore } from '../stores/mount.js';
import { Threads } from '../stores/threads.js';
import { makeDirectories, runPasses, type Shape, THREAD_MODULE } from './passes.js';
import { makeValues } from './thread.js';

export interface KfsmarkTask extends Shape {
  /** Absent for `node:fs`. */
  layout?: Layout;
  coldSeconds: number;
  warmUpRuns: number;
  seconds: number;
}

const open: OpenSubject<KfsmarkTask> = async (directory, task) => {
  const threads = new Threads(THREAD_MODULE, task.threads);
  const mount = await (task.layout ? mountStore(task.layout) : mountHost)(directory);
  makeDirectories(mount, task.threads);
  await threads.attach(mount);
  await threads.each(makeValues, () => task.requestBytes);
  return {
    cold: () => runPasses(mount, threads, task, task.coldSeconds),
    async warmUp() {
      for (let done = 0; done < task.warmUpRuns; done++) await runPasses(mount, threads, task);
    },
    warm: () => runPasses(mount, threads, task, task.seconds),
    async finish() {
      await threads.detach();
      await threads.close();
      await mount.close();
    },
  };
};

export default open;
