/** Lends a temporary directory that goes away however the work ends. */

import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';

export async function withScratch<T>(parent: string, work: (directory: string) => Promise<T>): Promise<T> {
  mkdirSync(parent, { recursive: true });
  const directory = mkdtempSync(join(parent, 'scratch-'));
  const remove = () => rmSync(directory, { recursive: true, force: true, maxRetries: 5 });
  const interrupt = (signal: NodeJS.Signals) => {
    remove();
    process.kill(process.pid, signal);
  };
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt).once('exit', remove);
  try {
    return await work(directory);
  } finally {
    process.off('SIGINT', interrupt).off('SIGTERM', interrupt).off('exit', remove);
    remove();
  }
}
