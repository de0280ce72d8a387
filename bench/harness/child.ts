/** Runs a measurement in a process of its own, for what a used process cannot show: start-up, memory and crashes. */

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { coded } from '#dist/base/errors.js';

/** Gives the script's first report, having killed it with SIGKILL wherever it had got to since. */
export async function reportOfChild<Report>(script: URL, task: unknown): Promise<Report> {
  const child = fork(script, [JSON.stringify(task)]);
  const exited = once(child, 'exit');
  const report = await Promise.race([once(child, 'message'), exited.then(() => undefined)]);
  child.kill('SIGKILL');
  await exited;
  if (!report) throw coded('ECHILD', `${script.pathname} ended without a report`);
  return report[0];
}

/** Time for a script to remove its files, before it is killed outright. */
const GRACE_MS = 3000;

/** Runs a script on this terminal, and says how it ended. */
export async function runScript(
  script: URL,
  words: string[],
  options: { limitSeconds?: number; toStderr?: boolean },
): Promise<string> {
  const { limitSeconds, toStderr } = options;
  const child = fork(script, words, { stdio: [0, toStderr ? 2 : 1, 2, 'ipc'] });
  const stop = (signal: NodeJS.Signals, afterMs: number) => setTimeout(() => child.kill(signal), afterMs);
  const timers = limitSeconds
    ? [stop('SIGTERM', limitSeconds * 1000), stop('SIGKILL', limitSeconds * 1000 + GRACE_MS)]
    : [];
  const [status] = await once(child, 'exit');
  timers.forEach(clearTimeout);
  if (status === 0) return 'done';
  return child.killed ? 'stopped at the limit' : 'failed';
}

/** In the script: what it was asked to do. */
export function childTask<Task>(): Task {
  process.once('disconnect', () => process.exit(1));
  return JSON.parse(process.argv[2]);
}
