/** Connects to a store that another process serves. */

import { serialize } from 'node:v8';
import { checkFolder } from '../../api/admin/folder.js';
import { View } from '../../api/view.js';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { drive, wait } from '../../base/op.js';
import { queueMicrotask } from '../../base/timers.js';
import { checkNotAborted } from '../../vfs/refusals.js';
import { Session } from '../../vfs/session.js';
import { dial } from './address.js';
import { Line } from './line.js';
import { type ServedStore, withOwnerCalls } from './owner-calls.js';
import { SocketTransport } from './transport.js';

interface TaskOptions {
  signal?: AbortSignal;
  onProgress?: (...told: unknown[]) => void;
}

const hasSignal = (arg: unknown): boolean => (arg as TaskOptions | undefined)?.signal instanceof AbortSignal;
const hasProgress = (arg: unknown): boolean => typeof (arg as TaskOptions | undefined)?.onProgress === 'function';

/** Calls a method in the owner. A signal and a progress callback stay here, and the owner is given others for them. */
async function invoke(session: Session, line: Line, method: string, given: unknown[]): Promise<unknown> {
  // A relative path is resolved here, since the owner's working directory may differ.
  if (method === 'backup') given[0] = checkFolder(given[0], "the backup's folder");
  const at = given.findIndex((arg) => hasSignal(arg) || hasProgress(arg));
  const rest: TaskOptions = { ...(given[at] as TaskOptions) };
  const signal = hasSignal(rest) ? rest.signal : undefined;
  const onProgress = hasProgress(rest) ? rest.onProgress : undefined;
  if (signal) delete rest.signal;
  if (onProgress) delete rest.onProgress;
  checkNotAborted(signal);
  let args: Buffer;
  try {
    args = serialize(at < 0 ? given : given.with(at, rest));
  } catch (error) {
    throw coded('EINVAL', `the arguments of ${method} cannot be sent to the store's owner: ${messageOf(error)}`, error);
  }

  const fields = {
    method,
    args,
    options: Math.max(0, at),
    signal: Boolean(signal || onProgress),
    progress: Boolean(onProgress),
  };
  let thrown: { error: unknown } | undefined;
  let task = 0;
  const abort = (): void => line.tell({ type: 'abort', task });
  const tell = (told: unknown[]): void => {
    try {
      if (thrown === undefined) onProgress?.(...told);
    } catch (error) {
      thrown = { error };
      abort();
    }
  };
  function* running() {
    const started = line.start((id) => ({ type: 'invoke', task: id, ...fields }), tell);
    task = started.task;
    return yield* wait(started.outcome);
  }
  signal?.addEventListener('abort', abort);
  try {
    return await session.run(running());
  } catch (error) {
    if (thrown !== undefined) throw thrown.error;
    if (codeOf(error) === 'ABORT_ERR') checkNotAborted(signal);
    throw error;
  } finally {
    signal?.removeEventListener('abort', abort);
  }
}

export async function connectTo(dir: string): Promise<ServedStore> {
  const line = new Line(await dial(dir), dir);
  await new Promise((resolve, reject) => drive(wait(line.ready), resolve, reject));
  const session = new Session(new SocketTransport(line));
  line.ended.onSettled(() => queueMicrotask(() => session.close(line.ended.result())));
  return withOwnerCalls(new View(session), line.methods, (method, args) => invoke(session, line, method, args));
}
